"""The goal near one design, from scattered runs."""

import math
from collections.abc import Mapping
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import special
from torch import Tensor

from tvbo.estimators.integrand import Event
from tvbo.learning.band import with_curve
from tvbo.learning.costing import ACTIVE, AIM, with_costs
from tvbo.learning.discounting import discount_on
from tvbo.learning.emulated.emulators import Emulator
from tvbo.learning.emulated.estimate import EmulatedEstimate
from tvbo.learning.estimate import FLOOR
from tvbo.learning.goal import Goal
from tvbo.learning.search.descent import Objective
from tvbo.learning.search.pieces import best_pieces
from tvbo.learning.search.roughness import descend_past_kinks
from tvbo.methods.auto.scattered.probability import interval_of, result_of
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result

_POINTS = 48  # of the likeliest design points, from which β at other designs is found
_TRIES = 4  # of other entries of the catalogues
_NEAR = 0.2  # in log pf: a move that changes the probabilities less stays where the runs are
_COST_SHARE = 0.2  # of the tolerance: the error that a priced failure may put on the total cost


class FirstOrderBeta:
    """An event's β at any design. It changes as the margins at one design's design points do, so it
    has a slope even where every sample fails, or none."""

    def __init__(self, estimate: EmulatedEstimate) -> None:
        self._estimate, sampler = estimate, estimate.sampler
        betas = sampler.betas.masked_fill(sampler.instants < estimate.lives.first, math.inf)
        self._betas, self._rows = betas.topk(
            min(_POINTS, int(betas.isfinite().sum())), largest=False
        )
        self._here = self._margins(estimate.design)
        # A probability falls by about this much, in logarithms, for each unit of β.
        self._steepness = float(self._betas[0].clamp(3, 8))

    def __call__(self, design: Design) -> float:
        estimate = self._estimate
        shifts = (self._margins(design) - self._here) / estimate.sampler.slopes[self._rows]
        beta = self._together(self._betas + shifts)
        if FLOOR < estimate.pf < 0.5:
            beta -= self._together(self._betas) + float(special.ndtri(estimate.pf))
        return beta

    def _together(self, betas: Tensor) -> float:
        return float(-(-self._steepness * betas).logsumexp(0) / self._steepness)

    def _margins(self, design: Design) -> Tensor:
        estimate, sampler = self._estimate, self._estimate.sampler
        v, z = sampler.points[self._rows, :-1], sampler.points[self._rows, -1:]
        margins = estimate.emulator.margins(estimate.lives.points(v, design), estimate.event, z)
        return margins.gather(1, sampler.instants[self._rows, None])[:, 0]


