"""The total cost around one estimated design, as a cheap and smooth function of the design."""

from collections.abc import Callable
from functools import cache

import numpy as np
import torch
from scipy import optimize, special
from torch import Tensor

from tvbo.estimators.passage import Passage
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.learning.costing import AIM, discounts
from tvbo.learning.estimate import Estimate
from tvbo.learning.goal import Goal
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import TINY, tensor

_PENALTY = 10.0  # for each unit of β by which a bound is missed, in units of the cost's scale
_MINOR = 0.02  # a cost of failure below this share of the scale need not be known in proportion
_MAJOR = 0.35  # and one above this share is known better, so that the total stays precise


class LocalCost:
    """Every design is judged on the estimate's samples, so differences carry little noise."""

    def __init__(
        self, goal: Goal, estimate: Estimate, size: int, tally: Callable[[], None]
    ) -> None:
        """`tally` is called at each evaluation of the cost."""
        self.goal, self.estimate, self.design, self._tally = goal, estimate, estimate.design, tally
        self._events = slice(len(goal.events))
        limit_state, passage = estimate.limit_state, None
        times = estimate.sampler.latent.times
        if (
            isinstance(limit_state, SurrogateMargins)
            and times is not None
            and goal.prices(self.design).any()
        ):
            passage = Passage(limit_state.plug_in, limit_state.rough_index, estimate.sampler.stream)
            passage.add(estimate.population, size // 16)
        self.discounts = discounts(goal, passage, times)
        self._response = cache(
            lambda optimism: limit_state.response(estimate.population, size, optimism)
        )
        self._smoothed = self._response(0.0)(self.design)[self._events].cpu().numpy()
        self.anchor(estimate.pf)
        failure = self.total(self.design, self.log_pf_here) - goal.cost(self.design)
        total = abs(goal.cost(self.design) + failure)
        # What a cost is measured against. The total alone would not do: it can be near zero.
        self.scale = max(min(total, goal.cost_range + failure), 0.02 * goal.cost_range, TINY)

    def anchor(self, pf: Tensor) -> None:
        """Scale the probabilities so that they are `pf` at this design."""
        log_pf = pf[self._events].clamp(min=TINY).log().cpu().numpy()
        self._offset = np.where(log_pf > -600, log_pf - self._smoothed, 0).clip(-2, 2)
        self.log_pf_here = np.minimum(self._smoothed + self._offset, 0)

    def log_pf(self, design: Design, optimism: float = 0.0) -> np.ndarray:
        self._tally()
        smoothed = self._response(optimism)(design)[self._events].cpu().numpy()
        return np.minimum(smoothed + self._offset, 0)

    def total(self, design: Design, log_pf: np.ndarray) -> float:
        return self.goal.cost(design) + self.goal.prices(design) * self.discounts @ np.exp(log_pf)

    def excess(self, log_pf: np.ndarray) -> np.ndarray:
        """By how much β each bounded event misses its bound."""
        bounded = self.goal.targets < 1
        index = special.ndtri_exp(log_pf[bounded].clip(-1e4, -1e-3))
        return index - special.ndtri(AIM * self.goal.targets[bounded])

    def merit(self, design: Design, scale: float, optimism: float = 0.0) -> float:
        """The total cost over `scale`, with a penalty for missed bounds."""
        log_pf = self.log_pf(design, optimism)
        return self.total(design, log_pf) / scale + _PENALTY * self.excess(log_pf).max(initial=0)

    def fair_merit(self, scale: float, optimism: float = 0.0) -> float:
        """The merit here, without the penalty for a miss that is within the sampling noise."""
        log_pf = self.log_pf(self.design, optimism)
        missed = self.excess(log_pf - 0.2).max(initial=0)
        return self.total(self.design, log_pf) / scale + _PENALTY * missed

    def landscape(self, design: Design) -> tuple[float, bool]:
        log_pf = self.log_pf(design)
        allowed = self.excess(log_pf - 0.05).max(initial=0) <= 0
        return float(self.total(design, log_pf)), bool(allowed)

    def scales(self, pf: Tensor, upper: Tensor) -> Tensor:
        """What each event's error is measured against: infinite where it bears on nothing."""
        device = pf.device
        charges = tensor(self.goal.prices(self.design) * self.discounts, device)
        targets, pf = tensor(self.goal.targets, device), pf[self._events]
        by_cost = (charges @ pf).clamp(_MINOR * self.scale, _MAJOR * self.scale) / charges
        in_doubt = (targets < 1) & (upper[self._events] > 0.9 * targets)
        scales = torch.minimum(by_cost, torch.where(in_doubt, pf.maximum(targets), torch.inf))
        return torch.nn.functional.pad(scales, (0, len(upper) - len(scales)), value=torch.inf)

    @property
    def widths(self) -> Tensor:
        estimate = self.estimate
        return estimate.half_widths / self.scales(estimate.pf, estimate.interval[1])

    def descend(
        self, start: Design, radius: float, optimism: float = 0.0, steps: int = 8
    ) -> Design:
        """The best design within `radius` of `start`, as a share of each variable's range."""
        goal, origin = self.goal, self.goal.unit(start)

        @cache
        def judge(*offset: float) -> tuple[float, np.ndarray]:
            design = goal.design(origin + radius * np.array(offset))
            log_pf = self.log_pf(design, optimism)
            return self.total(design, log_pf) / self.scale, self.excess(log_pf)

        # The last variable is the miss that is put up with, so the search works when all miss.
        here, missed = judge(*np.zeros(len(origin)))
        found = optimize.minimize(
            lambda x: 10 * (np.arcsinh(judge(*x[:-1])[0] - here) + _PENALTY * x[-1]),
            np.r_[np.zeros(len(origin)), missed.max(initial=0)],
            method="SLSQP",
            bounds=[*((max(-1, -x / radius), min(1, (1 - x) / radius)) for x in origin), (0, None)],
            constraints={"type": "ineq", "fun": lambda x: np.r_[1, x[-1] - judge(*x[:-1])[1]]},
            options={"maxiter": steps, "ftol": 1e-4, "eps": 1e-4},
        )
        cost, excess = judge(*found.x[:-1])
        miss = excess.max(initial=0)
        better = cost + _PENALTY * miss <= here + _PENALTY * missed.max(initial=0)
        # Stopping just outside a curved bound is still progress.
        if not (better or (cost < here and miss < 0.02)):
            return start
        unit = origin + radius * found.x[:-1]
        return goal.design(np.where(np.abs(unit - unit.round()) < 1e-9, unit.round(), unit))
