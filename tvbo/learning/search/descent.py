"""Descent in the continuous variables, by scipy's SLSQP.

Rules must hold. Bounds on probabilities may be missed at a penalty, so that a descent also works
where no design nearby meets them.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import optimize

from tvbo.learning.search.space import DesignSpace, Steps
from tvbo.problem.inputs.joint import Design

PENALTY = 10.0  # for each unit of β by which a bound is just missed, in units of the cost's scale
SLIGHT = 0.005  # in β: a miss that is only what SLSQP leaves over
LARGE_MISS = 1.0  # in β: beside the penalty for a larger one, the cost counts for little
_NEAR_MISS = 0.02  # in β: a descent that stops so little outside a curved bound has made progress
_CLEARANCE = 1e-10  # a repaired rule is met by so much, which no rounding undoes
_STEEPNESS = 10.0  # SLSQP's first step is the gradient; so scaled, it is about the radius long
_PARALLEL = 1e-5  # an angle: above the error of the rules' finite differences
_USUAL_ENDS = (0, 8, 9)  # of SLSQP: converged, at the noise of the slopes, or out of iterations

Cut = tuple[float, np.ndarray]  # a plane under the cost: its height at the origin, and its slopes


@dataclass
class Objective:
    """What is minimized. Each design is evaluated once.

    Attributes:
        evaluate: Gives the design's own cost and the cost of failure, both in units of a scale,
            and then by how much β misses each bound.
        differentiate: Gives their slopes in unit coordinates, for the variables that have a step.
        precision: A step that gains less ends a descent.
        breakdown: Why the last descent broke off, if it did.
    """

    space: DesignSpace
    evaluate: Callable[[Design], np.ndarray]
    differentiate: Callable[[Design, Steps], np.ndarray]
    precision: float = 3e-5
    breakdown: str = ""
    _values: dict[tuple[float, ...], np.ndarray] = field(default_factory=dict)
    _slopes: dict[tuple[float, ...], np.ndarray] = field(default_factory=dict)

    def values(self, design: Design) -> np.ndarray:
        if (key := tuple(design.values())) not in self._values:
            self._values[key] = self.evaluate(design)
        return self._values[key]

    def slopes(self, design: Design) -> np.ndarray:
        if (key := tuple(design.values())) not in self._slopes:
            self._slopes[key] = self.differentiate(design, self.space.steps(design))
        return self._slopes[key]

    def cost(self, design: Design) -> float:
        return float(self.values(design)[:2].sum())

    def miss(self, design: Design) -> float:
        return float(self.values(design)[2:].max(initial=0))

    def merit(self, design: Design, allowance: float = 0.0) -> float:
        """The cost, with a penalty for a miss beyond the `allowance`."""
        return self.cost(design) + penalty(self.miss(design) - allowance)

    def rank(self, design: Design, allowance: float = 0.0) -> tuple[float, float]:
        """Orders designs: by how far they break rules, and then by merit."""
        return float(self.space.violations(design).sum()), self.merit(design, allowance)


def penalty(miss: float) -> float:
    """It grows faster than the miss, so that no saving ever pays for a large one."""
    return PENALTY * miss * (1 + PENALTY * miss) if miss > 0 else 0.0


def descend(
    objective: Objective, start: Design, radius: float, iterations: int, cuts: Sequence[Cut] = ()
) -> Design:
    """The best design found in the pieces of `start`, within `radius` of it in each coordinate.

    With `cuts`, the highest of them stands in for the design's own cost, and the design where the
    descent ended is returned, whether or not it is better.
    """
    space, origin = objective.space, objective.space.unit(start)
    low, high = space.limits(start)
    if not (free := low < high).any():
        return start
    visited = {(0.0,) * int(free.sum()): start}

    # SLSQP's variables are the move in radii, the miss that is put up with, and the cuts' height.
    def at(x: np.ndarray) -> Design:
        if (key := tuple(x[:-2])) not in visited:
            unit = origin.copy()
            unit[free] += radius * x[:-2]
            # A design that SLSQP puts on a bound should be exactly there.
            unit = np.where(unit < low + 1e-9, low, np.where(unit > high - 1e-9, high, unit))
            visited[key] = space.design(unit)
        return visited[key]

    def padded(slopes: np.ndarray, by_miss: float = 0.0, by_height: float = 0.0) -> np.ndarray:
        return np.c_[slopes[:, free] * radius, np.tile([by_miss, by_height], (len(slopes), 1))]

    miss = objective.miss(start)
    miss_unit = max(miss, 1.0)
    weight = _STEEPNESS / (miss_unit * (1 + PENALTY * miss))
    parts = np.array([not cuts, True], float)
    level = objective.cost(start)
    height = objective.values(start)[0] if cuts else 0.0

    def change(x: np.ndarray) -> float:
        return parts @ objective.values(at(x))[:2] + height + x[-1] - level

    # The arcsinh tames the cliff that a price on failure puts beside the optimum.
    def total(x: np.ndarray) -> float:
        return weight * np.arcsinh(change(x)) + _STEEPNESS * PENALTY * x[-2]

    def gradient(x: np.ndarray) -> np.ndarray:
        slopes = padded(parts[None] @ objective.slopes(at(x))[:2], by_height=1.0)[0]
        slopes *= weight / np.hypot(1, change(x))
        slopes[-2] = _STEEPNESS * PENALTY
        return slopes

    constraints = _rule_constraints(space, start, at, padded, 0.0)
    if len(objective.values(start)) > 2:
        constraints += _at_least_zero(
            lambda x: miss_unit * x[-2] - objective.values(at(x))[2:],
            lambda x: padded(-objective.slopes(at(x))[2:], by_miss=miss_unit),
        )
    lift = 0.0
    if cuts:
        planes = padded(-np.array([slopes for _, slopes in cuts]), by_height=1.0)
        heights = np.array([base + slopes @ origin for base, slopes in cuts]) - height
        constraints += _at_least_zero(lambda x: planes @ x - heights, lambda x: planes)
        lift = heights.max()
    ends = ((np.array([low, high]) - origin)[:, free] / radius).clip(-1, 1)
    found = optimize.minimize(
        total,
        np.r_[np.zeros(free.sum()), miss / miss_unit, lift],
        jac=gradient,
        method="SLSQP",
        bounds=[*ends.T, (0, None), (None, None) if cuts else (0, 0)],
        constraints=constraints,
        options={"maxiter": iterations, "ftol": _STEEPNESS * objective.precision},
    )
    objective.breakdown = "" if found.status in _USUAL_ENDS else f"SLSQP says {found.message!r}"
    last = repaired(space, at(found.x)) if np.isfinite(found.x).all() else start
    if (rule := _broken_without_slope(space, last)) and space.allows(start):
        objective.breakdown = f"the constraint {rule!r} has no slope; return by how much it is met"
    cheaper = objective.cost(last) < level and objective.miss(last) < _NEAR_MISS
    if cuts or (cheaper and space.allows(last)):
        return last
    return min([last, *visited.values()], key=objective.rank)


def repaired(space: DesignSpace, design: Design) -> Design:
    """The nearest design in the same pieces that breaks no rule; or the same, if none is found."""
    if space.allows(design):
        return design
    origin, (low, high) = space.unit(design), space.limits(design)
    if not (free := low < high).any():
        return design

    def at(x: np.ndarray) -> Design:
        unit = origin.copy()
        unit[free] = x.clip(low[free], high[free])
        return space.design(unit)

    # Some rules can be met only exactly, as where one touches a bound.
    for clearance in (_CLEARANCE, 0.0):
        found = optimize.minimize(
            lambda x: (np.square(x - origin[free]).sum() / 2, x - origin[free]),
            origin[free],
            jac=True,
            method="SLSQP",
            bounds=list(zip(low[free], high[free], strict=True)),
            constraints=_rule_constraints(space, design, at, lambda s: s[:, free], clearance),
            options={"maxiter": 50, "ftol": _CLEARANCE / 100},
        )
        if np.isfinite(found.x).all() and space.allows(at(found.x)):
            return at(found.x)
    return design


def rule_slopes(space: DesignSpace, design: Design) -> np.ndarray:
    # Rules have no rounding error to speak of, and may have kinks, so their steps are short.
    return space.slopes(space.rules, design, space.steps(design, 1e-7))


def _broken_without_slope(space: DesignSpace, design: Design) -> str | None:
    """A rule that the design breaks, and that shows no way back, as a plain yes or no does."""
    if not (broken := space.violations(design) > 0).any():
        return None
    pairs = zip(space.constraints, broken & ~rule_slopes(space, design).any(1), strict=True)
    return next((name for name, is_flat in pairs if is_flat), None)


def _rule_constraints(
    space: DesignSpace,
    start: Design,
    at: Callable[[np.ndarray], Design],
    arranged: Callable[[np.ndarray], np.ndarray],
    clearance: float,
) -> list[dict[str, object]]:
    """The rules in SLSQP's form, less those that no continuous variable can change."""

    def constraint(kind: str, rows: np.ndarray, least: float) -> dict[str, object]:
        return {
            "type": kind,
            "fun": lambda x: space.rules(at(x))[rows] - least,
            "jac": lambda x: arranged(rule_slopes(space, at(x))[rows]),
        }

    slopes = rule_slopes(space, start)
    moving, equal = slopes.any(1), space.is_equality
    kinds = ("eq", _independent(slopes, moving & equal), 0.0), ("ineq", moving & ~equal, clearance)
    return [constraint(*kind) for kind in kinds if kind[1].any()]


def _independent(slopes: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Those of the rows that do not follow from earlier ones. SLSQP fails on such equalities."""
    kept = np.zeros_like(rows)
    for row in np.flatnonzero(rows):
        kept[row] = True
        directions = slopes[kept] / np.linalg.norm(slopes[kept], axis=1, keepdims=True)
        kept[row] = np.linalg.matrix_rank(directions, _PARALLEL) == len(directions)
    return kept


def _at_least_zero(
    values: Callable[[np.ndarray], np.ndarray], slopes: Callable[[np.ndarray], np.ndarray]
) -> list[dict[str, object]]:
    return [{"type": "ineq", "fun": values, "jac": slopes}]
