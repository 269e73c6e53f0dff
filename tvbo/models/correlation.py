"""The prior correlation of a Gaussian process: a kernel, and the optional parts beside it.

Points are `... × n × d`. The parameters may have a batch dimension, with an entry per process.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from tvbo.models.kernels import Kernel


@dataclass(frozen=True)
class Harmonics:
    """A linear function of the inputs whose coefficients vary quickly in time, as a load made of
    random harmonics does. A kernel that is smooth enough for the rest cannot follow it."""

    time_column: int
    rate: Tensor  # 1 × 1: one over the coefficients' length scale in time
    deviations: Tensor  # 1 × d: of each input's coefficient; in the time column, of the constant

    def amplitudes(self, X: Tensor) -> Tensor:
        X = X.clone()
        X[..., self.time_column] = 1
        return X * self.deviations

    def squared_lags(self, X1: Tensor, X2: Tensor) -> Tensor:
        first, second = (X[..., self.time_column, None] * self.rate for X in (X1, X2))
        return (first - second.mT).square()

    def __call__(self, X1: Tensor, X2: Tensor) -> Tensor:
        in_time = (self.squared_lags(X1, X2) / -2).exp()
        return self.amplitudes(X1) @ self.amplitudes(X2).mT * in_time


@dataclass(frozen=True)
class Correlation:
    """The variances of its parts are relative to the kernel's."""

    kernel: Kernel
    scales: Tensor  # 1 × d: the root of the kernel's stretch, over each length scale
    trend: Tensor | None = None  # 1 × 2d: the standard deviations of linear and square terms
    ridges: Tensor | None = None  # d × k: oblique directions, scaled as the inputs are
    harmonics: Harmonics | None = None

    def scaled(self, X: Tensor) -> Tensor:
        """The coordinates in which the kernel measures distance."""
        scaled = X * self.scales
        return scaled if self.ridges is None else torch.cat([scaled, X @ self.ridges], -1)

    def terms(self, X: Tensor) -> Tensor:
        """The trend's terms at X, scaled so that their coefficients are standard normal."""
        assert self.trend is not None
        return torch.cat([X, X.square()], -1) * self.trend

    def by_feature(self, X: Tensor) -> tuple[Tensor, Tensor | None]:
        """The scaled points and the trend's terms, with a row per feature: many points are much
        faster that way. Two more rows, of norms and of ones, make squared distances one product."""
        rows = X.mT.contiguous()
        Z = rows * self.scales.mT
        Z = Z if self.ridges is None else torch.cat([Z, self.ridges.mT @ rows], -2)
        norms = Z.square().sum(-2, keepdim=True)
        terms = None if self.trend is None else torch.cat([rows, rows * rows], -2) * self.trend.mT
        return torch.cat([Z, norms, torch.ones_like(norms)], -2), terms

    def __call__(self, X1: Tensor, X2: Tensor) -> Tensor:
        first = self.scaled(X1)
        s = squared_distances(first, first if X2 is X1 else self.scaled(X2))
        K = self.kernel.value_and_slope(s)[0] if s.requires_grad else self.kernel.value_(s)
        return self.with_parts(K, X1, X2)

    def with_parts(self, K: Tensor, X1: Tensor, X2: Tensor) -> Tensor:
        """The kernel's values K, plus the trend and the harmonics."""
        if self.trend is not None:
            terms = self.terms(X1)
            K = K + terms @ (terms if X2 is X1 else self.terms(X2)).mT
        return K if self.harmonics is None else K + self.harmonics(X1, X2)


def squared_distances(A: Tensor, B: Tensor) -> Tensor:
    """Rounding can leave them just below zero, which the kernels allow for."""
    norms = A.square().sum(-1, keepdim=True)
    others = norms if B is A else B.square().sum(-1, keepdim=True)
    return (A @ (-2 * B).mT).add_(norms).add_(others.mT)
