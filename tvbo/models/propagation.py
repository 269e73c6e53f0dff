"""Expectation propagation (Minka, 2001): a Gaussian process given that its values lie in intervals.

site     the noisy observation that stands in for one interval
cavity   the Gaussian at a run, given the sites of all the other runs
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from tvbo.models.process import factorize_safely
from tvbo.tensors import TINY

_DAMPING = 0.6  # all sites move at once, and near neighbours would overshoot together
_COLD_SWEEPS, _WARM_SWEEPS = 25, 8
_LEAST_SHARE = 1e-7  # of the variance that a site takes or leaves, which keeps both above rounding


class Sites(NamedTuple):
    mean: Tensor
    variance: Tensor
    log_evidence: Tensor  # of all the intervals


def propagate(
    mean: Tensor, K: Tensor, lower: Tensor, upper: Tensor, start: Sites | None = None
) -> Sites:
    """The sites of n intervals, under each prior of a batch with `n × n` covariances K.

    `start` has the sites of the first few intervals under the same priors.
    """
    variance = K.diagonal(0, -2, -1) / _LEAST_SHARE**0.5
    centre = mean.expand_as(variance).clone()
    if start is not None:
        known = start.mean.shape[-1]
        centre[..., :known], variance[..., :known] = start.mean, start.variance
    for sweep in reversed(range(_COLD_SWEEPS if start is None else _WARM_SWEEPS)):
        # A cavity is a leave-one-out prediction, so one factorization gives them all.
        nugget, whitener, _ = factorize_safely(K, variance)
        white = (whitener * (centre - mean)[..., None, :]).sum(-1)
        spread = 1 / whitener.square().sum(-2)
        error = (white[..., None] * whitener).sum(-2) * spread
        cavity_mean, cavity_variance = centre - error, (spread - variance).clamp(min=nugget)
        std = cavity_variance.sqrt()
        log_mass, shift, share = truncated((lower - cavity_mean) / std, (upper - cavity_mean) / std)
        if not sweep:
            break
        share = share.clamp(_LEAST_SHARE, 1 - _LEAST_SHARE)
        old, new = (1 - _DAMPING) / variance, _DAMPING * share / (1 - share) / cavity_variance
        variance = 1 / (old + new)
        centre = (old * centre + new * (cavity_mean + std * shift / share)) * variance
    joint = whitener.diagonal(0, -2, -1).log() - white.square() / 2
    each = log_mass + (spread.log() + error.square() / spread) / 2
    return Sites(centre, variance, (joint + each).sum(-1))


def truncated(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """For a standard normal between a and b: the log probability, the mean and 1 − variance."""
    a, b = a.clamp(-1e4, 1e4 - 1), b.clamp(1 - 1e4, 1e4)
    mirrored = a + b > 0  # only the lower tail keeps its digits
    a, b = torch.where(mirrored, -b, a), torch.where(mirrored, -a, b)
    below_a, below_b = torch.special.log_ndtr(a), torch.special.log_ndtr(b)
    log_mass = below_b + (-(below_a - below_b).expm1()).clamp(min=1e-300).log()
    at_a, at_b = ((-z.square() / 2 - log_mass).exp() / math.sqrt(2 * math.pi) for z in (a, b))
    mean = at_a - at_b
    return log_mass, torch.where(mirrored, -mean, mean), mean.square() - a * at_a + b * at_b


def left_by_clipping(z: Tensor) -> Tensor:
    """The share of a standard normal's variance that is left, on average, by an observation that
    is clipped at z. A clipped one leaves the variance in its tail, and any other none."""
    log_mass, _, share = truncated(z, torch.full_like(z, math.inf))
    return log_mass.exp() * (1 - share).clamp(0, 1)


def noise_explaining(variance: Tensor, share: Tensor) -> Tensor:
    """The noise with which an observation would explain this share of the variance."""
    return (variance * (1 / share.clamp(1e-12, 1) - 1)).clamp(min=TINY)
