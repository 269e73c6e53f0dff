"""The algebra of an exact Gaussian process, and its bulk prediction.

X, y       training inputs (n × d) and outputs (n)
K          their correlation: the prior's, and a nugget
whitener   the inverse of K's Cholesky factor
weights    K⁻¹ (y − mean)
variance   the process variance, which scales K

Each of these may have leading batch dimensions: for several processes, or for fantasies.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from tvbo.models.correlation import Correlation
from tvbo.tensors import rows_per_block

NUGGET = 1e-10  # enough for a Cholesky factor in double precision, and too little to smooth


class Factor(NamedTuple):
    nugget: Tensor
    whitener: Tensor
    failed: Tensor  # whether the matrix was not positive definite


def factorize(K: Tensor, noise: Tensor | None, nugget: Tensor | None = None) -> Factor:
    """Factorize K with the nugget and the noise on its diagonal. It reads nothing back."""
    if nugget is None:
        nugget = NUGGET * K.diagonal(0, -2, -1).detach().mean(-1, keepdim=True)
    identity = torch.eye(K.shape[-1], dtype=K.dtype, device=K.device)
    added = nugget if noise is None else nugget + noise
    cholesky, failed = torch.linalg.cholesky_ex(torch.addcmul(K, identity, added[..., None]))
    return Factor(nugget, torch.linalg.solve_triangular(cholesky, identity, upper=False), failed)


def factorize_safely(K: Tensor, noise: Tensor | None) -> Factor:
    """The same, with the smallest nugget that makes K positive definite."""
    factor = factorize(K, noise)
    for _ in range(6):  # the last nugget is a hundredth of the variance
        if not factor.failed.any():
            return factor
        factor = factorize(K, noise, factor.nugget * (1 + 99 * factor.failed.bool()[..., None]))
    raise torch.linalg.LinAlgError("The correlation matrix is not finite.")


class GaussianProcess:
    """A process conditioned on data. The mean and variance are estimated unless they are given.

    If `ordinary`, its variances include the error of the estimated mean, as in ordinary Kriging.
    """

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        correlation: Correlation,
        mean: Tensor | None = None,
        variance: Tensor | None = None,
        noise: Tensor | None = None,
        factor: Factor | None = None,
        ordinary: bool = False,
    ) -> None:
        self.X, self.y, self.correlation, self._ordinary = X, y, correlation, ordinary
        self.nugget, self.whitener, _ = factor or factorize_safely(correlation(X, X), noise)
        self.white_ones = self.whitener.sum(-1)
        self.mean_precision = self.white_ones.square().sum(-1, keepdim=True)
        if mean is None:
            # Measuring from the first value keeps the digits of an output with a large offset.
            white = (self.whitener * (y - y[..., :1])[..., None, :]).sum(-1)
            shift = (self.white_ones * white).sum(-1, keepdim=True) / self.mean_precision
            mean = y[..., :1] + shift
        self.mean = mean
        # Entry i is the error in predicting run i from the runs before it, in its own deviations.
        self.innovations = (self.whitener * (y - mean)[..., None, :]).sum(-1)
        self.weights = self.innovations[..., None, :] @ self.whitener  # a row
        if variance is None:
            variance = self.innovations.square().sum(-1, keepdim=True) / max(y.shape[-1] - 1, 1)
            variance = variance.clamp(min=torch.finfo(y.dtype).tiny ** 0.25)
        self.variance = variance

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance at `... × m × d` points, differentiably."""
        cross = self.correlation(self.X, X)
        mean = self.mean + (self.weights @ cross)[..., 0, :]
        white = self.whitener @ cross
        explained = white.square().sum(-2) - self._mean_error(white) ** 2
        terms = None if self.correlation.trend is None else self.correlation.terms(X).mT
        return mean, self._variance_left(X, terms, explained).expand(mean.shape)

    def joint(self, X1: Tensor, X2: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The means at two sets of points, and the covariance between the sets."""
        crosses = [self.correlation(self.X, X) for X in ([X1] if X2 is X1 else [X1, X2])]
        means = [self.mean + (self.weights @ cross)[..., 0, :] for cross in crosses]
        whites = [self.whitener @ cross for cross in crosses]
        left = self.correlation(X1, X2) - whites[0].mT @ whites[-1]
        if self._ordinary:
            first, second = (self._mean_error(white) for white in (whites[0], whites[-1]))
            left = left + first[..., :, None] * second[..., None, :]  # type: ignore[index]
        return means[0], means[-1], left * self.variance[..., None]

    @torch.no_grad()
    def predict(self, X: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        """As `moments`, at `processes × m × d` points, in blocks that fit the cache.

        Without `with_variance` the second tensor is the mean again.
        """
        correlation, (partner, weights, whitener, own_terms) = self.correlation, self._as_batch
        count, runs = partner.shape[:2]
        columns = min(X.shape[1], max(256, rows_per_block(count * runs, X.device, 2**17)))
        padded, terms = correlation.by_feature(X)
        # A fresh array for every block would cost as much as the arithmetic on it.
        cross, scratch = X.new_empty(2, count, runs, columns)
        means, explained = [], []
        for i, block in enumerate(padded.split(columns, 2)):
            part = slice(i * columns, (i + 1) * columns)
            if block.shape[2] < columns:
                cross, scratch = X.new_empty(2, count, runs, block.shape[2])
            correlation.kernel.value_(torch.bmm(partner, block, out=cross), scratch)
            if correlation.harmonics is not None:
                cross += correlation.harmonics(self.X, X[:, part])
            means.append(torch.bmm(weights, cross))
            if with_variance:
                if terms is not None:
                    cross.baddbmm_(own_terms, terms[..., part])
                error = self._mean_error(torch.bmm(whitener, cross, out=scratch))
                squares = scratch.square_().sum(1)
                explained.append(squares - error**2 if self._ordinary else squares)
        mean = torch.cat(means, 2)
        if terms is not None:
            mean.baddbmm_(weights @ own_terms, terms)
        mean = mean[:, 0] + self.mean
        if not with_variance:
            return mean, mean
        return mean, self._variance_left(X, terms, torch.cat(explained, 1))

    def left_out(self) -> tuple[Tensor, Tensor]:
        """The error at each run, were that run left out; and its variance."""
        precisions = self.whitener.square().sum(-2)
        return self.weights[..., 0, :] / precisions, self.variance / precisions

    def extended(self, X: Tensor, noise: Tensor) -> Factor | None:
        """The factor with these runs added, at a quadratic cost. None if it needs more nugget."""
        known = self.correlation(X, self.X) @ self.whitener.T
        corner = factorize(self.correlation(X, X) - known @ known.T, noise, self.nugget)
        if corner.failed:
            return None
        whitener = torch.block_diag(self.whitener, corner.whitener)
        whitener[len(self.X) :, : len(self.X)] = -corner.whitener @ known @ self.whitener
        return corner._replace(whitener=whitener)

    @cached_property
    def _as_batch(self) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """What `predict` needs of the runs, with a batch dimension even for one process."""
        Z = self.correlation.scaled(self.X)
        norms = Z.square().sum(-1, keepdim=True)
        partner = torch.cat([-2 * Z, torch.ones_like(norms), norms], -1)
        terms = None if self.correlation.trend is None else self.correlation.terms(self.X)
        parts = partner, self.weights, self.whitener, terms
        return parts if partner.dim() == 3 else tuple(x if x is None else x[None] for x in parts)  # type: ignore[return-value]

    def _mean_error(self, white: Tensor) -> Tensor | float:
        """The standard deviation that the estimated mean adds (Kroetz et al., equation 21b)."""
        if not self._ordinary:
            return 0.0
        return (1 - (self.white_ones[..., None, :] @ white)[..., 0, :]) / self.mean_precision.sqrt()

    def _variance_left(self, X: Tensor, terms: Tensor | None, explained: Tensor) -> Tensor:
        left = 1 - explained if terms is None else terms.square().sum(-2) + 1 - explained
        if self.correlation.harmonics is not None:
            left = left + self.correlation.harmonics.amplitudes(X).square().sum(-1)
        return left.clamp(min=1e-3 * NUGGET) * self.variance  # rounding can make it negative
