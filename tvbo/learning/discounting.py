"""What a failure is charged on average, per unit of its cost, given when it tends to come."""

from collections.abc import Callable

import numpy as np

from tvbo.estimators.passage import Passage
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.learning.estimate import FLOOR, Estimate
from tvbo.learning.goal import Goal
from tvbo.learning.life import Life
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result
from tvbo.tensors import TINY

CURVE_STEP = 1e-3  # of a range, for the curve's slopes: its barriers are found only so precisely


def discounts(goal: Goal, passage: Passage | None, times: np.ndarray | None) -> np.ndarray:
    """For each of the goal's events, from a histogram of its first failures."""
    if passage is None:
        return np.ones(len(goal.events))
    return passage.first_instants[: len(goal.events)].cpu().numpy() @ goal.present_values(times)


def discount_on(result: Result, goal: Goal) -> float:
    """For the system's failure, from a result's own curve."""
    if result.pf_curve is None or not result.pf > 0:
        return float(goal.present_values(result.times)[-1])
    steps = np.diff(result.pf_curve, prepend=0)
    return float(steps @ goal.present_values(result.times) / result.pf)


def discounts_near(
    goal: Goal, estimate: Estimate, paths: int, on_curve: bool
) -> Callable[[Design], np.ndarray]:
    """For each of the goal's events, as a function of designs near the estimated one.

    They come from so many failing `paths`, and are constant. But the system's may be `on_curve`.
    """
    state, sampler, prices = estimate.limit_state, estimate.sampler, goal.prices(estimate.design)
    times = sampler.latent.times
    if not isinstance(state, SurrogateMargins) or times is None or not prices.any():
        return lambda design: np.ones(len(goal.events))
    passage = Passage(state.plug_in, state.rough_index, sampler.stream)
    passage.add(estimate.population, paths)
    constant = discounts(goal, passage, times)
    is_system = np.array([event is None for event in goal.events]) & (prices > 0)
    has_failures = (estimate.pf[: len(prices)].cpu().numpy()[is_system] > FLOOR).any()
    if not (on_curve and has_failures and np.ptp(goal.present_values(times))):
        return lambda design: constant
    of_system = _discount_near(estimate.design, estimate.life, goal)
    return lambda design: np.where(is_system, of_system(design), constant)


def _discount_near(centre: Design, life: Life, goal: Goal) -> Callable[[Design], float]:
    """The system's, which has a slope: a design that puts failure off gains by that too. Its
    logarithm is taken as linear, within the range of the present values."""
    curve, space = life.response(), goal.space
    found = curve(centre)
    here = np.log(discount_on(found, goal) + TINY)

    def log_discount(design: Design) -> float:
        return here if design is centre else np.log(discount_on(curve(design), goal) + TINY)

    (slopes,) = space.slopes(log_discount, centre, space.steps(centre, CURVE_STEP))
    possible = np.log(goal.present_values(found.times) + TINY)
    origin, least, most = space.unit(centre), possible.min(), possible.max()
    return lambda design: np.exp((here + slopes @ (space.unit(design) - origin)).clip(least, most))
