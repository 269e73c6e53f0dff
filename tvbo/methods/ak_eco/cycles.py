"""The two steps of an AK-ECO cycle: enrich at one design, then move the design."""

from collections import Counter
from collections.abc import Generator
from dataclasses import replace
from functools import cache, partial

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from tvbo.estimators.integration import Z95, integrate
from tvbo.estimators.sampler import Sampler
from tvbo.learning.costing import with_costs
from tvbo.learning.goal import Goal
from tvbo.learning.task import Request, Step, Task
from tvbo.methods.ak_eco.models import Augmented, PaperIntegrand
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result

_CANDIDATES = 48


class Cycles:
    def __init__(
        self, task: Task, augmented: Augmented, max_enrichments: int, samples: int
    ) -> None:
        self.task, self.augmented, self._most = task, augmented, max_enrichments
        # Every sample is evaluated in every state, so many states get fewer.
        self._samples = max(256, min(samples, 16 * samples // augmented.latent.instants))
        self.design, self.evaluations = task.design, 0
        self._drawn_at: np.ndarray | float = np.inf
        self.names = list(augmented.problem.constraints)
        self.samplers = {name: Sampler(augmented.latent, task.stream) for name in self.names}

    def enrich(self) -> Generator[Step, None, bool]:
        """Step 1. Tells whether it ended by accuracy rather than by n_max."""
        self.augmented.fit()
        self._resample()
        done: Counter[str] = Counter()
        bounds: dict[str, tuple[float, float, float]] = {}
        while True:
            bounds |= {name: self._bounds(name) for name in self.names if done[name] < self._most}
            largest = max(bounds.values())
            wanting = [
                name for name in self.names if not self._accurate(name, bounds[name], largest[0])
            ]
            due = [name for name in wanting if done[name] < self._most]
            if not due:
                return not wanting
            progress = dict(zip(("pf", "lower", "upper"), largest, strict=True))
            yield Step(partial(self._propose, due, done), self.conclude, progress)
            self.augmented.fit()

    def solve(self, goal: Goal) -> Design:
        """Step 2, by COBYLA. The sample follows the design until it is still."""
        design = self.design
        for radius in (0.1, 0.03):
            self._resample(design)
            design = self._cobyla(goal, design, radius)
        return design

    def conclude(self) -> Result:
        task, rows = self.task, []
        self.augmented.fit()
        self._resample()
        for name in self.names:
            integrand = PaperIntegrand(self.augmented, self.design, [name])
            found = integrate(self.samplers[name], integrand, task.tolerance / 6, 30_000)
            pf, error = float(found.pf), Z95 * float(found.std_error)
            rough, low, high = self._bounds(name)
            below, above = error + rough - low, error + high - rough
            rows.append((pf, max(0.0, pf - below), min(1.0, pf + above)))
        pf, low, high = max(rows)
        by_name = dict(zip(self.names, rows, strict=True))
        result = Result(
            pf=pf, interval=(low, high), pf_by_mode={n: row[0] for n, row in by_name.items()}
        )
        goal = task.goal
        if goal is None:
            return result

        def landscape(design: Design) -> tuple[float, bool]:
            pf = np.exp([self._log_pf(str(event), design) for event in goal.events])
            total = goal.cost(design) + goal.prices(design) @ pf
            return float(total), bool((pf <= 1.1 * goal.targets).all())

        ends = np.array([by_name[str(event)] for event in goal.events]).T
        result = with_costs(result, goal, self.design, goal.prices(self.design), ends, landscape)
        return replace(result, cost_evaluations=self.evaluations)

    def _cobyla(self, goal: Goal, start: Design, radius: float) -> Design:
        @cache
        def log_pf(*x: float) -> np.ndarray:
            self.evaluations += 1
            design = goal.design(np.array(x))
            return np.array([self._log_pf(str(event), design) for event in goal.events])

        def total(x: np.ndarray) -> float:
            design = goal.design(x)
            risk = goal.prices(design) @ np.exp(log_pf(*x))
            return (goal.cost(design) + risk) / (goal.cost_range or 1)

        def slack(x: np.ndarray) -> np.ndarray:
            room = np.log(goal.targets) - log_pf(*x)
            return np.r_[1, np.arcsinh(room[goal.targets < 1])]

        found = optimize.minimize(
            total,
            goal.unit(start),
            method="COBYLA",
            bounds=[(0, 1)] * len(start),
            constraints={"type": "ineq", "fun": slack},
            options={"rhobeg": radius, "tol": 1e-4, "maxiter": 40 * len(start)},
        )
        return goal.design(found.x)

    def _resample(self, design: Design | None = None) -> None:
        """Draw the samples again, unless they were drawn near here: cycles should differ by what
        was learned, not by chance."""
        goal, design = self.task.goal, design or self.design
        here = None if goal is None else goal.unit(design)
        if here is not None and np.abs(here - self._drawn_at).max() < 0.03:
            return
        self._drawn_at = np.inf if here is None else here
        self.populations = {
            name: sampler.adapt(PaperIntegrand(self.augmented, design, [name]), self._samples)
            for name, sampler in self.samplers.items()
        }

    def _points(self, name: str, design: Design) -> Tensor:
        return PaperIntegrand(self.augmented, design, [name]).points(self.populations[name].draw)

    def _log_pf(self, name: str, design: Design) -> float:
        M = self.augmented.models[name].mean(self._points(name, design))
        log_p = self.augmented.log_p(name, M, design)
        return float((log_p + self.populations[name].log_weights).logsumexp(0))

    def _bounds(self, name: str) -> tuple[float, float, float]:
        """p, p− and p+: the constraint on the mean, and two standard deviations to either side."""
        mean, std = self.augmented.models[name].predict(self._points(name, self.design))
        weights = self.populations[name].log_weights.exp()
        pf, low, high = (
            float(self.augmented.log_p(name, mean + shift * std, self.design).exp() @ weights)
            for shift in (0, -2, 2)
        )
        return pf, low, high

    def _accurate(self, name: str, bounds: tuple[float, float, float], largest: float) -> bool:
        """Criteria E.b and I.b, with ε_p the tolerance's share of the target."""
        pf, low, high = bounds
        goal, tolerance = self.task.goal, self.task.tolerance
        if goal is None or name not in goal.max_pf:
            unpriced = goal is not None and name not in goal.events
            return unpriced or high - low <= 2 * tolerance * max(largest, 1e-12)
        target = goal.max_pf[name]
        return (
            abs(pf - target) > high - low
            or (1 - tolerance) * target < low <= high < (1 + tolerance) * target
        )

    def _propose(self, due: list[str], done: Counter[str], count: int) -> list[Request]:
        augmented, observed, chosen = self.augmented, self.task.observed, []
        pending = augmented.extend(observed.pending, [{}] * len(observed.pending))
        for _ in range(count):
            name = min(due, key=done.__getitem__)
            if done[name] >= self._most:
                break
            done[name] += 1
            point = self._best_point(name, pending)
            if point is not None:
                pending = torch.cat([pending, point[None]])
                chosen.append(augmented.request(point, "refine"))
        return chosen

    def _best_point(self, name: str, pending: Tensor) -> Tensor | None:
        """The sample and state with the highest C_E or C_I."""
        augmented, points = self.augmented, self._points(name, self.design)
        mean, std = augmented.models[name].predict(points)
        log_density = augmented.log_density(name, self.populations[name].draw, self.design)
        # Raising all states at once bounds the criterion, so only a high bound counts.
        bound = augmented.log_p(name, mean + 2 * std, self.design) + log_density
        rows = bound.topk(min(_CANDIDATES, len(bound))).indices
        values = augmented.criterion(name, points[rows], self.design, pending)
        values = (values * (log_density[rows] - log_density[rows].max()).exp()[:, None]).flatten()
        points = points[rows].flatten(end_dim=1)
        allowed = self.task.observed.worth_running(augmented.arguments(points))
        allowed &= (points[:, None] != pending).any(2).all(1)
        return points[allowed][values[allowed].argmax()] if allowed.any() else None
