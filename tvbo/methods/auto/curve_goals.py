"""Designs whose goal rests on the curve: a bound on the hazard, or probabilities given evidence.

The design search knows only the whole life's probability without evidence. So it gets a bound and
a price on that, which are corrected from the curve at each design that it returns.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from tvbo.learning.acquiring import Acquisition
from tvbo.learning.conclusion import conclude
from tvbo.learning.costing import AIM, discount_on
from tvbo.learning.goal import Goal
from tvbo.learning.surrogates import Surrogates
from tvbo.learning.task import Learning, Task
from tvbo.methods.auto.estimation import learn_probability
from tvbo.methods.auto.optimization import Optimization
from tvbo.problem import checks
from tvbo.results.result import Result
from tvbo.tensors import TINY

UNBOUNDED = 0.999  # stands for the system's bound where only the hazard has one
_MOST_SEARCHES = 6
_TELLING_MOVE = 0.4  # in a logarithm: over less, sampling error would swamp a slope
_SLOPES = 0.3, 4.0  # the powers that are believed
_HOLDING = 0.85  # a bound holds a design whose quantity is above this share of it
_SAME_PRICE = 0.2  # a relative change in the price, which moves the total cost by far less


@dataclass
class _PowerLaw:
    """A quantity as a power of the search's own, through their last two pairs of values."""

    log_own: float = math.nan
    log_value: float = math.nan
    power: float = 1.0

    def update(self, own: float, value: float) -> None:
        log_own, log_value = math.log(max(own, TINY)), math.log(max(value, TINY))
        if abs(move := log_own - self.log_own) > _TELLING_MOVE:
            self.power = float(np.clip((log_value - self.log_value) / move, *_SLOPES))
        self.log_own, self.log_value = log_own, log_value

    def own_at(self, value: float) -> float:
        return math.exp(min(self.log_own + (math.log(value) - self.log_value) / self.power, 0))

    @property
    def derivative(self) -> float:
        return self.power * math.exp(np.clip(self.log_value - self.log_own, -15, 15))


def with_system_bound(max_pf: Any) -> Any:
    """`max_pf`, with an entry for the system, which a bound on the hazard will tighten."""
    if isinstance(max_pf, Mapping):
        return {None: UNBOUNDED, **max_pf}
    return UNBOUNDED if max_pf is None else max_pf


def check_curve_goal(task: Task) -> None:
    if task.goal is None:
        return
    if task.given and task.goal.events != [None]:
        raise ValueError("With given=, failure_cost and max_pf are the system's, and not by mode.")
    if task.max_hazard is not None:
        if checks.positive(task.max_hazard, "max_hazard") >= 1:
            raise ValueError(f"max_hazard must be below 1, not {task.max_hazard}.")
        if (times := task.latent.times) is None:
            raise ValueError("max_hazard needs a Problem with time=. Use max_pf.")
        flat = Result(pf=0, interval=(0, 0), times=times, pf_curve=0 * times)
        # This raises if the period does not suit the instants.
        replace(flat, continuous_time=task.is_continuous).hazard(task.goal.period)


