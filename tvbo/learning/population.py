"""AK-MCS's fixed Monte Carlo population, classified by a surrogate."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from tvbo.estimators.sampler import Sampler
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.learning.surrogates import Fitted
from tvbo.learning.task import Task
from tvbo.models.predictor import ModelPredictor
from tvbo.problem.latent import LatentSpace
from tvbo.tensors import RandomStream, normal_cdf

_BLOCK = 2**14
_SHORTLIST = 4096


@dataclass(frozen=True)
class Classification:
    """The population's size and failures, and its members that are most in doubt."""

    size: int
    failures: int
    points: Tensor
    modes: Tensor  # the mode that decides each of them
    index: Tensor  # and its U, on `fitted`
    fitted: Fitted

    def only(self, rows: Tensor) -> "Classification":
        points, modes, index = self.points[rows], self.modes[rows], self.index[rows]
        return replace(self, points=points, modes=modes, index=index)

    def indices(self, fitted: Fitted) -> Tensor:
        """U at each of the points, on this or a later surrogate."""
        if fitted is self.fitted:
            return self.index
        u = self.points.new_empty(len(self.points))
        for mode, predictor in enumerate(fitted.predictors.values()):
            if (self.modes == mode).any():
                mean, std = predictor.predict(self.points[self.modes == mode])
                u[self.modes == mode] = mean.abs() / std
        return u

    def progress(self, fitted: Fitted) -> Mapping[str, float]:
        pf, doubt = self.failures / self.size, normal_cdf(-self.indices(fitted)).sum() / self.size
        spread = math.hypot(float(doubt), 1.96 * math.sqrt(pf * (1 - pf) / self.size))
        return {"pf": pf, "lower": max(0.0, pf - spread), "upper": min(1.0, pf + spread)}


class GrowingPopulation:
    """The same samples at every step. They are drawn again from the seed, not kept in memory."""

    def __init__(self, task: Task, latent: LatentSpace, max_cov: float, size: int = _BLOCK) -> None:
        self._task, self._latent, self._max_cov = task, latent, max_cov
        self._largest = 2**23 if latent.instants == 1 else 2**18
        self.size = size

    def classify(self, fitted: Fitted) -> Classification:
        task, failures = self._task, 0
        pilot = Sampler(self._latent, task.stream)
        limit_state = fitted.limit_state(pilot, task.design, [None])
        assert isinstance(limit_state, SurrogateMargins)
        sampler = Sampler(self._latent, RandomStream([task.seed, 2, 2], task.device))
        kept: list[Tensor] = []
        for start in range(0, self.size, _BLOCK):
            population = sampler.population(limit_state.predictive, _BLOCK)
            log_p = population.log_p[: self.size - start, 0]
            failures += int((log_p > math.log(0.5)).sum())
            doubt = torch.minimum(log_p, (-log_p.expm1()).clamp(min=1e-300).log())
            doubt, rows = doubt.topk(min(_SHORTLIST, len(doubt)))
            block = [doubt, limit_state.predictive.points(population.draw[rows])]
            kept = [torch.cat(pair) for pair in zip(kept, block, strict=True)] if kept else block
            rows = kept[0].topk(_SHORTLIST).indices
            kept = [part[rows] for part in kept]
        weakest = limit_state.predictive.weakest(kept[1], limit_state.predictive.index)
        points = kept[1][torch.arange(_SHORTLIST, device=task.device), weakest.column[:, 0]]
        modes, index = weakest.mode[:, 0], weakest.index[:, 0].abs()
        return Classification(self.size, failures, points, modes, index, fitted)

    def is_large_enough(self, classified: Classification) -> bool:
        return classified.failures * self._max_cov**2 >= 1 - classified.failures / classified.size

    def grow(self, classified: Classification, most: float = 8) -> bool:
        """Enlarge it as the estimate needs, by `most` times or less. False if it cannot grow."""
        if self.size >= self._largest:
            return False
        factor = min(most, 1.1 / self._max_cov**2 / max(classified.failures, 1))
        self.size = min(self._largest, math.ceil(self.size * factor))
        return True

    @property
    def too_rare(self) -> str:
        return f'failure is too rare for a population of {self.size:,} samples; use "auto"'


@torch.no_grad()
def scores(
    acquisition: AcquisitionFunction, predictor: ModelPredictor, points: Tensor, pending: Tensor
) -> Tensor:
    if len(pending):
        try:
            acquisition.set_X_pending(predictor.view(pending))
        except UnsupportedError as error:
            raise ValueError(
                f"{type(acquisition).__name__} takes no X_pending, so it needs batch=1."
            ) from error
    blocks = predictor.view(points)[:, None].split(2**14)
    return torch.cat([acquisition(block) for block in blocks]).to(points).nan_to_num(-torch.inf)


def greedy(count: int, task: Task, points: Tensor, score: Callable[[Tensor], Tensor]) -> list[int]:
    """The rows of `points` to run: each the best by `score(pending)`, given those before it."""
    allowed = task.observed.worth_running(points)
    chosen: list[int] = []
    while len(chosen) < count and allowed.any():
        values = score(torch.cat([task.observed.pending, points[chosen]]))
        rows = allowed.nonzero()[:, 0]
        chosen.append(int(rows[values[rows].argmax()]))
        allowed &= (points != points[chosen[-1]]).any(1)
    return chosen
