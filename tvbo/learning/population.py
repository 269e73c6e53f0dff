"""AK-MCS's fixed Monte Carlo population, classified by a surrogate.

U           a sample's distance from the limit state, in standard deviations of the surrogate
sweep       a pass over the whole population
shortlist   the samples that a sweep keeps: the least sure, and those of the highest score
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tvbo.estimators.integration import Z95
from tvbo.estimators.sampler import Sampler
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.learning.surrogates import Fitted
from tvbo.learning.task import Task
from tvbo.problem.latent import LatentSpace
from tvbo.tensors import RandomStream, normal_cdf

BLOCK = 2**14  # samples that are classified at once
# The most samples and the most paths: a sweep of either takes seconds.
_MOST_SAMPLES, _MOST_PATHS = 2**23, 2**18
_MOST_GROWTH = 8.0  # an estimate from few failures is too rough to size a larger step on
_SPARE = 1.1  # growing a little further than needed saves growing twice

Score = Callable[[Tensor, Tensor], Tensor]  # points, and the mode that decides each → values


@dataclass(frozen=True)
class Classification:
    """What a sweep found: the population's size and failures, and its shortlist."""

    size: int
    failures: int
    unlisted_errors: float  # the expected number of wrong signs outside the shortlist
    points: Tensor
    modes: Tensor  # the mode that decides each of them
    index: Tensor  # and its U, on `fitted`
    fitted: Fitted

    def only(self, rows: Tensor) -> "Classification":
        points, modes, index = self.points[rows], self.modes[rows], self.index[rows]
        return replace(self, points=points, modes=modes, index=index)

    def on(self, fitted: Fitted) -> "Classification":
        """The same shortlist, with U on a later surrogate."""
        if fitted is self.fitted:
            return self
        u = self.points.new_empty(len(self.points))
        for mode, predictor in enumerate(fitted.predictors.values()):
            if (self.modes == mode).any():
                mean, std = predictor.predict(self.points[self.modes == mode])
                u[self.modes == mode] = mean.abs() / std
        return replace(self, index=u, fitted=fitted)

    @property
    def errors(self) -> float:
        """The expected number of samples whose sign is wrong."""
        return self.unlisted_errors + float(normal_cdf(-self.index).sum())

    @property
    def progress(self) -> Mapping[str, float]:
        pf = self.failures / self.size
        spread = math.hypot(self.errors / self.size, Z95 * math.sqrt(pf * (1 - pf) / self.size))
        return {"pf": pf, "lower": max(0.0, pf - spread), "upper": min(1.0, pf + spread)}


class GrowingPopulation:
    """The same samples at every step. They are drawn again from the seed, not kept in memory."""

    def __init__(
        self, task: Task, latent: LatentSpace, max_cov: float, size: int, shortlist: int
    ) -> None:
        self._task, self._latent, self._max_cov = task, latent, max_cov
        self._largest = _MOST_SAMPLES if latent.instants == 1 else _MOST_PATHS
        self.size, self._shortlist = size, shortlist

    def sweep(self, fitted: Fitted, score: Score | None = None) -> Classification:
        """Classify every sample. With a `score`, those that it ranks highest are listed too."""
        failures, errors = 0, 0.0
        kept: list[Tensor] = []
        for points, modes, index in self._blocks(fitted):
            failures += int((index <= 0).sum())
            errors += float(normal_cdf(-index.abs()).sum())
            ranks = [-index.abs()] if score is None else [-index.abs(), score(points, modes)]
            block = [points, modes, torch.stack(ranks, 1)]
            kept = [torch.cat(pair) for pair in zip(kept, block, strict=True)] if kept else block
            rows = kept[2].topk(min(self._shortlist, len(kept[2])), dim=0).indices.unique()
            kept = [part[rows] for part in kept]
        u = -kept[2][:, 0]
        unlisted = max(0.0, errors - float(normal_cdf(-u).sum()))
        return Classification(self.size, failures, unlisted, kept[0], kept[1], u, fitted)

    def is_large_enough(self, classified: Classification) -> bool:
        """Whether the estimate's coefficient of variation is at most `max_cov`."""
        return classified.failures * self._max_cov**2 >= 1 - classified.failures / classified.size

    def grow(self, classified: Classification, most: float = _MOST_GROWTH) -> bool:
        """Enlarge it as the estimate needs, by `most` times or less. False if it cannot grow."""
        if self.size >= self._largest:
            return False
        factor = min(most, _SPARE / self._max_cov**2 / max(classified.failures, 1))
        self.size = min(self._largest, math.ceil(self.size * factor))
        return True

    @property
    def too_rare(self) -> str:
        return f'failure is too rare for a population of {self.size:,} samples; use "auto"'

    def _blocks(self, fitted: Fitted) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Each sample where it is weakest: its point, the mode, and U with the margin's sign."""
        task, latent = self._task, self._latent
        margins = fitted.limit_state(Sampler(latent, task.stream), task.design, [None])
        assert isinstance(margins, SurrogateMargins)
        limit_state, count = margins.predictive, min(BLOCK, latent.block)
        # This key sets the population's stream apart from the others of the same seed.
        stream = RandomStream([task.seed, 2, 2], task.device)
        for start in range(0, self.size, count):
            draw = latent.draw(stream.normal(count, latent.dim)[: self.size - start])
            if limit_state.shortlist is not None:
                draw = draw.at(limit_state.shortlist(draw, latent.values(draw, task.design)))
            points = limit_state.points(draw)
            weakest = limit_state.weakest(points, limit_state.index)
            rows = torch.arange(len(points), device=task.device)
            yield points[rows, weakest.column[:, 0]], weakest.mode[:, 0], weakest.index[:, 0]
