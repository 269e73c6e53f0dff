"""A surrogate of the margins of a `Problem`, at one design."""

import math
from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from tvbo.estimators.integrand import Event, Population, sharp
from tvbo.estimators.limit_state import FEW_INSTANTS, Index, LimitState, System
from tvbo.estimators.response import MarginResponse, Response
from tvbo.estimators.sampler import Sampler
from tvbo.estimators.screen import Screen
from tvbo.estimators.surrogate import SurrogateLimitState
from tvbo.estimators.uncertainty import CrashRegion, SignUncertainty
from tvbo.models.predictor import ModelPredictor
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import TINY, RandomStream, normal_cdf

# The reference points' covariance is quadratic in their number. So a limit state gets many only
# if it has many dimensions, or has taken many runs to learn.
_PER_DIMENSION, _PER_RUN, _LEAST_REFERENCES, _MOST_REFERENCES = 64, 10, 128, 320
_PILOT_PATHS = 32  # and two more for each coefficient of the screen's regression
_MOST_RUNS_FOR_VARIANCE = 100  # past this it costs many times the mean: too much for screening


class SurrogateMargins(SurrogateLimitState):
    plug_in: LimitState
    predictive: LimitState

    def __init__(
        self,
        sampler: Sampler,
        space: ArgumentSpace,
        design: Design,
        events: Sequence[Event],
        system: System,
        predictors: Sequence[ModelPredictor],
        units: Tensor,
    ) -> None:
        """`units` holds a typical size of each mode's margin."""
        self.predictors, self._units = predictors, units
        self._screening = [predictor.screening for predictor in predictors]
        latent, uncertain = sampler.latent, _by_mode(partial(_index, predictors))
        self.predictive = LimitState(latent, space, design, events, system, uncertain)
        self.plug_in = LimitState(latent, space, design, events, system, _by_mode(self._mean))
        self.rough_index = _by_mode(lambda X, mode: self._screening[mode].mean(X) / units[mode])
        if latent.instants > FEW_INSTANTS:
            paths = _PILOT_PATHS + 2 * len(latent.variables)
            pilot = sampler.mixture.sample(latent, paths, sampler.stream)
            screen = Screen(self.predictive, pilot, _by_mode(self._pessimistic))
            self.predictive.shortlist = screen.with_uncertain(
                _by_mode(partial(_index, self._screening))
            )
            self.plug_in.shortlist = screen.ranked_by(self.rough_index)

    def uncertainty(
        self, population: Population, stream: RandomStream, crash_region: CrashRegion | None
    ) -> SignUncertainty:
        # The log probabilities give back the index, so only the references are predicted again.
        weights, failing = population.log_weights.exp()[:, None], population.log_p > math.log(0.5)
        wrong = torch.where(failing, -population.log_p.expm1(), population.log_p.exp())
        if crash_region is not None:
            wrong = wrong * ~crash_region(self.predictive.points(population.draw)).any(
                1, keepdim=True
            )
        pf, misclassified = (weights * failing).sum(0), (weights * wrong).sum(0)
        runs = max(predictor.runs for predictor in self.predictors)
        total = max(_PER_DIMENSION * self.predictive.space.dim, _PER_RUN * runs)
        events, total = len(pf), min(total, _MOST_REFERENCES)
        each = max(total // events, _LEAST_REFERENCES)
        picks = [
            stream.resample(column + TINY, each).unique(return_counts=True)
            for column in (weights * wrong).T
        ]
        rows, counts = (torch.cat(part) for part in zip(*picks, strict=True))
        event = torch.cat([torch.full_like(picks[e][0], e) for e in range(events)])
        points = self.predictive.points(population.draw[rows])
        weakest = self.predictive.weakest(points, self.predictive.index)
        own = torch.arange(len(rows), device=rows.device)
        index = weakest.index[own, event]
        mass = counts / each * misclassified[event] / normal_cdf(-index.abs()).clamp(min=TINY)
        return SignUncertainty(
            self.predictors,
            pf.clamp(max=1),
            points[own, weakest.column[own, event]],
            weakest.mode[own, event],
            event,
            index,
            mass,
            misclassified,
        )

    def response(self, population: Population, size: int, optimism: float) -> Response:
        return MarginResponse(
            self.predictive, self.predictors, self._units, population, size, optimism
        )

    def _relative(self, points: Tensor, mode: int) -> Tensor:
        return self.predictors[mode].mean(points) / self._units[mode]

    def _mean(self, points: Tensor, mode: int) -> Tensor:
        predictor = self.predictors[mode]
        if predictor.noise:
            return predictor.mean(points) / predictor.noise
        return sharp(self._relative(points, mode))

    def _pessimistic(self, points: Tensor, mode: int) -> Tensor:
        screening = self._screening[mode]
        if screening.runs > _MOST_RUNS_FOR_VARIANCE:
            return screening.mean(points) / self._units[mode]
        mean, std = screening.predict(points)
        return (mean - std) / self._units[mode]


def _index(predictors: Sequence[ModelPredictor], points: Tensor, mode: int) -> Tensor:
    mean, std = predictors[mode].predict(points)
    return (mean / std).clamp(-1e100, 1e100)


def _by_mode(one: Callable[[Tensor, int], Tensor]) -> Index:
    return lambda points, modes: torch.stack([one(points, mode) for mode in modes], -1)
