"""The algebra of an exact Gaussian process, and its bulk prediction.

X, y       training inputs (n × d) and outputs (n)
K          their correlation: the prior's, and a nugget
whitener   the inverse of K's Cholesky factor
weights    K⁻¹ (y − mean)
variance   the process variance, which scales K
"""

from functools import cached_property

import torch
from torch import Tensor

from tvbo.models.correlation import Correlation
from tvbo.models.kernels import KERNELS
from tvbo.tensors import rows_per_block

NUGGET = 1e-10


def _padded(A: Tensor) -> Tensor:
    """With `_padded_partner`, turns squared distances into a single matrix product."""
    norms = A.square().sum(-1, keepdim=True)
    return torch.cat([A, norms, torch.ones_like(norms)], -1)


def _padded_partner(B: Tensor) -> Tensor:
    norms = B.square().sum(-1, keepdim=True)
    return torch.cat([-2 * B, torch.ones_like(norms), norms], -1)


class GaussianProcess:
    """A process conditioned on data. The mean and variance are estimated unless they are given.

    Leading batch dimensions of X and y broadcast in `moments` and `covariance`.
    """

    def __init__(
        self,
        X: Tensor,
        y: Tensor,
        correlation: Correlation,
        mean: Tensor | None = None,
        variance: Tensor | None = None,
        noise: Tensor | None = None,
        earlier: "GaussianProcess | None" = None,
    ) -> None:
        """`earlier` is the same process on the first runs, whose factorization is then reused."""
        self.X, self.y, self.correlation = X, y, correlation
        if correlation.noise is not None:
            noise = correlation.noise
        extended = None if earlier is None else earlier._extended(X[len(earlier.X) :], noise)  # noqa: SLF001
        self.nugget: Tensor
        self.whitener: Tensor
        self.nugget, self.whitener = extended or _whitened(correlation(X, X), noise)
        self.white_ones = self.whitener.sum(-1)
        if mean is None:
            mean = self.white_ones @ (self.whitener @ y) / self.white_ones.square().sum()
        self.mean = mean
        # Entry i is the error in predicting run i from the runs before it, in its own deviations.
        self.innovations = (self.whitener @ (y - mean)[..., None])[..., 0]
        self.weights = (self.innovations[..., None, :] @ self.whitener)[..., 0, :]
        if variance is None:
            variance = self.innovations.square().sum() / max(len(y) - 1, 1)
            variance = variance.clamp(min=torch.finfo(y.dtype).tiny ** 0.25)
        self.variance = variance

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and variance at `... × m × d` points, differentiably."""
        cross = self.correlation(X, self.X)
        mean = self.mean + (cross @ self.weights[..., None])[..., 0]
        explained = (cross @ self.whitener.mT).square().sum(-1)
        return mean, self._variance_left(X, explained).expand(mean.shape)

    def covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        first = self.correlation(X1, self.X) @ self.whitener.mT
        second = first if X2 is X1 else self.correlation(X2, self.X) @ self.whitener.mT
        return (self.correlation(X1, X2) - first @ second.mT) * self.variance

    @torch.no_grad()
    def predict(
        self, X: Tensor, with_variance: bool = True, origin: Tensor | None = None
    ) -> tuple[Tensor, Tensor]:
        """The mean and variance at any number of points, `m × d`, in blocks that fit the cache.

        Without `with_variance` the second tensor is empty. `origin` is subtracted from X
        block by block, which spares a copy of it.
        """
        correlation = self.correlation
        mean, variance = self.y.new_empty(len(X)), self.y.new_empty(len(X) * with_variance)
        # A fresh array for every block would cost as much as the arithmetic on it.
        columns = min(len(X), max(256, rows_per_block(len(self.X), X.device, 2**17)))
        buffers = self.y.new_empty(2, len(self.X) * columns)
        rows = max(1, 8 * columns)
        for start in range(0, len(X), rows):
            part = slice(start, start + rows)
            points = X[part] if origin is None else X[part] - origin
            terms = None if correlation.trend is None else correlation.terms(points)
            padded = _padded(correlation.scaled(points))
            for first in range(0, len(points), columns):
                block = slice(first, first + columns)
                cross, scratch = self._cross(points[block], padded[block], buffers)
                torch.mv(cross.T, self.weights, out=mean[part][block])
                if with_variance:
                    if terms is not None:
                        cross.addmm_(self._terms, terms[block].T)
                    white = torch.mm(self.whitener, cross, out=scratch)
                    torch.sum(white.square_(), 0, out=variance[part][block])
            if terms is not None:
                mean[part].addmv_(terms, self._terms.T @ self.weights)
            if with_variance:
                variance[part] = self._variance_left(points, variance[part])
        return mean.add_(self.mean), variance

    def _extended(self, X: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor] | None:
        """The nugget and the whitener with these runs added, unless they need a larger nugget."""
        known = self.correlation(X, self.X) @ self.whitener.T
        left = self.correlation(X, X) - known @ known.T
        corner = _inverse_root(left, self.nugget if noise is None else self.nugget + noise)
        if corner is None:
            return None
        whitener = torch.block_diag(self.whitener, corner)
        whitener[len(self.X) :, : len(self.X)] = -corner @ known @ self.whitener
        return self.nugget, whitener

    @cached_property
    def _partner(self) -> Tensor:
        return _padded_partner(self.correlation.scaled(self.X))

    @cached_property
    def _terms(self) -> Tensor:
        return self.correlation.terms(self.X)

    def _cross(self, points: Tensor, padded: Tensor, buffers: Tensor) -> tuple[Tensor, Tensor]:
        """The runs' correlation with a block, but for the trend; and a spare array like it."""
        cross, scratch = buffers[:, : len(self.X) * len(points)].view(2, len(self.X), len(points))
        torch.mm(self._partner, padded.T, out=cross)
        KERNELS[self.correlation.kernel].value_(cross, scratch)
        if self.correlation.harmonics is not None:
            cross += self.correlation.harmonics(self.X, points)
        return cross, scratch

    def _variance_left(self, X: Tensor, explained: Tensor) -> Tensor:
        left = self.correlation.diagonal(X) - explained
        return left.clamp(min=1e-3 * NUGGET) * self.variance


def _whitened(K: Tensor, noise: Tensor | None) -> tuple[Tensor, Tensor]:
    """The smallest nugget that makes K positive definite, and the whitener with it."""
    nugget = NUGGET * K.diagonal(dim1=-2, dim2=-1).detach().mean()
    for _ in range(6):
        whitener = _inverse_root(K, nugget if noise is None else nugget + noise)
        if whitener is not None:
            return nugget, whitener
        nugget = nugget * 100
    raise torch.linalg.LinAlgError("The correlation matrix is not finite.")


def _inverse_root(K: Tensor, added: Tensor) -> Tensor | None:
    """The inverse of the Cholesky factor of K with `added` on its diagonal, if it has one."""
    identity = torch.eye(K.shape[-1], dtype=K.dtype, device=K.device)
    cholesky, failed = torch.linalg.cholesky_ex(torch.addcmul(K, identity, added[..., None]))
    return None if failed.any() else torch.linalg.solve_triangular(cholesky, identity, upper=False)
