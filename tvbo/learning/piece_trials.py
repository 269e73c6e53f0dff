"""Decides whether a margin is smooth, or made of pieces: an envelope, or two regimes.

lead   how much better a `Piecewise` model predicts a run that is left out than the smooth model
       does: the mean difference in log density
"""

from collections.abc import Callable, Sequence

from torch import Tensor

from tvbo.models.ensemble import KrigingEnsemble
from tvbo.models.piecewise import Envelope, Piecewise, TwoRegimes
from tvbo.tensors import View

_DIMENSIONS = range(2, 31)  # in one a kink is cheap; in more the budget cannot fix several planes
_SPARE_RUNS = 12  # beyond the slopes of two planes, before the first search
_POOR = 0.08  # of the margin's scatter: a smooth model with smaller errors has met no kink
# Leads below which pieces are unpromising, above which they are used, and above which the smooth
# model is not even fitted. Pieces fitted to a smooth margin reach about 0.2 by chance.
_BEHIND, _AHEAD, _FAR_AHEAD = -0.3, 0.3, 0.5
_SOON, _LATER = 1.2, 1.5  # factors by which the runs grow between searches


class PieceTrials:
    """Calling it gives the best model of one output's growing runs."""

    def __init__(
        self, views: Sequence[View], smooth: Callable[[Tensor, Tensor], KrigingEnsemble]
    ) -> None:
        self._views, self._smooth = views, smooth
        self._latest: dict[type[Piecewise], Piecewise] = {}
        self._kind: type[Piecewise] = Envelope
        self._lead, self._search_at = 0.0, 0.0

    def __call__(self, X: Tensor, y: Tensor) -> KrigingEnsemble | Piecewise:
        runs, dim = X.shape
        search = dim in _DIMENSIONS and runs >= max(self._search_at, 2 * dim + _SPARE_RUNS)
        if self._lead > _FAR_AHEAD and not search:
            return self._fit(self._kind, X, y, search)
        ensemble = self._smooth(X, y)
        if self._lead <= 0 and not (search and _is_poor(ensemble)):
            return ensemble
        kinds = {self._kind, Envelope} if search else {self._kind}
        if search and ensemble.family.kernel != "gaussian":  # that kernel never suits a jump
            kinds.add(TwoRegimes)
        models = [self._fit(kind, X, y, search) for kind in (Envelope, TwoRegimes) if kind in kinds]
        # One piece is only a quadratic, which knows too little of its own errors.
        best = max(models, key=lambda model: (model.pieces > 1, model.leave_one_out))
        lead = (best.leave_one_out - ensemble.leave_one_out) / runs
        self._kind, self._lead = type(best), lead if best.pieces > 1 else min(lead, _BEHIND)
        if search:
            self._search_at = runs * (_SOON if self._lead > _BEHIND else _LATER)
        return best if self._lead > _AHEAD else ensemble

    def _fit(self, kind: type[Piecewise], X: Tensor, y: Tensor, search: bool) -> Piecewise:
        self._latest[kind] = kind(X, y, views=self._views).fit(self._latest.get(kind), search)
        return self._latest[kind]


def _is_poor(ensemble: KrigingEnsemble) -> bool:
    errors, _ = ensemble.members.left_out
    return bool(errors.std() > _POOR * ensemble.warp(ensemble.train_targets).std())
