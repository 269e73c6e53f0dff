"""The probabilities as smooth functions of the design, on one fixed sample.

level     a log probability for each event, chosen by the caller
reserve   how far an event is on the safe side of its level. For a margin it is the quantile at that
          level, which has a slope even where every sample fails, or where there is no scatter
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import TypeVar

import numpy as np
import torch
from scipy import special
from torch import Tensor

from tvbo.estimators.design_sample import design_sample
from tvbo.estimators.integrand import Population
from tvbo.estimators.limit_state import LimitState, Weakest
from tvbo.models.predictor import ModelPredictor
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import TINY, tensor

BLUR = 0.12  # steps are smoothed over this many standard deviations of the latent space
_HELD = 1.5  # a scatter is held until it is this many times the true one, and would blur too much
_NEWTON_LIMITS = (3, 2, 1, 0.5, 0.25)  # on the steps to a quantile, in widths of the smoothing
_LAST_STEP = 0.02  # in those widths; the next step would be about its square
_LEAST_SHARE = 1e-3  # a sample with less than this share of the largest effect adds no slope

T = TypeVar("T")


@dataclass(frozen=True)
class Reading:
    """All are by event. The probabilities are right up to a factor."""

    log_pf: np.ndarray
    reserve: np.ndarray
    scatter: np.ndarray  # the change in the reserve that changes β by one


@dataclass(frozen=True)
class Setting:
    """All are by event."""

    levels: np.ndarray
    least_scatter: np.ndarray  # so that a sharp edge is smoothed too
    held_scatter: np.ndarray | None = None  # if it is given, the smoothing is the same nearby


class Response(ABC):
    @abstractmethod
    def __call__(self, design: Design, setting: Setting) -> Reading: ...

    def slopes(
        self,
        design: Design,
        setting: Setting,
        steps: Mapping[str, float],
        reach: Mapping[str, Tensor] | None = None,
    ) -> np.ndarray:
        """Those of the log probabilities and of the reserves, as `2 × events × steps`.

        `steps` are for finite differences. `reach` marks the arguments that each variable changes.
        """

        def both(at: Design) -> np.ndarray:
            reading = self(at, setting)
            return np.array([reading.log_pf, reading.reserve])

        here = both(design)
        moved = [(both({**design, n: design[n] + step}) - here) / step for n, step in steps.items()]
        return np.stack(moved, -1)


class ProbabilityResponse(Response):
    """For events that have a probability at each sample, and no margin. The reserve is in β."""

    def __init__(self, log_pf: Callable[[Design], Tensor]) -> None:
        self._log_pf = _remembering_last(lambda design: log_pf(design).cpu().numpy())

    def __call__(self, design: Design, setting: Setting) -> Reading:
        log_pf = self._log_pf(design)
        reserve = special.ndtri_exp(setting.levels) - special.ndtri_exp(log_pf.clip(-1e4, -1e-3))
        return Reading(log_pf, reserve, np.ones_like(log_pf))


class MarginResponse(Response):
    """Its slopes come by the chain rule. The surrogate's part is by autograd, at just the samples
    that matter. The user's functions take floats, so their part is by finite differences."""

    def __init__(
        self,
        limit_state: LimitState,
        predictors: Sequence[ModelPredictor],
        units: Tensor,
        population: Population,
        size: int,
        optimism: float,
    ) -> None:
        self._limit_state, self._predictors, self._units = limit_state, predictors, units
        self._optimism, self._sample = optimism, design_sample(limit_state, population, size)
        self._draw, self._log_weights = self._sample.draw, self._sample.log_weights
        self._evaluate = _remembering_last(self._points_and_weakest)

    def __call__(self, design: Design, setting: Setting) -> Reading:
        margins = self._evaluate(design)[1].index
        scatter, quantile = self._smooth(margins, setting)
        log_pf = self._log_below(margins / (BLUR * scatter))
        return Reading(*torch.stack([log_pf, quantile, scatter]).cpu().numpy())

    def slopes(
        self,
        design: Design,
        setting: Setting,
        steps: Mapping[str, float],
        reach: Mapping[str, Tensor] | None = None,
    ) -> np.ndarray:
        if not all(predictor.is_differentiable for predictor in self._predictors):
            return super().slopes(design, setting, steps)
        points, weakest = self._evaluate(design)
        effects = self._effects(weakest.index, setting)
        matters = effects.abs() > _LEAST_SHARE * effects.abs().amax(1, keepdim=True)
        samples, events = matters.any(0).nonzero().T
        columns, modes = weakest.column[samples, events], weakest.mode[samples, events]
        rows = self._sample.rows_in_draw(samples, events)
        chosen = points[rows, columns]
        with torch.enable_grad():
            chosen.requires_grad_()
            margins = [self._margin(chosen[modes == m], m).sum() for m in modes.unique().tolist()]
            by_argument = torch.autograd.grad(margins, chosen)[0].nan_to_num(0.0, 0.0, 0.0)
        everything = torch.ones_like(chosen[0], dtype=torch.bool)
        reach = reach or dict.fromkeys(steps, everything)
        by_variable: dict[str, Tensor] = {}
        for group in _independent_groups({name: reach[name] for name in steps}):
            moved = {**design, **{name: design[name] + steps[name] for name in group}}
            shifts = self._limit_state.points(self._draw, moved)[rows, columns] - chosen.detach()
            changes = by_argument * shifts
            by_variable |= {name: changes @ reach[name].double() / steps[name] for name in group}
        slopes = effects[:, samples, events, None] * torch.stack([by_variable[n] for n in steps], 1)
        summed = slopes.new_zeros(2, effects.shape[2], len(steps)).index_add_(1, events, slopes)
        return summed.cpu().numpy()

    def _points_and_weakest(self, design: Design) -> tuple[Tensor, Weakest]:
        points = self._limit_state.points(self._draw, design)
        return points, self._sample.weakest(
            points, lambda X, modes: torch.stack([self._margin(X, m) for m in modes], -1)
        )

    def _margin(self, points: Tensor, mode: int) -> Tensor:
        predictor = self._predictors[mode]
        if not (self._optimism or points.requires_grad):
            return predictor.mean(points) / self._units[mode]
        mean, std = predictor.moments(points) if points.requires_grad else predictor.predict(points)
        return (mean + self._optimism * std if self._optimism else mean) / self._units[mode]

    def _smooth(self, margins: Tensor, setting: Setting) -> tuple[Tensor, Tensor]:
        """Each event's scatter, and the quantile of its smoothed margin."""
        levels, least = tensor([setting.levels, setting.least_scatter], margins.device)
        ordered, order = margins.sort(0)
        # The means of these two bands of quantiles are 1.7 apart for a standard normal.
        bands = margins[: self._sample.unselected].sort(0).values.tensor_split(8)
        scatter = (torch.cat(bands[5:7]).mean(0) - torch.cat(bands[1:3]).mean(0)) / 1.7
        if setting.held_scatter is not None:
            scatter = (_HELD * scatter).minimum(tensor(setting.held_scatter, margins.device))
        scatter = scatter.maximum(least).clamp(min=1e-12)
        below = (self._log_weights.exp().gather(0, order).cumsum(0) < levels.exp()).sum(
            0, keepdim=True
        )
        scaled = margins / (BLUR * scatter)
        quantile = ordered.gather(0, below.clamp(max=len(margins) - 1))[0] / (BLUR * scatter)
        for limit in _NEWTON_LIMITS:
            log_pf = self._log_below(scaled - quantile)
            slope = (self._log_densities(scaled - quantile).logsumexp(0) - log_pf).exp()
            step = ((levels - log_pf) / slope.clamp(min=TINY)).clamp(-limit, limit)
            quantile = quantile + step
            if step.abs().max() < _LAST_STEP:
                break
        return scatter, quantile * BLUR * scatter

    def _effects(self, margins: Tensor, setting: Setting) -> Tensor:
        """`2 × samples × events`: the slopes of the log probability and of the quantile in each
        sample's margin."""
        scatter, quantile = self._smooth(margins, setting)
        width = BLUR * scatter
        # So far out the probability is 0 or 1, and the logarithms below would lose their digits.
        scaled = (margins / width).clamp(-1e4, 1e4)
        on_log_pf = -(self._log_densities(scaled) - self._log_below(scaled)).exp() / width
        on_quantile = self._log_densities((margins - quantile) / width).softmax(0)
        return torch.stack([on_log_pf * (scaled < 1e4), on_quantile])

    def _log_below(self, scaled: Tensor) -> Tensor:
        return (torch.special.log_ndtr(-scaled) + self._log_weights).logsumexp(0)

    def _log_densities(self, scaled: Tensor) -> Tensor:
        return self._log_weights - (scaled.square() + math.log(2 * math.pi)) / 2


def _remembering_last(function: Callable[[Design], T]) -> Callable[[Design], T]:
    """A descent asks for the values at a design, and then for the slopes at the same one."""
    by_items = lru_cache(maxsize=1)(lambda items: function(dict(items)))
    return lambda design: by_items(tuple(design.items()))


def _independent_groups(reach: Mapping[str, Tensor]) -> list[list[str]]:
    """Variables that change different arguments, so that one finite difference serves them all."""
    groups: list[tuple[list[str], set[int]]] = []
    for name, marks in reach.items():
        own = set(marks.nonzero()[:, 0].tolist())
        group = next((group for group in groups if own.isdisjoint(group[1])), None)
        if group is None:
            groups.append(group := ([], set()))
        group[0].append(name)
        group[1].update(own)
    return [names for names, _ in groups]
