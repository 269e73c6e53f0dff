"""Steps and kinks in the user's cost, at which a descent by slopes would stall."""

import copy
from collections.abc import Callable
from functools import partial
from itertools import pairwise

import numpy as np

from tvbo.learning.search.descent import LARGE_MISS, SLIGHT, Cut, Objective, descend
from tvbo.learning.search.space import DesignSpace
from tvbo.problem.inputs.joint import Design

Cost = Callable[[Design], float]

_INTERVALS = 64  # along each variable, each of which is searched for steps
_MOST_STEPS = 200  # along one variable
_MOST_INTERVALS = 12_000  # enough to locate that many; a cost with noise would never run out
_LEAST_STEP = 2e-4  # of the cost: a smaller step changes no choice that matters
_ROUNDING = 1e-7  # of the largest cost: what the slopes' rounding errors can add up to
_THIN = 1e-8  # of a range: a change over so short a distance is a step
_NEAR = 1e-3  # of a range: a descent that stalls at a kink ends nearer to it than this
_LEAST_KINK = 0.1  # a change of slope, as a share of the slope and in scales for each range
# Of so many stretches near a design, a kink puts at least this share of the change of slope in one.
_STRETCHES, _ABRUPT = 16, 0.2
_GAP = 5e-4  # of the scale: cutting planes stop when no more than this can be gained
_ITERATIONS = 6  # of a descent, and one more for each variable
_FIRST_CUTS = 4  # tangents around the start, so that both sides of its kink are likely to have one
_MOST_CUTS, _MOST_CUTS_EACH = 10, 5  # and more for each variable, since a vertex needs one for each


def split_at_steps(space: DesignSpace, cost: Cost) -> tuple[DesignSpace, list[str]]:
    """The space with its variables cut into pieces where the cost jumps.

    Also the variables for which that fails: their steps are too many, or move with the others.
    """
    split, irregular = copy.copy(space), []
    split.pieces = list(space.pieces)
    for column, name in enumerate(space.bounds):
        if name in space.catalogues:
            continue
        first, *others = (_steps(space, cost, base, name) for base in space.samples()[:3])
        alike = all(x.shape == first.shape and np.allclose(x, first, 0, 2 * _THIN) for x in others)
        if not alike or len(first) > _MOST_STEPS:
            irregular.append(name)
        elif len(first):
            ends = np.c_[np.r_[0, first + 2 * _THIN], np.r_[first - 2 * _THIN, 1]].clip(0, 1)
            # A piece too short for a finite difference is one point.
            is_point = np.diff(ends) < 1e-4
            split.pieces[column] = np.where(is_point, ends.mean(1, keepdims=True), ends)
    return split, irregular


def _steps(space: DesignSpace, cost: Cost, base: Design, name: str) -> np.ndarray:
    """Where the cost jumps along one variable. An interval is halved for as long as the slopes at
    its ends do not account for the change over it."""
    low, high = space.bounds[name]

    def value(x: float) -> float:
        return cost({**base, name: min(max(low * (1 - x) + high * x, low), high)})

    def node(x: float) -> tuple[float, float, float]:
        step = _THIN / 16 * (1 if x < 0.5 else -1)
        here = value(x)
        slopes = ((value(x + k * step) - value(x + (k - 1) * step)) / step for k in (1, 2))
        return x, here, min(slopes, key=abs)  # one of the two may straddle a step

    nodes = [node(x) for x in np.linspace(0, 1, _INTERVALS + 1).tolist()]
    least = _LEAST_STEP * np.quantile([abs(y) for _, y, _ in nodes], 0.25, method="higher")
    least = max(least, _ROUNDING * max(abs(y) for _, y, _ in nodes))
    intervals, found = list(pairwise(nodes)), list[float]()
    for _ in range(_MOST_INTERVALS):
        if not intervals or len(found) > _MOST_STEPS:
            break
        left, right = intervals.pop()
        width, middle = right[0] - left[0], (left[0] + right[0]) / 2
        if abs(right[1] - left[1] - width * (left[2] + right[2]) / 2) <= least:
            continue
        if width < _THIN:
            found.append(middle)
        else:
            intervals += [(left, centre := node(middle)), (centre, right)]
    return np.sort(found)


