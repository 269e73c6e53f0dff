"""Kriging of an output that some runs, or all, give only within bounds."""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from botorch.exceptions import InputDataError
from torch import Tensor

from tvbo.models.correlation import Correlation
from tvbo.models.gaussian import Conditioned, GaussianModel, Standardized, checked_data
from tvbo.models.kernels import KERNELS, Kernel
from tvbo.models.process import GaussianProcess
from tvbo.models.propagation import Sites, left_by_clipping, noise_explaining, propagate
from tvbo.tensors import View, tensor

# Kernels and length scales, from a plane with a trace of curvature to a surface with corners.
_PRIORS = [("gaussian", length) for length in (60, 25, 10, 4)] + [("matern52", 8), ("matern32", 4)]
_BROADER = 1.15  # also allows for the prior having been chosen on the same runs
_TAIL = 2.7  # standard deviations: the Gaussian is no surer than this even amid runs of one sign
_ANCHOR_WIDTH = 0.01  # relative: as good as exact, and wide enough for the moments of an interval


class IntervalKriging(GaussianModel):
    """A smooth output of which each run gives only an interval: its sign, or its rounded value.

    The posterior is by expectation propagation, under the prior with the highest evidence.
    Signs alone leave the output's scale open, so it is then fixed at one run deep in the positive
    region, which gets the value `unit`.

    Args:
        X: Training inputs, `n × d`.
        lower: The n lower ends, which may be −∞.
        upper: The n upper ends, which may be ∞. If no run has two finite ends, all are signs.
        views: As for `KrigingEnsemble`.
        unit: The scale of an output of which only signs are known.

    Example:
        >>> X = torch.linspace(0, 1, 20, dtype=torch.float64)[:, None]
        >>> model = IntervalKriging.of_signs(X, X < 0.7).fit()
        >>> (model.posterior(torch.tensor([[0.6], [0.8]]).double()).mean > 0).tolist()
        [[True], [False]]
    """

    def __init__(
        self, X: Any, lower: Any, upper: Any, *, views: Sequence[View] = (), unit: float = 1.0
    ) -> None:
        super().__init__()
        ends = [torch.as_tensor(end, dtype=torch.float64).flatten() for end in (lower, upper)]
        if ends[0].shape != ends[1].shape or not (ends[0] < ends[1]).all():
            raise InputDataError("Each run needs a lower end, and an upper end above it.")
        middles = (ends[0] / 2 + ends[1] / 2).nan_to_num(0.0, unit, -unit)
        # An interval that is open on one side stands for its end, unless it is a sign.
        end = ends[0].nan_to_num(neginf=0) + ends[1].nan_to_num(posinf=0)
        is_open = (ends[1] - ends[0]).isinf()
        if is_open.all() and end.any():
            raise InputDataError("If no run has two ends, each must end at zero, as a sign does.")
        middles = torch.where(is_open & (end != 0), end, middles)
        X, self.train_targets = checked_data(X, middles)
        self.train_inputs, self._views = (X,), list(views) or [Standardized(X)]
        self._ends, self._unit = torch.stack(ends).to(X), unit
        widths = self._ends.diff(dim=0)
        self._step = float(widths.min())  # infinite for signs
        # A lone run of one sign does not tell where the surface is, so the tails must stay.
        rarer = min(int((middles > 0).sum()), int((middles <= 0).sum()))
        self._is_cut_off = math.isinf(self._step) and rarer > 1
        self._anchor, self._scale = 0, 1.0
        self._sites: Sites | None = None

    @classmethod
    def of_signs(cls, X: Any, positive: Any, **options: Any) -> Self:
        """The model of pass/fail runs, where `positive` tells which passed."""
        positive = torch.as_tensor(positive, dtype=torch.bool)
        lower, upper = torch.where(positive, 0, -math.inf), torch.where(positive, math.inf, 0)
        return cls(X, lower, upper, **options)

    @torch.no_grad()
    def fit(self, start: "IntervalKriging | None" = None) -> Self:
        """Choose the prior. `start` is a model of the first of the same runs, to go on from."""
        X, (lower, upper) = self.train_inputs[0], self._ends.clone()
        known = 0 if start is None else len(start.train_targets)
        warm = start is not None and torch.equal(start.train_targets, self.train_targets[:known])
        views = torch.stack([view(X) for view in self._views])
        if math.isinf(self._step):
            earlier = (start._anchor, start._scale) if start and warm else None  # noqa: SLF001
            self._anchor, self._scale = earlier or self._anchored(views[0])
            value = self.train_targets[self._anchor]
            lower[self._anchor] = value - _ANCHOR_WIDTH * self._unit
            upper[self._anchor] = value + _ANCHOR_WIDTH * self._unit
        else:
            value = self.train_targets.mean()
            self._scale = max(float(self.train_targets.std().nan_to_num()), self._step) / 2
        # Each prior has slopes of the same size, so a longer length scale means less curvature.
        priors = [(view, *prior) for view in range(len(views)) for prior in _PRIORS]
        lengths = tensor([length for *_, length in priors], X.device)[:, None]
        variances = (self._scale * lengths) ** 2 / views.shape[2]
        Z = views[[view for view, *_ in priors]]
        K = _correlation(priors, X.device)(Z, Z) * variances[..., None]
        earlier_sites = start._sites if start and warm else None  # noqa: SLF001
        self._sites = sites = propagate(value, K, lower, upper, earlier_sites)
        # The output's level is free, so a prior is not charged for a large variance.
        best = int((sites.log_evidence + lengths[:, 0].log()).nan_to_num(-math.inf).argmax())
        self._view, rows = self._views[priors[best][0]], slice(best, best + 1)
        self._process = GaussianProcess(
            Z[rows],
            sites.mean[rows],
            _correlation(priors[rows], X.device),
            value,
            variances[rows],
            sites.variance[rows] / variances[rows],
        )
        return self

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._gaussian_moments(X)
        return mean, variance * self._correction(mean, variance).square()

    def posterior_covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        covariance = self._fitted().joint(*(self._view(X).unsqueeze(-3) for X in (X1, X2)))[2]
        left, right = (self._correction(*self._gaussian_moments(X))[..., None] for X in (X1, X2))
        return covariance.squeeze(-3) * left * right.mT

    def observation_variance(self, X: Tensor) -> Tensor:
        mean, variance = self.moments(X)
        by_rounding = variance / (variance + self._step**2 / 12)
        return noise_explaining(
            variance, _explained_by_side(mean / variance.sqrt()).maximum(by_rounding)
        )

    def _predict(self, X: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        mean, variance = self._fitted().predict(self._view(X)[None], with_variance)
        if with_variance:
            variance = variance * self._correction(mean, variance).square()
        return mean[0], variance[0]

    def _gaussian_moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self._fitted().moments(self._view(X).unsqueeze(-3))
        return mean.squeeze(-2), variance.squeeze(-2)

    def _correction(self, mean: Tensor, variance: Tensor) -> Tensor:
        """A factor on the standard deviation. Signs cut the posterior off, so it is broader than
        its Gaussian near the middle, and has far less in the tail that crosses zero."""
        if not self._is_cut_off:
            return torch.full_like(mean, _BROADER)
        thinning = (mean.square() / variance / _TAIL**2).clamp(max=2) ** 4
        return 1 / (1 / _BROADER + thinning)

    def _fitted(self) -> GaussianProcess:
        return (self.fit() if self._sites is None else self)._process  # noqa: SLF001

    def _anchored(self, Z: Tensor) -> tuple[int, float]:
        """The run whose value is fixed, and the slope that takes that value to zero in time."""
        positive = self.train_targets > 0
        own = positive if positive.any() else ~positive
        # Where no run has the other sign, the surface lies beyond the range of the inputs.
        depth = torch.cdist(Z, Z).masked_fill(own, 8.0).amin(1).clamp(min=0.1)
        # Most of the probability is near the centre, so the sign must be surest there.
        anchor = int((depth - Z.norm(dim=1)).masked_fill(~own, -math.inf).argmax())
        return anchor, 1.5 * self._unit / float(depth[anchor])


class CensoredKriging(Conditioned):
    """A model of the exact runs, given also that others lie at or beyond a floor or a ceiling.

    Its posterior is of the output before it was clipped, which goes on smoothly past both.

    Args:
        model: One of tvbo's models, of the runs between the floor and the ceiling.
        X: The `n × d` inputs of the runs that were clipped.
        at_floor: For each, whether it was at the floor, or else at the ceiling.
        floor: On the scale of the model's posterior.
        ceiling: Likewise.
    """

    def __init__(
        self,
        model: GaussianModel,
        X: Tensor,
        at_floor: Tensor,
        floor: float = -math.inf,
        ceiling: float = math.inf,
    ) -> None:
        lower = torch.full_like(X[:, 0], ceiling).masked_fill(at_floor, -math.inf)
        upper = torch.full_like(X[:, 0], math.inf).masked_fill(at_floor, floor)
        with torch.no_grad():
            mean, variance = model.moments(X)
            K = model.posterior_covariance(X, X)
            K.diagonal().copy_(variance + model.observation_variance(X))
            sites = propagate(mean, K, lower, upper)
        self._floor, self._ceiling = floor, ceiling
        super().__init__(model, X, sites.mean, sites.variance)

    def observation_variance(self, X: Tensor) -> Tensor:
        mean, variance = self.moments(X)
        gaps = torch.stack([mean - self._floor, self._ceiling - mean])
        left = left_by_clipping(gaps / variance.sqrt()).sum(0)
        return noise_explaining(variance, 1 - left) + self.model.observation_variance(X)


def _correlation(priors: Sequence[tuple[int, str, int]], device: torch.device) -> Correlation:
    scales = tensor([[[KERNELS[name] ** 0.5 / length]] for _, name, length in priors], device)
    return Correlation(Kernel([name for _, name, _ in priors], device), scales)


def _explained_by_side(z: Tensor) -> Tensor:
    """The share of a standard normal's variance that is explained by its side of z."""
    sides = torch.special.log_ndtr(z) + torch.special.log_ndtr(-z)
    return (-z.square() - sides).exp() / (2 * math.pi)
