"""The total cost around one estimated design, as a cheap and smooth function of the design.

excess     by how much β misses an event's bound; negative where it meets it
miss       the largest excess, or zero
merit      the total cost over a scale, plus a penalty for the miss
optimism   standard deviations by which the surrogates are shifted in a design's favour
"""

import copy
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np
import torch
from scipy import special
from torch import Tensor

from tvbo.estimators.integration import Z95
from tvbo.estimators.response import BLUR, Setting
from tvbo.estimators.sampler import NEGLIGIBLE
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.learning.costing import AIM, Landscape
from tvbo.learning.discounting import discounts_near
from tvbo.learning.estimate import Estimate
from tvbo.learning.goal import Goal
from tvbo.learning.search.descent import LARGE_MISS, Objective, penalty
from tvbo.learning.search.pieces import best_pieces
from tvbo.learning.search.roughness import descend_past_kinks
from tvbo.learning.search.space import Pieces, Steps
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import TINY, tensor

NOISE = 0.06  # in β: a miss that an estimate's sampling error could explain
DRAWN_AS_MET = NOISE / 4  # in β: the landscape shows a design with a smaller miss as allowed
_FEW_EVENTS = 3  # more have to share the samples so thinly that the noise grows
_MINOR = 0.02  # a cost of failure below this share of the scale need not be known in proportion
_MAJOR = 0.35  # and one above this share is known better, so that the total stays precise
_IN_DOUBT = 0.9  # a bound matters once the probability's interval reaches this share of it
_LARGEST_OFFSET = 2.0  # in log pf: a sample that is further from the estimate has missed the event
_SAMPLES, _PATHS = 1024, 64  # for the probabilities and for the discounts, at the least effort
_LANDSCAPE_SAMPLES = 3072  # shared among the events and the variables
_PRECISION = 2e-4  # of a descent at the least effort, as a share of the scale
# An edge without scatter is smoothed over a distance that costs this share of the scale.
_EDGE = 1e-4


