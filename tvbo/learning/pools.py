"""Fits the least of many margins: a few get a model, and those that cannot govern are left out."""

from collections import Counter
from functools import cached_property

import torch
from torch import Tensor

from tvbo.learning.fitters import EnsembleFitter, SmoothFitter, VaryingColumns
from tvbo.learning.initial import wide_plan
from tvbo.learning.task import Task
from tvbo.models.ensemble import KrigingEnsemble
from tvbo.models.pooled import Followers, PooledKriging, are_verdicts, least_of, units_of
from tvbo.models.predictor import ModelPredictor
from tvbo.models.warping import Warp
from tvbo.tensors import RandomStream, rows_per_block

_MOST_LEADERS = 4  # each costs about as much as a study of one margin
_ALIKE = 0.98  # margins with this correlation over the runs need only one leader between them
_TENURE = 2.0  # a leader's runs count so many times, since a new one is fitted from scratch
_RECENT = 12  # runs, or half of all: the first ones lie far from failure
_FEW_ENTRIES = 64  # so many cost less to predict than to screen
_SCREEN_GROWTH = 1.1  # all entries are screened again whenever the runs have grown by this factor
_SCREEN_POINTS = 512  # spread over the inputs' ranges; as many again lie between the runs
_DOUBT = 2.0  # standard deviations: an entry is kept if it could govern with so large an error


class PoolFitter:
    """Fits a `PooledKriging` to growing runs, given as points and `runs × entries` margins."""

    def __init__(self, task: Task) -> None:
        self._task, self._view = task, VaryingColumns(task.space)
        self._of_verdicts = EnsembleFitter(task)
        self._leaders: dict[int, SmoothFitter] = {}  # only a smooth model has a kernel to lend
        self._screened: list[int] = []
        self._screened_at = 0

    def __call__(self, points: Tensor, Y: Tensor) -> ModelPredictor:
        if are_verdicts(Y):  # they have no kernel to share
            return self._of_verdicts(points, least_of(Y))
        units = units_of(Y)
        governing = (Y / units).argmin(1).tolist()
        self._leaders = {
            column: self._leaders.get(column) or SmoothFitter(self._task)
            for column in self._chosen_leaders(Y, governing)
        }
        X, columns = self._view(points), None
        models = {c: fitter(X, Y[:, c]) for c, fitter in self._leaders.items()}
        if Y.shape[1] > _FEW_ENTRIES:
            if len(Y) >= _SCREEN_GROWTH * self._screened_at:
                self._screened = self._could_govern(next(iter(models.values())), points, Y / units)
                self._screened_at = len(Y)
            columns = sorted({*self._screened, *governing, *models})
        return ModelPredictor(PooledKriging(Y, models, columns), self._view)

    def _chosen_leaders(self, Y: Tensor, governing: list[int]) -> list[int]:
        """The entries that govern most of the later runs, and differ from each other."""
        counts = Counter(governing[-max(_RECENT, len(governing) // 2) :])
        ranked = sorted(counts, key=lambda c: -counts[c] * (_TENURE if c in self._leaders else 1))
        alike = Y[:, ranked].T.corrcoef().view(len(ranked), -1) > _ALIKE
        chosen: list[int] = []
        for row in range(len(ranked)):
            if len(chosen) < _MOST_LEADERS and not alike[row, chosen].any():
                chosen.append(row)
        return [ranked[row] for row in chosen]

    @cached_property
    def _spread(self) -> Tensor:
        task = self._task
        return wide_plan(task, _SCREEN_POINTS, RandomStream([task.seed, 5], task.device))

    def _could_govern(self, leader: KrigingEnsemble, points: Tensor, Y: Tensor) -> list[int]:
        """The entries that are the least somewhere, as predicted or at their worst."""
        stream = RandomStream([self._task.seed, 5, len(Y)], Y.device)
        # The later runs lie near the limit state, so points between them do too.
        first, second = (
            points[-1 - stream.integers(len(Y) // 2 + 1, _SCREEN_POINTS)] for _ in range(2)
        )
        between = torch.lerp(first, second, stream.uniform(_SCREEN_POINTS, 1))
        X = self._view(torch.cat([self._spread, between]))
        errors = _DOUBT * leader.predict(X)[1].sqrt()[:, None]
        least = X.new_full((2 * len(X),), torch.inf)
        winners = torch.zeros_like(least, dtype=torch.long)
        block = rows_per_block(len(X), Y.device, 2**21)
        for start in range(0, Y.shape[1], block):
            followers = Followers(leader, Y[:, start : start + block], Warp())
            means = followers.means(X)
            at_worst = torch.addcmul(means, errors, followers.ratios, value=-1)
            values, columns = map(torch.cat, zip(means.min(1), at_worst.min(1), strict=True))
            winners, least = (
                torch.where(values < least, columns + start, winners),
                least.minimum(values),
            )
        return winners.unique().tolist()
