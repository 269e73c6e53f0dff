"""Polynomial pieces of which each run shows only one, by expectation propagation.

Nobody says which piece a run has shown. If the pieces are `ordered` it is the least, so the run
also tells every other piece "at least this". Each piece is judged at a run without that run, so
that it cannot claim a run merely by fitting it.

Z, y      `fits × n × d` inputs that span about ±4, and `fits × n` outputs of about 1 at most
terms     a constant, the inputs, and the products of some `pairs` of them
site      the noisy observation that stands in for what one run tells one piece
cavity    a piece's Gaussian at a run, given all other sites
claim     the chance that a piece is the one that a run has shown

Each piece's coefficients are common ones plus its own. Tensors are `fits × pieces × ...`.
"""

import math
from dataclasses import dataclass, fields, replace
from typing import NamedTuple

import torch
from torch import Tensor

from tvbo.tensors import RandomStream

_DAMPING = 0.5  # all sites move at once, and would overshoot together
_SLOPES = 0.3  # the prior variance of the margin's linear part, over standard normal inputs
_LEAST_MISFIT, _MOST_MISFIT = 1e-10, 0.05  # variances
_LEAST_LEFT = 1e-5  # of a cavity's variance, by its site: less would lose the cavity to rounding
# With more misfit than this, pieces that start alike stay alike, and pass the kinks off as noise.
_TIGHT = 1e-4, 1e-2
_DECISIVE = 4  # a power of the odds. Unordered pieces need this push too, to grow apart
_ROUGH, _SLIGHT = 0.02, (1e-3, 1e-3)  # the first sites' variance, and the first curvatures
_FAR = 30.0  # standard deviations


@dataclass(frozen=True)
class Pieces:
    precision: Tensor  # of the sites, by run
    pull: Tensor  # their precision times their mean
    present: Tensor  # a column: fits of one batch may have different numbers of pieces
    own_slopes: Tensor  # the prior variance of a piece's own slope, by input
    relevance: Tensor  # each input's share of a piece's squared slope
    curvature: Tensor  # fits × 1 × 2: the prior variances of own and of common products
    # fits × 1 × 2: the variance of what a piece misses at y = 0, and its growth with y². A ratio
    # of demand to capacity is a plane where it is 1, but bends away from there.
    misfit: Tensor

    @staticmethod
    def around_random_runs(
        Z: Tensor, y: Tensor, counts: Tensor, stream: RandomStream, blur: float
    ) -> "Pieces":
        """A start from which each fit has so many pieces. `blur` is a squared distance, within
        which they share runs."""
        (fits, runs, dim), most = Z.shape, int(counts.max())
        present = (torch.arange(most, device=Z.device) < counts[:, None])[..., None]
        centres = Z.take_along_dim(stream.uniform(fits, runs, 1).argsort(1)[:, :most], 1)
        nearness = (torch.cdist(centres, Z).square() / -blur).masked_fill(~present, -math.inf)
        precision, even = nearness.softmax(1) / _ROUGH, Z.new_full((fits, most, dim), 1 / dim)
        curvature, misfit = (Z.new_tensor(x).expand(fits, 1, 2) for x in (_SLIGHT, _TIGHT))
        return Pieces(
            precision, precision * y[:, None], present, _SLOPES * even, even, curvature, misfit
        )

    def fit(self, row: int) -> "Pieces":
        """A batch of just that one."""
        return Pieces(*(getattr(self, field.name)[row : row + 1] for field in fields(self)))

    def continued(self, kept: Tensor, runs: int, spares: int) -> "Pieces":
        """The `kept` pieces for so many runs. A spare piece claims a run that no other can."""

        def sites(x: Tensor) -> Tensor:
            return torch.nn.functional.pad(x[:, kept], (0, runs - x.shape[2], 0, spares))

        def priors(x: Tensor) -> Tensor:
            return torch.cat([x[:, kept], *[x[:, kept].mean(1, keepdim=True)] * spares], 1)

        precision = sites(self.precision)
        return replace(
            self,
            precision=precision,
            pull=sites(self.pull),
            present=torch.ones_like(precision[..., :1], dtype=torch.bool),
            own_slopes=priors(self.own_slopes),
            relevance=priors(self.relevance),
        )

    def likeliest_pairs(self, most: int) -> Tensor:
        """`2 × pairs`: an input bends only those pieces that it tilts."""
        relevance = self.relevance.flatten(end_dim=1)
        pairs = torch.triu_indices(*[relevance.shape[1]] * 2, device=relevance.device)
        scores = relevance[:, pairs].prod(1).amax(0)
        return pairs[:, scores.topk(min(most, len(scores))).indices]


class Solution(NamedTuple):
    pieces: Pieces
    mean: Tensor  # of the coefficients
    covariance: Tensor
    claims: Tensor
    score: Tensor  # by fit: the sum of each run's log density, given the others


def terms(Z: Tensor, pairs: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(Z[..., :1]), Z, Z[..., pairs[0]] * Z[..., pairs[1]]], -1)


