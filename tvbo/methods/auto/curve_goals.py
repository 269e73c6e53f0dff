"""Designs whose goal rests on the curve: a bound on the hazard, or probabilities given evidence.

The search of the whole box knows only the plain probability: that of the whole life, without the
evidence. A bound and a price on that stand in for the goal, and lead to the right neighbourhood.
From there the design descends on the curve itself.
"""

import math
from collections.abc import Callable, Generator, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from tvbo.learning.acquiring import Acquisition
from tvbo.learning.conclusion import conclude
from tvbo.learning.costing import unmet_bound, unmet_hazard
from tvbo.learning.estimate import FLOOR
from tvbo.learning.goal import Goal
from tvbo.learning.search.roughness import shortfall_of_descent
from tvbo.learning.search.space import Pieces
from tvbo.learning.task import Learning, Step, Task
from tvbo.methods.auto.cost_estimator import CostEstimator
from tvbo.methods.auto.curve_cost import CurveCost
from tvbo.methods.auto.estimation import learn_probability
from tvbo.methods.auto.optimization import Optimization
from tvbo.methods.auto.polishing import least_gain
from tvbo.problem import checks
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result
from tvbo.tensors import TINY

UNBOUNDED = 0.999  # stands for the system's bound where only the hazard has one
_MOST_SEARCHES, _MOST_DESCENTS = 3, 8
_FAIR = 5.0  # a stand-in that is off by less than this factor has found the right neighbourhood
_LARGEST_CHANGE = 1e3  # of a stand-in at a time, since a remote probability is known roughly
_SLIGHT = 0.1  # of the tolerance: a miss in β that is about a third of it in probability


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
    optimization = _CurveOptimization(task, goal, acquisition)
    yield from optimization.search_box()
    return (yield from optimization.descend())


class _CurveOptimization:
    """The design that it has reached is `task.design`."""

    def __init__(self, task: Task, goal: Goal, acquisition: Acquisition | None) -> None:
        self._task, self._acquisition = task, acquisition
        bounds = dict(entry for entry in goal.max_pf.items() if entry != (None, UNBOUNDED))
        self._costs = CostEstimator(task, goal.but(max_pf=bounds))

    def search_box(self) -> Generator[Step, None, None]:
        """Search with a stand-in, and again with a better one if it turns out to be far off."""
        task, stand_in = self._task, self._first_stand_in()
        for _ in range(_MOST_SEARCHES):
            search = Optimization(task, stand_in, self._acquisition)
            plain = yield from _concluded(_without_evidence(task, search.run()), self._from_plain)
            self._costs.evaluations += search.costs.evaluations
            assert plain.design is not None
            local = self._around(plain.design)
            task.design, corrected = plain.design, _corrected(stand_in, local)
            if corrected is None:
                break
            stand_in = corrected
        # Before more runs are made, the design follows the curve as the search's runs give it.
        task.design = self._around(local.best()).best()

    def descend(self) -> Learning:
        """Make the curve precise at the design and descend on it, until that gains nothing."""
        task, space = self._task, self._costs.goal.space
        slight = _SLIGHT * task.tolerance
        tried: set[Pieces] = set()
        excluded: set[Pieces] = set()  # entries of the catalogues that cannot meet the bounds
        for descents_left in reversed(range(_MOST_DESCENTS)):
            learning = learn_probability(task, self._acquisition)
            found = yield from _concluded(learning, partial(self._costed, task.design))
            if math.isnan(found.pf):
                return found
            local, own = self._around(task.design, found), space.pieces_of(task.design)
            tried.add(own)
            in_own = local.descend(task.design)
            if space.has_pieces and local.miss(in_own) > slight:
                excluded.add(own)
            better = local.best(excluded) if space.has_pieces else in_own
            # Where no entries meet the bounds, the nearest are wanted, though they are excluded.
            if own in excluded and local.miss(better) > local.miss(in_own):
                better = in_own
            is_safer = local.miss(task.design) - local.miss(better) > slight
            is_cheaper = local.saving(better) > least_gain(task)
            is_settled = not (is_safer or is_cheaper) and space.pieces_of(better) in tried
            if is_settled or not descents_left:
                break
            task.design = better
        return self._verdict(local, is_settled)

    def _first_stand_in(self) -> Goal:
        """A first guess is that a quarter of the periods are as bad as the worst."""
        task, goal = self._task, self._costs.goal
        if not task.max_hazard:
            return goal
        assert task.latent.times is not None
        periods = max(np.ptp(task.latent.times) / goal.period / 4, 1)
        bound = min(goal.max_pf.get(None, UNBOUNDED), task.max_hazard * periods)
        return goal.but(max_pf=goal.max_pf | {None: bound})

    def _around(self, design: Design, precise: Result | None = None) -> CurveCost:
        return CurveCost(self._costs, self._costs.goal, design, precise)

    def _costed(self, design: Design, found: Result) -> Result:
        return found if math.isnan(found.pf) else self._result(self._around(design, found))

    def _from_plain(self, plain: Result) -> Result:
        """The answer so far, from that of the search."""
        assert plain.design is not None
        found = conclude(self._costs.surrogates(), plain.design) if self._task.given else plain
        return self._costed(plain.design, found)

    def _result(self, local: CurveCost) -> Result:
        return replace(local.result(), cost_evaluations=self._costs.evaluations)

    def _verdict(self, local: CurveCost, is_settled: bool) -> Result:
        result, goal, tolerance = self._result(local), local.goal, self._task.tolerance
        pf = [result.pf if event is None else result.pf_by_mode[event] for event in goal.events]
        fault = self._costs.fault or unmet_bound(goal, np.array(pf), tolerance)
        fault = fault or unmet_hazard(local.ratios.get("hazard", 0), tolerance)
        if not is_settled:
            fault = "the design did not settle on its curve"
        fault = fault or shortfall_of_descent(goal.space, local.design, local.stall)
        if fault or not result.converged:
            return replace(result, converged=False, reason=fault or result.reason)
        reason = "no design that the search found can be cheaper by more than the tolerance allows"
        return replace(result, reason=reason)