def has_kink(space: DesignSpace, cost: Cost, design: Design) -> bool:
    """Whether the slope of a cost, in units of its scale, changes abruptly near the design."""
    (low, high), unit = space.limits(design), space.unit(design)
    here = cost(design)
    for column in np.flatnonzero((low + _NEAR < unit) & (unit < high - _NEAR)):
        step = _NEAR * (np.arange(len(unit)) == column)
        before, after = (cost(space.design(unit + side * step)) for side in (-1, 1))
        if abs(after + before - 2 * here) > _LEAST_KINK * max(_NEAR, abs(after - before) / 2):
            # Wide bounds make a smooth ratio bend as much, but evenly.
            line = [space.design(unit + x * step) for x in np.linspace(-1, 1, _STRETCHES + 1)]
            bends = np.abs(np.diff(list(map(cost, line)), n=2))
            if bends.max() > _ABRUPT * bends.sum():
                return True
    return False


def descend_past_kinks(
    objective: Objective, cost: Cost, start: Design, radius: float
) -> tuple[Design, str]:
    """As `descend`, but a kink in the design's own `cost` does not stop it.

    Also gives why it may have ended short of an optimum, or an empty text.
    """
    iterations = _ITERATIONS + len(start)
    design = descend(objective, start, radius, iterations)
    if objective.miss(start) > LARGE_MISS > objective.miss(design):
        design = descend(objective, design, radius, iterations)
    if not has_kink(objective.space, cost, design):
        return design, objective.breakdown
    design, is_optimal = along_kinks(objective, cost, design, radius, iterations)
    return design, "" if is_optimal else "the cost has a kink there"


def shortfall_of_descent(space: DesignSpace, design: Design, stall: str) -> str | None:
    """The reason to give if the last descent has stalled, or a rule's kink may have held it."""
    if rule := _kinked_rule(space, design):
        stall = f"the constraint {rule!r} has a kink there; give its parts separately"
    return f"the descent may have ended short of the optimum: {stall}" if stall else None


def _kinked_rule(space: DesignSpace, design: Design) -> str | None:
    """The name of a rule that holds the design at a kink, if there is one."""
    active = space.active(design)

    def rule(row: int, at: Design) -> float:
        return space.rules(at)[row]

    rows = ((row, name) for row, name in enumerate(space.constraints) if name in active)
    return next((name for row, name in rows if has_kink(space, partial(rule, row), design)), None)


def along_kinks(
    objective: Objective, cost: Cost, start: Design, radius: float, iterations: int
) -> tuple[Design, bool]:
    """Descend by Kelley's cutting planes, which need no smooth cost: tangents stand in for it, and
    one is added wherever a descent ends. Also tells whether they proved it an optimum."""
    space, random = objective.space, np.random.default_rng(0)
    low, high = space.limits(start)

    def tangent(design: Design) -> Cut:
        # At a kink, differences would mix the slopes of its two sides.
        unit = (space.unit(design) + 1e-5 * random.standard_normal(len(low))).clip(low, high)
        beside = space.design(unit)
        slopes = space.slopes(cost, beside, space.steps(beside, 1e-8))[0]
        return cost(beside) - slopes @ unit, slopes

    best, cuts = start, [tangent(start) for _ in range(_FIRST_CUTS)]
    for _ in range(_MOST_CUTS + _MOST_CUTS_EACH * len(low)):
        # A tangent to a concave part lies above the cost, and would hide better designs.
        unit, here = space.unit(best), cost(best)
        cuts = [(base - 2 * max(base + s @ unit - here, 0), s) for base, s in cuts]
        found = descend(objective, best, radius, iterations, cuts)
        error = cost(found) - max(base + slopes @ space.unit(found) for base, slopes in cuts)
        if objective.merit(best, SLIGHT) - (objective.merit(found, SLIGHT) - error) < _GAP:
            return min(best, found, key=objective.rank), True
        best = min(best, found, key=lambda design: objective.rank(design, SLIGHT))
        cuts.append(tangent(found))
    return best, False
