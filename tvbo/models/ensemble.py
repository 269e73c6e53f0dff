"""The default surrogate: an average over kinds of Kriging model and over their length scales.

A single fitted model is too sure of itself, because it forgets that its kernel, its input space
and its length scales were guessed from the same few runs.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field

import torch
from torch import Tensor

from tvbo.models.fitting import Family, Fit, Prior, fit, fitting_rows
from tvbo.models.predictor import Predictor
from tvbo.models.process import GaussianProcess
from tvbo.models.warping import Warp, best_warp, log_jacobian
from tvbo.tensors import TINY, RandomStream, View

_WARP_ODDS = -4.0
_HOPELESS = 7.0  # a candidate this far behind in log evidence is refitted only now and then
_RECENT = 8


class Ensemble(Predictor):
    """Equally weighted processes, merged into one Gaussian with their mean and covariance.

    Predictions are of the warped output, whose sign is the margin's.
    """

    def __init__(self, members: Sequence[tuple[View, GaussianProcess]], widening: float) -> None:
        self.members, self.widening = list(members), widening
        lead = self.members[0][1]
        self.runs = len(lead.y)
        if lead.correlation.noise is not None:
            self.noise = float((lead.correlation.noise * lead.variance).sqrt())

    @property
    def screening(self) -> "Ensemble":
        return Ensemble(self.members[:1], self.widening)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        means, variances = self._each(points, with_variance=True)
        mean = means.mean(0)
        variance = (variances + (means - mean).square()).mean(0)
        std = variance.clamp_(min=TINY).sqrt_() * self.widening
        return mean.view(points.shape[:-1]), std.view(points.shape[:-1])

    def mean(self, points: Tensor) -> Tensor:
        return self._each(points, with_variance=False)[0].mean(0).view(points.shape[:-1])

    def covariance(self, points: Tensor) -> Tensor:
        means = self._each(points, with_variance=False)[0]
        spread = means - means.mean(0)
        total = spread.T @ spread
        for view, process in self.members:
            X = view(points)
            total += process.covariance(X, X)
        return total * (self.widening**2 / len(self.members))

    def _each(self, points: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        viewed = {
            view: view(points).flatten(end_dim=-2) for view in {view for view, _ in self.members}
        }
        pairs = [process.predict(viewed[view], with_variance) for view, process in self.members]
        return torch.stack([mean for mean, _ in pairs]), torch.stack([v for _, v in pairs])


@dataclass
class _Candidate:
    family: Family
    view: View
    prior: Prior
    warped: bool
    odds: float
    last: Fit | None = field(default=None, repr=False)
    lag: float = 0.0  # how far its evidence was behind the best, when it was last fitted
    fitted_on: int = 0

    def is_due(self, runs: int) -> bool:
        if self.family.ridges and runs < 1.2 * self.family.dim + 15:
            return False
        return self.lag < _HOPELESS or runs >= (1.15 + 0.1 * (self.lag > 30)) * self.fitted_on

    def fit(self, X: Tensor, y: Tensor, start: Tensor) -> Fit:
        # The further behind it is, the less a small gain matters. The next fit carries on.
        is_warm = self.last is not None and start is self.last.theta
        least_gain = 0.05 + min(self.lag / 3, 2.0) if is_warm else 0.2
        return fit(X, y, self.family, self.prior, start, least_gain)


def _families(dim: int, clock: int | None) -> dict[Family, float]:
    """Each family with its log prior odds: most simulators are not noisy."""
    families = {
        Family(kernel, dim, trend=True): 0.0 for kernel in ("matern52", "gaussian", "matern32")
    }
    families[Family("matern52", dim, trend=True, noisy=True)] = -2.0
    # Kinks and bends seldom follow the axes.
    if ridges := min(dim - 1, 3 if dim <= 30 else 1):
        for kernel in ("matern32", "gaussian"):
            families[Family(kernel, dim, trend=True, ridges=ridges)] = -2.0
    if clock is not None:
        for kernel in ("matern52", "gaussian"):
            families[Family(kernel, dim, trend=True, clock=clock)] = -1.0
    return families


class EnsembleFitter:
    """Fits ensembles to one output's growing data, each from where the last one ended."""

    def __init__(
        self,
        views: Sequence[View],
        dim: int,
        warps: bool,
        size: int,
        device: torch.device,
        clock: int | None = None,
    ) -> None:
        """`clock` is the column of a view that holds time, if one does."""
        self.size, self.device = size, device
        self._candidates = [
            _Candidate(family, view, Prior(family, device), warped, odds + _WARP_ODDS * warped)
            for warped in (False, True)[: 1 + warps]
            for family, odds in _families(dim, clock).items()
            for view in (views[:1] if family.ridges or family.noisy or family.harmonics else views)
        ]
        self._warp = Warp()
        self._restart_at = 0

    def __call__(self, points: Tensor, y: Tensor) -> Ensemble:
        rows = fitting_rows(y)
        unit = y.abs().max().clamp(min=TINY)
        ranked = self._refit(points, y / unit, rows)
        best = ranked[0]
        values = (self._warp if best.warped else Warp())(y / unit)[0] * unit
        rivals = [candidate for candidate in ranked if candidate.warped == best.warped]
        members = [
            (rival.view, GaussianProcess(rival.view(points), values, rival.family.correlation(t)))
            for rival, t in self._sample(rivals, self.size if len(y) <= 200 else 2)
        ]
        return Ensemble(members, _widening(members[0][1]))

    def _refit(self, points: Tensor, y: Tensor, rows: Tensor | slice) -> list[_Candidate]:
        """Update the candidates that stand a chance, and return them from the best down."""
        count, restart = len(y), len(y) >= self._restart_at
        if restart:
            self._restart_at = math.ceil(1.5 * count)
        due = [candidate for candidate in self._candidates if candidate.is_due(count)]
        evidence: list[float] = []
        warp_chosen = False
        for candidate in due:
            if candidate.warped and not warp_chosen:
                self._warp, warp_chosen = self._choose_warp(points[rows], y[rows]), True
            values, log_slopes = (self._warp if candidate.warped else Warp())(y)
            X = candidate.view(points[rows])
            starts = [] if candidate.last is None else [candidate.last.theta]
            # A ridge is easily lost, and a model that is far behind may just be stuck.
            stuck = candidate.family.ridges and candidate.lag >= _HOPELESS
            if not starts or stuck or (restart and count <= 100):
                starts.append(self._fresh_start(candidate, X, values[rows]))
            fits = [candidate.fit(X, values[rows], start) for start in starts]
            candidate.last = max(fits, key=lambda found: found.log_evidence)
            jacobian = float(log_jacobian(y[rows], log_slopes[rows])) if candidate.warped else 0.0
            evidence.append(candidate.last.log_evidence + jacobian + candidate.odds)
        for candidate, value in zip(due, evidence, strict=True):
            candidate.lag, candidate.fitted_on = max(evidence) - value, count
        return sorted(due, key=lambda candidate: candidate.lag)

    def _fresh_start(self, candidate: _Candidate, X: Tensor, y: Tensor) -> Tensor:
        family, theta = candidate.family, candidate.prior.mean.clone()
        guide = self._candidates[0]
        if guide.last is not None and (candidate.last is None or family.ridges):
            theta[: family.dim + 2] = guide.last.theta  # what is known already
        if family.noisy:
            # A model that interpolates noise has short length scales, which would hide it here.
            theta[: family.dim], theta[-1] = candidate.prior.mean[: family.dim], -2
        if family.ridges:
            process = GaussianProcess(X, y, guide.family.correlation(theta[: family.dim + 2]))
            directions = _steepest_directions(process, family.ridges)
            theta[-directions.numel() :] = 0.3 * directions.flatten() / family.ridge_unit
            theta[: family.dim] = theta[: family.dim].mean() + 1
        return candidate.prior.clamp(theta)

    def _choose_warp(self, points: Tensor, y: Tensor) -> Warp:
        fitted = [candidate for candidate in self._candidates if candidate.last is not None]
        guide = min(fitted, key=lambda candidate: (candidate.lag, not candidate.warped))
        assert guide.last is not None
        correlation = guide.family.correlation(guide.last.theta)
        return best_warp(y, GaussianProcess(guide.view(points), y, correlation))

    def _sample(self, ranked: Sequence[_Candidate], size: int) -> list[tuple[_Candidate, Tensor]]:
        """The best fit itself, then draws from the posterior of families and hyperparameters."""
        # Halving the log evidence keeps runners-up alive: none of the families is the truth.
        weights = [math.exp(-candidate.lag / 2) for candidate in ranked]
        stream = RandomStream(0, self.device)  # the same draws each time, for steady estimates
        normals = stream.normal(size, max(len(candidate.prior.mean) for candidate in ranked))
        members = []
        for slot in range(size):
            position, index = (slot + 0.5) / size * sum(weights), 0
            while slot and position > sum(weights[: index + 1]):
                index += 1
            candidate = ranked[index]
            assert candidate.last is not None
            theta = candidate.last.theta
            root, failed = torch.linalg.cholesky_ex(candidate.last.information, upper=True)
            if slot and not failed:
                normal = (-1) ** slot * normals[(slot + 1) // 2, : len(theta), None]
                step = torch.linalg.solve_triangular(root, normal, upper=True)[:, 0]
                theta = candidate.prior.clamp(theta + step)
            members.append((candidate, theta))
        return members


def _steepest_directions(process: GaussianProcess, count: int) -> Tensor:
    """The directions in which the mean changes most at the runs: its active subspace."""
    with torch.enable_grad():
        X = process.X.clone().requires_grad_()
        (slopes,) = torch.autograd.grad(process.moments(X)[0].sum(), X)
    slopes = slopes / slopes.norm(dim=1, keepdim=True).clamp(min=TINY)
    return torch.linalg.eigh(slopes.T @ slopes)[1][:, -count:].T


def _widening(process: GaussianProcess) -> float:
    """Widen the error bars if the latest runs fell further from their predictions than they say."""
    surprise = process.innovations[-_RECENT:].square().mean() / process.variance
    return max(1.0, float(surprise)) ** 0.5