class LocalCost:
    """Every design is judged on the estimate's samples, so differences carry little noise.

    Attributes:
        scale: What a cost is measured against.
        noise: The miss that this estimate's sampling error could explain.
        is_sharp: By event, whether its margin has next to no scatter.
        stall: Why the last descent may have ended short of an optimum, if it may.
    """

    def __init__(
        self,
        goal: Goal,
        estimate: Estimate,
        effort: int,
        tally: Callable[[], None],
        reach: Mapping[str, Tensor] | None = None,
        on_curve: bool = False,
    ) -> None:
        """`tally` is called at each evaluation. `reach` is as for `Response.slopes`. If `on_curve`,
        the system's failure is discounted on the curve over the life."""
        self.goal, self.estimate, self.design = goal, estimate, estimate.design
        self._tally, self._reach, self._events = tally, reach, slice(len(goal.events))
        self._bounded, self.stall = goal.targets < 1, ""
        self.noise = NOISE * max(1, len(goal.events) / _FEW_EVENTS) ** 0.5
        self._precision = _PRECISION / effort**2
        self._discounts = discounts_near(goal, estimate, _PATHS * effort, on_curve)
        self._setting = Setting(np.full(len(estimate.pf), np.log(0.5)), np.zeros(len(estimate.pf)))
        self.use_samples(_SAMPLES * effort)
        self.is_sharp = np.zeros(len(goal.events), bool)
        self._last_slopes = np.zeros(0)  # kept, because the first ones serve twice
        self.anchor(estimate.pf)
        self.scale = goal.scale(self.design, self.charges(self.design) @ np.exp(self.log_pf_here))
        self._smooth_sharp_edges()

    def use_samples(self, size: int) -> None:
        """Judge designs on so many of the estimate's samples. Call `anchor` next."""
        estimate = self.estimate
        self._response = cache(partial(estimate.limit_state.response, estimate.population, size))
        self._here = self._response(0.0)(self.design, self._setting)

    def anchor(self, pf: Tensor) -> None:
        """Scale the probabilities so that they are `pf` at this design."""
        events, targets = self._events, np.where(self._bounded, AIM * self.goal.targets, 0.5)
        log_pf, smoothed = pf[events].clamp(min=TINY).log().cpu().numpy(), self._here.log_pf[events]
        offset = np.where(log_pf > np.log(NEGLIGIBLE), log_pf - smoothed, 0)
        # The smoothing of a sharp edge is meant to keep a distance, so it is not undone.
        self._offset = offset.clip(-_LARGEST_OFFSET * ~self.is_sharp, _LARGEST_OFFSET)
        self.log_pf_here = np.minimum(smoothed + self._offset, 0)
        # The sample resolves the quantile at the present probability best. From there, the way to
        # a bound that is missed is counted in β. Where failure is the rule, the median serves.
        levels = np.maximum(np.log(targets), np.minimum(self.log_pf_here, np.log(0.5)))
        self._shortfall = special.ndtri_exp(levels) - special.ndtri(targets)
        of_all = self._setting.levels.copy()  # the landscape's copy of this object shares them
        of_all[events] = np.minimum(levels - self._offset, np.log(0.999))
        self._setting = replace(self._setting, levels=of_all, held_scatter=self._here.scatter)
        self._objective = cache(self._new_objective)

    @property
    def misses_by_far(self) -> bool:
        """Whether a bound is missed by so much that the cost counts for little."""
        return self.miss(self.design) > LARGE_MISS

    @property
    def is_lost(self) -> bool:
        """Whether an event is likelier than not, so that its probability has hardly a slope."""
        return bool((self.log_pf_here > np.log(0.5)).any())

    def log_pf(self, design: Design, optimism: float = 0.0) -> np.ndarray:
        return self._read(design, optimism)[0]

    def excess(self, design: Design) -> np.ndarray:
        return np.where(self._bounded, self._read(design, 0.0)[1], -np.inf)

    def total(self, design: Design, optimism: float = 0.0) -> float:
        return self._objective(optimism).cost(design) * self.scale

    def miss(self, design: Design, optimism: float = 0.0) -> float:
        return self._objective(optimism).miss(design)

    def sure_miss(self, design: Design) -> float:
        """The miss, or zero if it may be noise."""
        return miss if (miss := self.miss(design)) > self.noise else 0.0

    def merit(
        self, design: Design, scale: float, optimism: float = 0.0, allowance: float = 0.0
    ) -> float:
        miss = self.miss(design, optimism) - allowance
        return self.total(design, optimism) / scale + penalty(miss)

    def landscape(self) -> Landscape:
        """It is only drawn, so with many events and variables it gets fewer samples."""
        rough, estimate = copy.copy(self), self.estimate
        size = max(_LANDSCAPE_SAMPLES // (len(estimate.pf) * len(self.design)), _SAMPLES // 4)
        rough.use_samples(size)
        rough.anchor(tensor(np.exp(self.log_pf_here), estimate.pf.device))
        allows = self.goal.space.allows
        return lambda design: (
            rough.total(design),
            rough.miss(design) < DRAWN_AS_MET and allows(design),
        )

    def scales(self, pf: Tensor, upper: Tensor) -> Tensor:
        """What each event's error is measured against: infinite where it bears on nothing."""
        charges = tensor(self.charges(self.design), pf.device)
        targets, pf = tensor(self.goal.targets, pf.device), pf[self._events]
        by_cost = (charges @ pf).clamp(_MINOR * self.scale, _MAJOR * self.scale) / charges
        near = _IN_DOUBT ** ((self.noise / NOISE) ** 2)
        in_doubt = (targets < 1) & (upper[self._events] > near * targets)
        scales = torch.minimum(by_cost, torch.where(in_doubt, pf.maximum(targets), torch.inf))
        return torch.nn.functional.pad(scales, (0, len(upper) - len(scales)), value=torch.inf)

    @cached_property
    def widths(self) -> Tensor:
        """The relative half-width of each event's interval."""
        estimate = self.estimate
        return estimate.half_widths / self.scales(estimate.pf, estimate.interval[1])

    @cached_property
    def cost_width(self) -> float:
        """The relative half-width of a cost that rests on the simulator's outputs."""
        return Z95 * self.goal.cost_error(self.design) / self.scale

    def descend(self, start: Design, radius: float, optimism: float = 0.0) -> Design:
        """The best design within `radius` of `start`, as a share of each variable's range."""
        cost = partial(self._own_cost, optimism=optimism)
        design, self.stall = descend_past_kinks(self._objective(optimism), cost, start, radius)
        return design

    def search(
        self, radius: float, tries: int, excluded: Collection[Pieces], optimism: float = 0.0
    ) -> Design:
        """As `descend` from here, but it also moves between the entries of catalogues."""
        settle = partial(self.descend, radius=radius, optimism=optimism)
        return best_pieces(
            self._objective(optimism), self.design, settle, tries, self.noise, excluded
        )

    def charges(self, design: Design) -> np.ndarray:
        """Each event's cost per unit of probability."""
        return self.goal.prices(design) * self._discounts(design)

    def _own_cost(self, design: Design, optimism: float) -> float:
        return self.goal.cost(design, optimism) / self.scale

    def _read(self, design: Design, optimism: float) -> tuple[np.ndarray, np.ndarray]:
        """Each event's log probability and excess."""
        reading, events = self._response(optimism)(design, self._setting), self._events
        excess = self._shortfall - reading.reserve[events] / self._here.scatter[events]
        return np.minimum(reading.log_pf[events] + self._offset, 0), excess

    def _new_objective(self, optimism: float) -> Objective:
        space = self.goal.space

        def costs(log_pf: np.ndarray, design: Design) -> np.ndarray:
            failure = self.charges(design) @ np.exp(log_pf)
            return np.array([self._own_cost(design, optimism), failure / self.scale])

        def evaluate(design: Design) -> np.ndarray:
            self._tally()
            log_pf, excess = self._read(design, optimism)
            return np.r_[costs(log_pf, design), excess[self._bounded]]

        def differentiate(design: Design, steps: Steps) -> np.ndarray:
            log_pf, _ = self._read(design, optimism)
            of_log_pf, of_reserve = self._last_slopes = self._slopes(design, steps, optimism)
            slopes = space.slopes(partial(costs, log_pf), design, steps)
            slopes[1] += self.charges(design) * np.exp(log_pf) @ of_log_pf / self.scale
            of_excess = -of_reserve / self._here.scatter[self._events, None]
            return np.r_[slopes, of_excess[self._bounded]]

        return Objective(space, evaluate, differentiate, self._precision)

    def _slopes(self, design: Design, steps: Steps, optimism: float) -> np.ndarray:
        """Those of the log probabilities and the reserves, in unit coordinates."""
        slopes = np.zeros((2, len(self.goal.events), len(design)))
        if steps:
            found = self._response(optimism).slopes(design, self._setting, steps, self._reach)
            slopes[..., [name in steps for name in self.goal.bounds]] = found[:, self._events]
        return slopes * self.goal.space.widths

    def _smooth_sharp_edges(self) -> None:
        """Without scatter a probability jumps from 0 to 1, and no number of runs could tell on
        which side a design at the very edge lies. So each margin gets a least scatter."""
        if not isinstance(self.estimate.limit_state, SurrogateMargins):
            return
        scatter = self._here.scatter[self._events]
        of_cost = np.linalg.norm(self._objective(0.0).slopes(self.design)[0])
        widths = _EDGE * np.linalg.norm(self._last_slopes[1], axis=1) / max(of_cost, 1)
        if (widths > BLUR * scatter).any():
            self.is_sharp = widths > scatter / 2
            self._setting.least_scatter[self._events] = widths / BLUR
            self._here = self._response(0.0)(self.design, self._setting)
            self.anchor(self.estimate.pf)
