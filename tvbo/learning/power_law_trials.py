"""Decides whether a margin is a difference of two power laws.

lead   how much better a `PowerLawKriging` predicts a run that is left out than the other model
       does: the mean difference in log density
"""

from collections.abc import Callable

from torch import Tensor

from tvbo.models.ensemble import KrigingEnsemble
from tvbo.models.piecewise import Piecewise
from tvbo.models.power_laws import PowerLawKriging

_DIMENSIONS = range(3, 41)  # fewer are cheap for any model
_SPARE_RUNS = 5  # beyond the powers of the two laws, before the first trial
# Leads above which the laws are fitted at every run, above which they are used, and above which
# the other model is not even fitted.
_PROMISING, _AHEAD, _FAR_AHEAD = 0.2, 0.5, 1.5
_GROWTH = 1.3  # whenever the runs have grown by this factor, both are fitted whatever the lead


class PowerLawTrials:
    """Calling it gives the best model of one output's growing runs."""

    def __init__(self, other: Callable[[Tensor, Tensor], KrigingEnsemble | Piecewise]) -> None:
        self._other = other
        self._latest: PowerLawKriging | None = None
        self._lead, self._others_score, self._trial_at = 0.0, 0.0, 0.0

    def __call__(self, X: Tensor, y: Tensor) -> KrigingEnsemble | Piecewise | PowerLawKriging:
        runs, dim = X.shape
        is_due = dim in _DIMENSIONS and runs >= max(self._trial_at, 2 * dim + _SPARE_RUNS)
        if not is_due and self._lead < _PROMISING:
            return self._other(X, y)
        start = self._latest if self._lead >= _PROMISING else None
        self._latest = laws = PowerLawKriging(X, y).fit(start)
        score = laws.leave_one_out / runs
        if not is_due and score - self._others_score > _FAR_AHEAD:
            return laws
        other = self._other(X, y)
        self._others_score = other.leave_one_out / runs
        self._lead = score - self._others_score
        if is_due:
            self._trial_at = _GROWTH * runs
        return laws if self._lead > _AHEAD else other
