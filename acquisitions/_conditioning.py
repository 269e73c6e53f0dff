"""What is left to learn at a point once earlier points have been observed.

A GP's variance does not depend on the values observed, so no model has to be rebuilt. The words:

innovation  the part of an observation that those before it do not predict, scaled to variance 1
whitener    the lower triangular matrix that turns observations into their innovations
loading     the covariance of a point with an innovation; observing that innovation takes the
            square of the loading off the point's variance
novelty     1 for a new point, falling smoothly to 0 as it becomes a repeat of an earlier one
"""

from typing import NamedTuple

import torch
from torch import Tensor

from acquisitions._normal import std
from acquisitions._predictor import Predictor

# Novelty starts to fall where 1 − ρ² is below this, ρ being the correlation with an earlier point.
_NEAR_REPEAT = 1e-4


class Pending(NamedTuple):
    """The p points that are being evaluated."""

    X: Tensor  # p × d
    mean: Tensor  # p
    variance: Tensor  # p
    whitener: Tensor  # p × p

    def to(self, like: Tensor) -> "Pending":
        return Pending(*(field.to(like) for field in self))

    def loadings(self, covariance: Tensor) -> Tensor:
        """The `n × p` loadings of n points, from their covariance with the pending ones."""
        return covariance @ self.whitener.mT


class Batch(NamedTuple):
    """n batches of q points, each conditioned on the pending points and on those before it."""

    variance: Tensor  # n × q
    novelty: Tensor  # n × q
    on_pending: Tensor  # n × q × p, the loadings
    covariance: Tensor  # n × q × q, given the pending points only


def summarize_pending(predictor: Predictor, X: Tensor) -> Pending:
    """Do once all the work on `p × d` pending points that no candidate affects."""
    mean, variance = predictor.mean_and_variance(X)
    covariance = predictor.covariance_between(X, X)
    matrix = whitener(covariance, predictor.noisy_variance(X), torch.ones_like(variance))
    return Pending(X, mean, variance, matrix)


def condition(predictor: Predictor, X: Tensor, variance: Tensor, pending: Pending | None) -> Batch:
    """Condition `n × q × d` candidates, whose variances are `variance`, on the pending points."""
    n, q, _ = X.shape
    novelty = torch.ones_like(variance)
    on_pending = variance.new_zeros(*variance.shape, 0)
    covariance = variance.unsqueeze(-1)

    if q > 1:
        covariance = predictor.covariance_within(X)
        pairs = _novelty(X, X, covariance, variance, variance)
        not_earlier = torch.ones(q, q, dtype=torch.bool, device=X.device).triu()
        novelty = pairs.masked_fill(not_earlier, 1).amin(-1)

    if pending is not None:
        cross = predictor.covariance_between(X.flatten(0, 1), pending.X)
        on_pending = pending.loadings(cross).unflatten(-2, (n, q))
        covariance = covariance - on_pending @ on_pending.mT
        pairs = _novelty(
            X, pending.X, cross.unflatten(-2, (n, q)), variance, pending.variance.unsqueeze(-2)
        )
        novelty = torch.minimum(novelty, pairs.amin(-1))

    return Batch(variance - on_pending.square().sum(-1), novelty, on_pending, covariance)


def batch_whitener(predictor: Predictor, X: Tensor, batch: Batch) -> Tensor:
    """The `n × q × q` whitener of each batch, given the pending points."""
    noisy_variance = predictor.noisy_variance(X) - batch.on_pending.square().sum(-1)
    return whitener(batch.covariance, noisy_variance, batch.novelty)


def observe(predictor: Predictor, X: Tensor, pending: Pending | None) -> tuple[Batch, Tensor]:
    """`condition` and `batch_whitener` together, for acquisitions that look ahead."""
    if pending is not None or X.shape[-2] > 1:
        batch = condition(predictor, X, predictor.mean_and_variance(X)[1], pending)
        return batch, batch_whitener(predictor, X, batch)
    # A point on its own needs only the variance of its observation, which spares a prediction.
    variance = predictor.noisy_variance(X)
    scale = torch.where(variance > 0, 1 / std(variance), 0)
    return condition(predictor, X, variance, None), scale.unsqueeze(-1)


def whitener(covariance: Tensor, noisy_variance: Tensor, novelty: Tensor) -> Tensor:
    """The inverse Cholesky factor of `k × k` covariances with `noisy_variance` on the diagonal.

    It is built row by row, so that a redundant observation gets a row of zeros where a library
    factorization would fail, or would need a jitter in the units of the output.
    """
    identity = torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    rounding = 100 * torch.finfo(covariance.dtype).eps * noisy_variance.abs()
    rows = covariance[..., :0, :]
    for i, unit in enumerate(identity):
        loadings = rows @ covariance[..., i : i + 1]
        residual = noisy_variance[..., i] - loadings.square().sum((-2, -1))
        informative = residual > rounding[..., i]
        scale = informative * novelty[..., i] / std(torch.where(informative, residual, 1))
        row = (unit - loadings.mT @ rows) * scale[..., None, None]
        rows = torch.cat([rows, row], dim=-2)
    return rows


def _novelty(
    X1: Tensor, X2: Tensor, covariance: Tensor, variance1: Tensor, variance2: Tensor
) -> Tensor:
    """The novelty of each row of X1 against each row of X2.

    Conditioning alone does not rule a repeat out: noise leaves it some variance, and on the
    threshold U is 0 whatever the variance.
    """
    sigma1, sigma2 = std(variance1).unsqueeze(-1), std(variance2).unsqueeze(-2)
    known = (variance1 <= 0).unsqueeze(-1) | (variance2 <= 0).unsqueeze(-2)
    correlation = covariance.masked_fill(known, 0) / sigma1 / sigma2
    apart = ((1 - correlation.square()) / _NEAR_REPEAT).clamp(0, 1)
    # Rounding blurs the correlation where variances are small, so compare the inputs as well.
    same = (X1.unsqueeze(-2) == X2.unsqueeze(-3)).all(-1)
    return (apart * (2 - apart)).masked_fill(same, 0)
