"""Fits a `HistoryNetwork` by Levenberg and Marquardt's method, and cross-validates it.

X, Y   each run's arguments and margins: `runs × instants × arguments`, and `runs × instants`
knee   the network's unit of margin. Errors count in full below it, and by their ratio beyond
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tvbo.models.history.network import HistoryNetwork, Roles, Rows
from tvbo.models.history.summaries import Damage, Oscillator, Summary
from tvbo.tensors import TINY, RandomStream

_KNEE = 0.5  # of the median margin
_ROWS, _LEAST_ROWS = 2400, 12  # instants that are fitted: in all, and from each run
_COLLAPSE = -2.0  # in knees: after a lower margin, the later ones mean little
# Errors are taken as Student's t, so that a few wild instants do not lead the fit. A run's instants
# are alike, so together they count as a few values only.
_FREEDOM, _RUN_WORTH = 4, 4.0
_COLD_STEPS, _WARM_STEPS, _TRIES = 30, 12, 8
_LEAST_GAIN = 0.005  # of the loss, for an undamped step to be followed by another
_FOLDS, _SHORT_STEP = 8, 1e-5
_RETRY_GROWTH = 2.0  # the kinds of summary are compared afresh when the runs have grown so much
_NEARLY_EXACT = 0.002  # an error, in knees, below which no other kind is tried
_THRESHOLD = 0.7  # the share of the loads that does no damage, in the kind that starts with one


@dataclass(frozen=True)
class _Prior:
    mean: Tensor
    precision: Tensor


@dataclass(frozen=True)
class HistoryFit:
    network: HistoryNetwork
    knee: float
    prior: _Prior
    parameters: Tensor
    folds: Tensor  # how the parameters change without each fold of the runs
    left_out: Tensor  # each run's margins, by the fold that has not seen it
    error: float  # the usual error of those, in knees
    compared_at: int = 0  # how many runs there were when this kind of summary was chosen

    def __call__(self, X: Tensor, fold: int | None = None) -> Tensor:
        """The margins, differentiably."""
        if fold is None:
            return self.knee * self.network(self.parameters, X)
        return self.knee * _to_first_order(self.network, self.parameters, self.folds[fold], X)


@torch.no_grad()
def fit_history(X: Tensor, Y: Tensor, roles: Roles, start: HistoryFit | None = None) -> HistoryFit:
    """The best of some kinds of summary. `start` is a fit of fewer of the same runs."""
    sizes, fits = Y.abs(), []
    knee = (
        start.knee if start else _KNEE * float(sizes.median().clamp(min=sizes.mean() / 1e3) + TINY)
    )
    runs = _Runs(X, Y / knee, knee)
    if start is not None:
        fits.append(runs.fitted(start.network, start.parameters, start.prior, _WARM_STEPS))
        if len(Y) < _RETRY_GROWTH * start.compared_at:
            return replace(fits[0], compared_at=start.compared_at)
    for summaries in _kinds(X, Y, roles):
        if any(fit.error < _NEARLY_EXACT for fit in fits):
            break
        network = HistoryNetwork(X, roles, summaries)
        parameters, mean, stds = network.start(X, runs.rows, runs.y)
        fits.append(runs.fitted(network, parameters, _Prior(mean, stds**-2), _COLD_STEPS))
    return replace(min(fits, key=lambda fit: fit.error), compared_at=len(Y))


def _kinds(X: Tensor, Y: Tensor, roles: Roles) -> Iterator[list[Summary]]:
    statics, changing = HistoryNetwork(X, roles).statics(X), roles.loads + roles.others
    yield [Damage(i, X, statics, changing, 0.0) for i in roles.loads]
    if roles.loads:
        waves: list[Summary] = [Oscillator(i, X[..., i], statics, Y) for i in roles.loads]
        sums: list[Summary] = [Damage(i, X, statics, changing, _THRESHOLD) for i in roles.loads]
        yield from (waves, sums, sums + waves)


class _Runs:
    """Attributes: the `rows` that are fitted, and the margins `y` there, in knees."""

    def __init__(self, X: Tensor, Y: Tensor, knee: float) -> None:
        self._X, self._Y, self._knee, self.rows = X, Y, knee, _rows(Y)
        self.y = Y[self.rows]
        self._weight = (_FREEDOM + 1) * _RUN_WORTH * len(Y) / len(self.y)

    def fitted(
        self, network: HistoryNetwork, start: Tensor, prior: _Prior, steps: int
    ) -> HistoryFit:
        parameters, damping = start, 1e-3
        for _ in range(steps):
            J, residuals, scale = self._linearized(network, parameters)
            curvature = J.T @ J + prior.precision.diag()
            gradient = J.T @ residuals + prior.precision * (prior.mean - parameters)
            before = self._loss(network, parameters, prior, scale)
            for _ in range(_TRIES):
                damped = curvature + damping * curvature.diagonal().diag()
                trial = parameters + torch.linalg.solve(damped, gradient)
                gain = 1 - self._loss(network, trial, prior, scale) / before
                damping = max(damping / 8, 1e-11) if gain > 0 else min(damping * 10, 1e6)
                if gain > 0:
                    parameters = trial
                    break
            if not gain > 0 or (gain < _LEAST_GAIN and damping < 1e-5):
                break
        return self._validated(network, parameters, prior)

    def _loss(
        self, network: HistoryNetwork, parameters: Tensor, prior: _Prior, scale: Tensor
    ) -> float:
        errors = self.y.asinh() - network(parameters, self._X, self.rows).asinh()
        misfit = self._weight * (errors / scale).square().log1p().sum()
        return float(misfit + (parameters - prior.mean).square() @ prior.precision) + TINY

    def _linearized(
        self, network: HistoryNetwork, parameters: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The Jacobian and the residuals of the reweighted least squares, and the errors' scale."""
        margins, J = network.jacobian(parameters, self._X, self.rows)
        errors = self.y.asinh() - margins.asinh()
        scale = (_FREEDOM - 1) * errors.abs().mean().clamp(min=1e-6)
        weights = (self._weight / (scale**2 + errors.square())).sqrt()
        return J * (weights * (1 + margins.square()).rsqrt())[:, None], weights * errors, scale

    def _validated(self, network: HistoryNetwork, parameters: Tensor, prior: _Prior) -> HistoryFit:
        """Each fold's fit is one Gauss-Newton step from the fit of all runs."""
        J, residuals, _ = self._linearized(network, parameters)
        curvature = J.T @ J + prior.precision.diag()
        curvature += 1e-11 * curvature.diagonal().diag()
        folds, left_out = parameters.new_zeros(_FOLDS, len(parameters)), torch.empty_like(self._Y)
        for fold in range(min(_FOLDS, len(self._Y))):
            own = self.rows[0] % _FOLDS == fold
            folds[fold] -= torch.linalg.solve(
                curvature - J[own].T @ J[own], J[own].T @ residuals[own]
            )
            X = self._X[fold::_FOLDS]
            left_out[fold::_FOLDS] = _to_first_order(network, parameters, folds[fold], X)
        # The mean of the roots is not led by one run that lies far from the others.
        error = float((left_out[self.rows].asinh() - self.y.asinh()).abs().sqrt().mean()) ** 2
        return HistoryFit(
            network, self._knee, prior, parameters, folds, self._knee * left_out, error
        )


def _to_first_order(
    network: HistoryNetwork, parameters: Tensor, change: Tensor, X: Tensor
) -> Tensor:
    """The margins after a Gauss-Newton step. Taken in full, it would leave the curved valley in
    which parameters make up for each other."""
    margins = network(parameters, X)
    return margins + (network(parameters + _SHORT_STEP * change, X) - margins) / _SHORT_STEP


def _rows(Y: Tensor) -> Rows:
    """Of each run, the instants nearest to failure and others at random."""
    count = min(Y.shape[1], max(_LEAST_ROWS, _ROWS // len(Y)))
    priority = RandomStream(0, Y.device).uniform(*Y.shape)
    priority.scatter_(1, Y.abs().topk(count // 3 + 1, largest=False).indices, 2.0)
    priority[(Y[:, :1] == Y).all(1) & (Y[:, 0] < 0) & (Y > 0).any()] = -1  # a crash, as a failure
    priority[Y.lt(_COLLAPSE).cumsum(1).cumsum(1) > 1] = -1
    values, instants = priority.topk(count)
    runs = torch.arange(len(Y), device=Y.device)[:, None].expand_as(instants)
    return runs[values >= 0], instants[values >= 0]