class LocalProblem:
    """Attributes, by event of the goal:
    own: Its estimate. `estimates` has the system's too.
    pf: Its probability.
    targets: Its bound. The system's is tightened so far as that on the hazard needs.
    charges: Its cost, for each unit of probability.
    """

    def __init__(
        self, emulator: Emulator, goal: Goal, design: Design, earlier: "LocalProblem | None"
    ) -> None:
        self.emulator, self.goal, self.design, self._task = emulator, goal, design, emulator.task
        last = earlier.estimates if earlier else {}
        self.estimates: Mapping[Event, EmulatedEstimate] = {
            event: EmulatedEstimate(emulator, design, event, last.get(event))
            for event in dict.fromkeys([*goal.events, None])
        }
        self.own = [self.estimates[event] for event in goal.events]
        self.evaluations: int = earlier.evaluations if earlier else 0
        self._betas = list(map(FirstOrderBeta, self.own))
        self._read_estimates()

    @property
    def total(self) -> float:
        return self.goal.cost(self.design) + float(self.charges @ self.pf)

    @property
    def widths(self) -> np.ndarray:
        """Each event's error, relative to its bound if that matters, or as the cost feels it."""
        lower, upper = np.array([estimate.interval for estimate in self.own]).T
        errors, matters = (upper - lower) / 2, upper > self.targets * (1 - self._task.tolerance)
        on_bound = matters * errors / np.maximum(self.pf, self.targets)
        return np.maximum(on_bound, self.charges * errors / self._scale / _COST_SHARE)

    def refine(self) -> None:
        for estimate in self.own:
            estimate.refine()
        self._read_estimates()

    def best(self, radius: float) -> tuple[Design, str]:
        """The best design within `radius`, and why the descent to it may have ended short."""
        goal, is_bounded = self.goal, self.targets < 1
        least_betas = -special.ndtri(AIM * self.targets[is_bounded])

        def evaluate(design: Design) -> np.ndarray:
            self.evaluations += 1
            betas = self._betas_at(design)
            costs = np.array([goal.cost(design), self._failure_cost(design, betas)])
            return np.r_[costs / self._scale, least_betas - betas[is_bounded]]

        def own_cost(design: Design) -> float:
            return goal.cost(design) / self._scale

        objective = Objective(goal.space, evaluate, partial(goal.space.slopes, evaluate))
        stalls: dict[tuple[float, ...], str] = {}

        def settle(start: Design) -> Design:
            design, stall = descend_past_kinks(objective, own_cost, start, radius)
            stalls[tuple(design.values())] = stall
            return design

        best = best_pieces(objective, self.design, settle, _TRIES)
        return best, stalls.get(tuple(best.values()), "")

    def is_near(self, design: Design) -> bool:
        """Whether the probabilities that matter are about the same there."""
        here, there = (special.log_ndtr(-self._betas_at(each)) for each in (self.design, design))
        matters = (np.maximum(here, there) > np.log(self.targets) - 1) | (self.charges > 0)
        return bool(np.abs(there - here)[matters].max(initial=0) < _NEAR)

    def result(self) -> Result:
        self.refine()
        goal, limit = self.goal, self._task.max_hazard
        if math.isnan((found := result_of(self.estimates[None])).pf):
            return found
        ends = np.array([(estimate.pf, *interval_of(estimate)) for estimate in self.own]).T
        found = with_costs(found, goal, self.design, self.charges, ends, self._landscape)
        if limit is not None and found.hazard(goal.period).max() > ACTIVE * limit:
            found = replace(found, active=[*found.active, f"hazard <= {limit:g}"])
        by_mode = {each.event: each.pf for each in self.own if each.event is not None}
        by_mode = found.pf_by_mode | by_mode
        return replace(found, pf_by_mode=by_mode, cost_evaluations=self.evaluations)

    def _read_estimates(self) -> None:
        goal, limit, curves = self.goal, self._task.max_hazard, list(map(_curve, self.own))
        self.pf, self.targets = np.array([curve.pf for curve in curves]), goal.targets
        if limit is not None:
            system = goal.events.index(None)
            worst = curves[system].hazard(goal.period).max()
            allowed = limit * (self.pf[system] / worst if worst > FLOOR else 1)
            self.targets[system] = min(self.targets[system], allowed)
        self._discounts = np.array([discount_on(curve, goal) for curve in curves])
        self.charges = goal.prices(self.design) * self._discounts
        self._scale = goal.scale(self.design, float(self.charges @ self.pf))

    def _betas_at(self, design: Design) -> np.ndarray:
        return np.array([beta(design) for beta in self._betas])

    def _failure_cost(self, design: Design, betas: np.ndarray) -> float:
        return float(self.goal.prices(design) * self._discounts @ special.ndtr(-betas))

    def _landscape(self, design: Design) -> tuple[float, bool]:
        betas = self._betas_at(design)
        is_allowed = (special.ndtr(-betas) <= self.targets).all() and self.goal.space.allows(design)
        return self.goal.cost(design) + self._failure_cost(design, betas), bool(is_allowed)


def _curve(estimate: EmulatedEstimate) -> Result:
    plain = Result(pf=estimate.pf, interval=estimate.interval)
    if estimate.task.latent.times is None:
        return plain
    return with_curve(plain, estimate.curve(with_jackknife=False), continuous=False)