@torch.inference_mode()  # small fits are all overhead, and this spares some
def solve(
    pieces: Pieces,
    Z: Tensor,
    y: Tensor,
    pairs: Tensor,
    sweeps: int,
    ordered: bool,
    searching: bool = False,
) -> Solution:
    """Update the sites and the priors together, so many times. While `searching`, the pieces are
    forced to differ."""
    T, y = terms(Z, pairs), y[:, None]
    most = y.new_tensor(_TIGHT if searching else _MOST_MISFIT)
    power = _DECISIVE if searching and not ordered else 1
    growth = torch.stack([torch.ones_like(y), y.square()], -1)
    for _ in range(sweeps):
        posterior = _posterior(pieces, T, pairs)
        mean, variance = _cavities(pieces, posterior, T)
        total = variance + (growth * pieces.misfit[:, None]).sum(-1)
        std = total.sqrt()
        z = ((y - mean) / std).clamp(-_FAR, _FAR)
        log_above = torch.special.log_ndtr(-z) * (pieces.present & ordered)
        log_hazard = -z.square() / 2 - math.log(2 * math.pi) / 2 - log_above
        log_odds = (log_hazard - std.log()).masked_fill(~pieces.present, -math.inf)
        claims = (power * log_odds).softmax(1)
        hazard = log_hazard.exp() * (pieces.present & ordered)

        # The moments of a piece that either equals y or is hidden, in the cavity's deviations.
        first = torch.lerp(hazard, z, claims)
        second = torch.lerp(1 + z * hazard, z.square(), claims)
        explained = (1 - second + first.square()).clamp(0, 1) / total
        left = (1 - explained * variance).clamp(min=_LEAST_LEFT)
        precision, pull = explained / left, (explained * mean + first / std) / left

        weights = (claims / total)[..., None] * growth
        excess = (weights * z.square()[..., None]).sum((1, 2)) / weights.sum((1, 2))
        misfit = pieces.misfit * excess.nan_to_num(1.0).clamp(0.5, 2)[:, None]
        pieces = replace(
            _with_fitted_priors(pieces, posterior, claims),
            precision=pieces.precision.lerp(precision, _DAMPING),
            pull=pieces.pull.lerp(pull, _DAMPING),
            misfit=misfit.clamp(min=_LEAST_MISFIT).minimum(most),
        )
    score = (log_odds.logsumexp(1) + log_above.sum(1)).sum(1)
    score = score.nan_to_num(-math.inf)
    return Solution(pieces, posterior.mean, posterior.covariance, claims, score)


class _Part(NamedTuple):
    """The own or the common coefficients."""

    prior: Tensor
    mean: Tensor
    variance: Tensor


class _Posterior(NamedTuple):
    mean: Tensor
    covariance: Tensor
    own: _Part
    common: _Part


def _posterior(pieces: Pieces, T: Tensor, pairs: Tensor) -> _Posterior:
    """The pieces are independent given the common coefficients, so those are solved for first."""
    relevance, one = pieces.relevance, torch.ones_like(pieces.relevance[..., :1])
    shared = (relevance * pieces.present).sum(1, True) / pieces.present.sum(1, True)
    bends = [
        scale * x[..., pairs[0]] * x[..., pairs[1]]
        for scale, x in zip(pieces.curvature.split(1, 2), (relevance, shared), strict=True)
    ]
    own = torch.cat([one, pieces.own_slopes, bends[0]], 2)
    slopes = torch.full_like(shared, _SLOPES / shared.shape[2])
    common = torch.cat([10 * one[:, :1], slopes, bends[1]], 2)

    information = T[:, None].mT @ (pieces.precision[..., None] * T[:, None])
    pull = (pieces.pull @ T)[..., None]
    given_common = torch.linalg.inv_ex(information + (1 / own).diag_embed()).inverse
    follows = given_common / own[..., None, :]  # how a piece moves with the common coefficients
    precision = (information @ follows).sum(1, True) + (1 / common).diag_embed()
    common_covariance = torch.linalg.inv_ex(precision).inverse
    common_mean = common_covariance @ (follows.mT @ pull).sum(1, True)
    mean = (follows @ common_mean + given_common @ pull)[..., 0]
    cross = follows @ common_covariance
    covariance = given_common + cross @ follows.mT
    whole, between, of_common = (
        x.diagonal(0, 2, 3) for x in (covariance, cross, common_covariance)
    )
    return _Posterior(
        mean,
        covariance,
        _Part(own, mean - common_mean[..., 0], (whole - 2 * between + of_common).clamp(min=0)),
        _Part(common, common_mean[..., 0], of_common),
    )


def _cavities(pieces: Pieces, posterior: _Posterior, T: Tensor) -> tuple[Tensor, Tensor]:
    variance = ((T[:, None] @ posterior.covariance) * T[:, None]).sum(-1).clamp(min=1e-16)
    left = (1 - variance * pieces.precision).clamp(min=1e-8)
    return (posterior.mean @ T.mT - variance * pieces.pull) / left, variance / left


def _with_fitted_priors(pieces: Pieces, posterior: _Posterior, claims: Tensor) -> Pieces:
    """A step of EM for the slopes' variances, and one of MacKay's for the curvatures'."""
    dim = pieces.relevance.shape[2]
    linear, products = slice(1, dim + 1), slice(dim + 1, None)
    own = (posterior.own.mean.square() + posterior.own.variance)[..., linear]
    known = (claims.sum(2, True) / dim).clamp(max=1)
    pooled = (own * known).sum(1, True) / known.sum(1, True)
    pooled = pooled.lerp(pooled.mean(2, True), 0.2)  # the next piece may turn on any input
    slopes = (posterior.mean.square() + posterior.covariance.diagonal(0, 2, 3))[..., linear]
    factors = []
    for prior, mean, variance in (posterior.own, posterior.common):
        size, learnt = mean.square() / prior, (1 - variance / prior).clamp(0, 1)
        size, learnt = (
            (x * pieces.present[:, : x.shape[1]])[..., products] for x in (size, learnt)
        )
        factors.append((size.sum((1, 2)) + 1) / (learnt.sum((1, 2)) + 1))
    curvature = pieces.curvature * torch.stack(factors, 1).clamp(0.5, 2)[:, None]
    return replace(
        pieces,
        own_slopes=(own + pooled) / 2,
        relevance=slopes.abs() / slopes.abs().sum(2, True) + 0.02 / dim,
        curvature=curvature.clamp(1e-8, 1),
    )