def optimize_on_curve(task: Task, goal: Goal, acquisition: Acquisition | None) -> Learning:
    limits = {"pf": goal.max_pf.get(None, 1.0), "hazard": task.max_hazard or 1.0}
    limits = {name: limit for name, limit in limits.items() if limit < UNBOUNDED}
    laws, loss = {name: _PowerLaw() for name in limits}, _PowerLaw()
    # A first guess is that a quarter of the periods are as bad as the worst.
    periods = 1 if task.latent.times is None else np.ptp(task.latent.times) / goal.period
    bound = min(UNBOUNDED, limits.get("pf", 1), limits.get("hazard", 1) * max(periods / 4, 1))
    factor, evaluations = 1.0, 0
    for _ in range(_MOST_SEARCHES):
        stand_in = goal.but(price_factor=factor)
        stand_in.max_pf = goal.max_pf | ({None: bound} if limits else {})
        answer = partial(_answer_so_far, task, goal, limits)
        own = yield from _search(task, Optimization(task, stand_in, acquisition).run(), answer)
        assert own.design is not None
        task.design, evaluations, found = own.design, evaluations + (own.cost_evaluations or 0), own
        if task.given:
            costed = partial(_costed, goal, own)
            found = costed((yield from _concluding(learn_probability(task, acquisition), costed)))
        if math.isnan(found.pf):
            return found
        ratios, price = _ratios(found, goal, limits), factor
        found = replace(_with_active(found, ratios, limits), cost_evaluations=evaluations)
        for name, law in laws.items():
            law.update(own.pf, ratios[name])
        if task.given and own.cost_parts.get("failure"):
            loss.update(own.cost_parts["failure"] / factor, found.cost_parts["failure"])
            # A new price moves the best design, and so the derivative. This allows for that.
            price = factor * (loss.derivative / factor) ** (1 / max(loss.power, 1))

        worst = max(ratios.values(), default=0.0)
        if own.pf > bound * (1 + task.tolerance):  # no design is safe enough for the stand-in
            if worst > 1 + task.tolerance:
                name = max(ratios, key=ratios.__getitem__)
                reason = f"the safest one found is {worst:.3g} times over it"
                return replace(
                    found, converged=False, reason=f"no design meets max_{name}: {reason}"
                )
        elif worst <= 1 and abs(price / factor - 1) < _SAME_PRICE:
            is_free = not (limits and any(text.startswith("pf <=") for text in own.active))
            if is_free or worst > 1 - 2 * task.tolerance or bound >= UNBOUNDED:
                return found
            if abs(math.log(_bound(laws) / bound)) < task.tolerance:
                return found
        bound, factor = _bound(laws), price
    # Entries of a catalogue can leave a bound unused, and then the same design keeps coming back.
    if worst <= 1 and goal.space.has_pieces:
        return found
    return replace(found, converged=False, reason="the design did not settle on its curve")


def _bound(laws: Mapping[str, _PowerLaw]) -> float:
    return min([UNBOUNDED, *(law.own_at(AIM) for law in laws.values())])


def _ratios(result: Result, goal: Goal, limits: Mapping[str, float]) -> dict[str, float]:
    """Each bounded quantity, over its limit."""
    return {
        name: float(result.pf if name == "pf" else result.hazard(goal.period).max()) / limit
        for name, limit in limits.items()
    }


def _with_active(
    result: Result, ratios: Mapping[str, float], limits: Mapping[str, float]
) -> Result:
    active = [text for text in result.active if not text.startswith("pf <=")]
    active += [f"{name} <= {limits[name]:g}" for name in limits if ratios[name] > _HOLDING]
    return replace(result, active=active)


def _costed(goal: Goal, own: Result, found: Result) -> Result:
    """The search's design, with the probability that was `found` given the evidence."""
    assert own.design is not None
    charge = float(goal.prices(own.design).sum()) * discount_on(found, goal)
    parts = {"design": own.cost_parts["design"]}
    parts |= {"failure": float(charge * found.pf)} if charge else {}
    lower, upper = (float(parts["design"] + charge * end) for end in found.interval)
    return replace(
        found,
        design=own.design,
        cost=sum(parts.values()),
        cost_interval=(lower, upper),
        cost_parts=parts,
        active=own.active,
        converged=own.converged and found.converged,
        reason=own.reason if found.converged else found.reason,
    )


def _answer_so_far(task: Task, goal: Goal, limits: Mapping[str, float], own: Result) -> Result:
    assert own.design is not None
    found = _costed(goal, own, conclude(Surrogates(task)(), own.design)) if task.given else own
    return (
        found if math.isnan(found.pf) else _with_active(found, _ratios(found, goal, limits), limits)
    )


def _search(task: Task, search: Learning, answer: Callable[[Result], Result]) -> Learning:
    """Take the search through its steps with the evidence hidden from it."""

    def finished(conclusion: Callable[[], Result]) -> Result:
        with _no_evidence(task):
            own = conclusion()
        return answer(own)

    while True:
        try:
            with _no_evidence(task):
                step = next(search)
        except StopIteration as end:
            return end.value
        yield replace(step, conclude=step.conclude and partial(finished, step.conclude))


def _concluding(learning: Learning, finish: Callable[[Result], Result]) -> Learning:
    """The same steps, with each one's answer passed through `finish`."""
    while True:
        try:
            step = next(learning)
        except StopIteration as end:
            return end.value
        yield replace(
            step, conclude=step.conclude and partial(lambda f: finish(f()), step.conclude)
        )


@contextmanager
def _no_evidence(task: Task) -> Iterator[None]:
    given, task.given = task.given, ()
    try:
        yield
    finally:
        task.given = given
