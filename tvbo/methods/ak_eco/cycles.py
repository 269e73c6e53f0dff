"""The two steps of an AK-ECO cycle: enrich at one design, then move the design."""

from collections import Counter
from collections.abc import Callable, Generator
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from scipy import optimize

from tvbo.learning.costing import with_costs
from tvbo.learning.estimate import FLOOR
from tvbo.learning.goal import Goal
from tvbo.learning.task import Request, Step, Task
from tvbo.methods.ak_eco.augmented import Augmented
from tvbo.methods.ak_eco.constraint import Bounds, SampledConstraint
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result

# Distances between designs are in the unit cube.
_NEAR = 0.03  # an importance sample still serves designs this far from its own
_FIRST_STEPS = (0.1, _NEAR)  # of COBYLA: a search, then a polish on samples drawn where it ended
_LAST_STEP = 1e-4  # well below any useful ε_d
_EVALUATIONS_PER_VARIABLE = 40
_IDLE = 1e-4  # a constraint below this share of its bound needs only a rough probability


class Cycles:
    """Attributes: `design`, the current one; and `count`, the cycles begun."""

    def __init__(
        self, task: Task, augmented: Augmented, kernel: str, max_enrichments: int, samples: int
    ) -> None:
        self._task, self._augmented, self._most = task, augmented, max_enrichments
        self._constraints = {
            name: SampledConstraint(augmented, name, kernel, samples)
            for name in augmented.problem.constraints
        }
        self.design, self.count = task.design, 0
        self._evaluations = 0
        self._drawn_at: np.ndarray | float = np.inf

    def enrich(self) -> Generator[Step, None, bool]:
        """Step 1. Tells whether it ended by accuracy rather than by n_max."""
        self.count += 1
        self._resample(self.design)
        runs: Counter[str] = Counter()
        bounds = {name: each.bounds(self.design) for name, each in self._constraints.items()}

        def is_due(name: str) -> bool:
            return runs[name] < self._most and not self._is_accurate(name, bounds)

        while True:
            # Bounds are dear, so they are renewed in turn, until enough constraints want a run.
            due: list[str] = []
            for name in sorted(bounds, key=lambda name: (not is_due(name), runs[name])):
                bounds[name] = self._constraints[name].bounds(self.design)
                due += [name] * is_due(name)
                if len(due) == self._task.batch:
                    break
            if not due:
                return all(self._is_accurate(name, bounds) for name in bounds)
            yield Step(partial(self._propose, due, runs), self.conclude, self._progress(bounds))

    def solve(self, goal: Goal) -> None:
        """Step 2: move to the best design on the surrogates."""
        for first_step in _FIRST_STEPS:
            self._resample(self.design)
            self.design = self._cobyla(goal, first_step)

    def conclude(self) -> Result:
        task, goal = self._task, self._task.goal
        self._resample(self.design)
        found = {name: each.estimate(self.design) for name, each in self._constraints.items()}
        pf, low, high = max(found.values())
        by_mode = {name: bounds.pf for name, bounds in found.items()}
        result = Result(pf=pf, interval=(low, high), pf_by_mode=by_mode)
        if goal is None:
            return result

        log_pf = self._log_pf(goal)

        def landscape(design: Design) -> tuple[float, bool]:
            pf = np.exp(log_pf(design))
            total = goal.cost(design) + goal.prices(design) @ pf
            return float(total), bool((pf <= allowed_excess(task) * goal.targets).all())

        ends = np.array([found[str(event)] for event in goal.events]).T
        result = with_costs(result, goal, self.design, goal.prices(self.design), ends, landscape)
        return replace(result, cost_evaluations=self._evaluations)

    def _resample(self, design: Design) -> None:
        """Draw the samples again, unless they were drawn near here: cycles should differ by what
        was learned, not by chance."""
        if (goal := self._task.goal) is not None:
            if np.abs(goal.unit(design) - self._drawn_at).max() < _NEAR:
                return
            self._drawn_at = goal.unit(design)
        for constraint in self._constraints.values():
            constraint.resample(design)

    def _log_pf(self, goal: Goal) -> Callable[[Design], np.ndarray]:
        """The goal's probabilities around the current design, as a function of the design."""
        constraints = [self._constraints[str(event)] for event in goal.events]
        here = np.exp([each.log_pf(self.design) for each in constraints])
        idle = (here < _IDLE * goal.targets) & (goal.prices(self.design) == 0)
        pairs = list(zip(constraints, idle.tolist(), strict=True))
        return lambda design: np.array([each.log_pf(design, rough) for each, rough in pairs])

    def _cobyla(self, goal: Goal, first_step: float) -> Design:
        at_design = self._log_pf(goal)

        @cache
        def log_pf(*x: float) -> np.ndarray:
            self._evaluations += 1
            return at_design(goal.design(np.array(x)))

        def total(x: np.ndarray) -> float:
            design = goal.design(x)
            risk = goal.prices(design) @ np.exp(log_pf(*x))
            return (goal.cost(design) + risk) / (goal.cost_range or 1)

        def slack(x: np.ndarray) -> np.ndarray:
            # The arcsinh tames far constraints. The 1 keeps the list from being empty.
            room = np.log(goal.targets) - log_pf(*x)
            return np.r_[1, np.arcsinh(room[goal.targets < 1])]

        most = _EVALUATIONS_PER_VARIABLE * len(self.design)
        found = optimize.minimize(
            total,
            goal.unit(self.design),
            method="COBYLA",
            bounds=[(0, 1)] * len(self.design),
            constraints={"type": "ineq", "fun": slack},
            options={"rhobeg": first_step, "tol": _LAST_STEP, "maxiter": most},
        )
        return goal.design(found.x)

    def _is_accurate(self, name: str, bounds: dict[str, Bounds]) -> bool:
        """Criteria E.b and I.b, with ε_p the tolerance's share of the target."""
        pf, low, high = bounds[name]
        goal, tolerance = self._task.goal, self._task.tolerance
        if goal is not None and name not in goal.events:
            return True
        if goal is None or name not in goal.max_pf:
            # Without a target, the likeliest constraint sets the scale.
            return high - low <= 2 * tolerance * max(max(bounds.values()).pf, FLOOR)
        target = goal.max_pf[name]
        return (
            abs(pf - target) > high - low
            or (1 - tolerance) * target < low <= high < (1 + tolerance) * target
        )

    def _progress(self, bounds: dict[str, Bounds]) -> dict[str, float]:
        progress = max(bounds.values())._asdict() | {"cycle": self.count}
        if self._task.goal is None:
            return progress
        return progress | {f"design.{name}": value for name, value in self.design.items()}

    def _propose(self, due: list[str], runs: Counter[str], count: int) -> list[Request]:
        """The constraints that are due take turns."""
        augmented, observed, chosen = self._augmented, self._task.observed, []
        pending = augmented.extend(observed.pending, [{}] * len(observed.pending))
        for _ in range(count):
            name = min(due, key=runs.__getitem__)
            if runs[name] >= self._most:
                break
            runs[name] += 1
            point = self._constraints[name].best_point(self.design, pending)
            if point is not None:
                pending = torch.cat([pending, point[None]])
                chosen.append(augmented.request(point))
        return chosen


def allowed_excess(task: Task) -> float:
    """A design counts as meeting a bound up to this factor. COBYLA ends on the bound by one small
    sample, so the final estimate falls on either side of it."""
    return 1 + 2 * task.tolerance