def _corrected(stand_in: Goal, local: CurveCost) -> Goal | None:
    """The stand-in that agrees with the curve at this design; None if this one nearly does."""
    max_pf, of_bound, of_price = dict(stand_in.max_pf), 1.0, 1.0
    if local.ratios:
        bound, ratio = max_pf[None], max(*local.ratios.values(), TINY)
        if max(ratio, local.plain_pf / bound) > 1 / _FAIR:  # else the bound holds in neither
            of_bound = min(local.plain_pf / ratio, UNBOUNDED) / bound
    if local.goal.prices(local.design)[local.goal.events.index(None)] and local.plain_pf > FLOOR:
        of_price = local.curve.pf / local.plain_pf / stand_in.price_factor
    if all(1 / _FAIR < factor < _FAIR for factor in (of_bound, of_price)):
        return None
    of_bound, of_price = np.clip([of_bound, of_price], 1 / _LARGEST_CHANGE, _LARGEST_CHANGE)
    if local.ratios:
        max_pf[None] *= of_bound
    return stand_in.but(max_pf=max_pf, price_factor=stand_in.price_factor * of_price)


def _concluded(learning: Learning, finish: Callable[[Result], Result]) -> Learning:
    """The same steps, with the answer that each would give passed through `finish`."""
    while True:
        try:
            step = next(learning)
        except StopIteration as end:
            return end.value
        yield replace(
            step, conclude=step.conclude and partial(lambda f: finish(f()), step.conclude)
        )


def _without_evidence(task: Task, learning: Learning) -> Learning:
    """The same steps, with what is given hidden from them and from their answers."""
    while True:
        try:
            with _hidden_evidence(task):
                step = next(learning)
        except StopIteration as end:
            return end.value
        yield replace(step, conclude=step.conclude and _hidden_evidence(task)(step.conclude))


@contextmanager
def _hidden_evidence(task: Task) -> Iterator[None]:
    given, task.given = task.given, ()
    try:
        yield
    finally:
        task.given = given
