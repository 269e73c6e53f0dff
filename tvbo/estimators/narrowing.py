"""A normal approximation of the posterior, along the latent directions that are measured.

It takes the place of the prior there, so that a precise or a surprising measurement costs no more
samples than a vague one. The weights correct for the approximation exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tvbo.tensors import RandomStream, effective_size

ByMeasurement = Callable[[Tensor], Tensor]  # latent vectors → `samples × measurements`

FEW_DIRECTIONS = 6  # in more, a few samples take all the weight, and their covariance collapses
_SAMPLES, _MOST_ROUNDS = 1024, 16  # of fitting the posterior; each round can narrow it threefold
_ENOUGH = 0.15  # the share of the samples that a round's weights must be worth
_WIDENING = 2.0  # of the posterior's variance, since its tails may be heavier than normal
_WIDE = 2.0  # the first round's standard deviation, which reaches what the prior hardly does
_PER_SLOPE = 4  # samples of a regression
_LARGEST_RESIDUAL = 1e9  # so that an infinite quantity leaves the regression finite


@dataclass(frozen=True)
class Narrowing:
    """A map of the latent space: coordinates x along `directions` become `mean + x @ matrix`."""

    directions: Tensor  # orthonormal rows
    mean: Tensor
    matrix: Tensor

    def __call__(self, v: Tensor) -> Tensor:
        x = v @ self.directions.T
        return v + (self.mean + x @ self.matrix - x) @ self.directions

    def log_ratio(self, v: Tensor) -> Tensor:
        """The prior's log density at the image of `v`, less the standard normal's at `v`."""
        x = v @ self.directions.T
        squares = x.square().sum(1) - (self.mean + x @ self.matrix).square().sum(1)
        return squares / 2 + self.matrix.slogdet().logabsdet


def by_cross_entropy(
    directions: Tensor, log_likelihoods: ByMeasurement, stream: RandomStream
) -> Narrowing:
    """For any likelihood in a few directions. It is raised to a power that grows to one."""
    identity = torch.eye(len(directions), dtype=torch.float64, device=stream.device)
    narrowing = Narrowing(directions, identity[0] * 0, identity * _WIDE)
    powers = torch.logspace(0, -12, 73, dtype=torch.float64, device=stream.device)
    for _ in range(_MOST_ROUNDS):
        v = stream.normal(_SAMPLES, directions.shape[1])
        u = narrowing(v)
        tempered = log_likelihoods(u).sum(1, keepdim=True) * powers
        tempered += narrowing.log_ratio(v)[:, None]
        sizes = effective_size(tempered)
        power = int((sizes >= min(_ENOUGH * _SAMPLES, float(sizes.max()) / 2)).int().argmax())
        weights, x = tempered[:, power].softmax(0), u @ directions.T
        mean = weights @ x
        covariance = ((x - mean).T * weights) @ (x - mean)
        narrowing = Narrowing(directions, mean, _root(covariance, _WIDENING))
        if power == 0:
            break
    return narrowing


def by_linearizing(directions: Tensor, residuals: ByMeasurement, stream: RandomStream) -> Narrowing:
    """For normal errors in any number of directions, by iterated statistical linearization.

    The residuals are regressed on samples of the last approximation, and Kalman's update gives the
    next. What the regression leaves unexplained counts as more error, which keeps that wide enough.
    """
    identity = torch.eye(len(directions), dtype=torch.float64, device=stream.device)
    narrowing = Narrowing(directions, identity[0] * 0, identity)
    count = max(_SAMPLES, _PER_SLOPE * len(directions))
    for attempt in range(_MOST_ROUNDS):
        v = stream.normal(count, directions.shape[1])
        u = narrowing(v)
        x, y = u @ directions.T, residuals(u).clamp(-_LARGEST_RESIDUAL, _LARGEST_RESIDUAL)
        log_weights = narrowing.log_ratio(v) - y.square().sum(1) / 2
        if attempt and effective_size(log_weights) >= _ENOUGH * count:
            break
        slopes = torch.linalg.lstsq(x - x.mean(0), y - y.mean(0)).solution
        rest = y - x @ slopes
        noise = torch.atleast_2d(rest.T.cov()) + torch.eye(y.shape[1], device=y.device).to(y)
        gain = slopes @ torch.linalg.pinv(slopes.T @ slopes + noise, hermitian=True)
        # Widening loses some of the samples in each narrowed direction, so many get less of it.
        widening = min(_WIDENING, 1 + _WIDENING / min(slopes.shape) ** 0.5)
        root = _root(identity - gain @ slopes.T, widening)
        narrowing = Narrowing(directions, -gain @ rest.mean(0), root)
    return narrowing


def _root(covariance: Tensor, widening: float) -> Tensor:
    """That of the widened covariance, which is nowhere wider than the prior's."""
    variances, axes = torch.linalg.eigh(covariance)
    return axes * (widening * variances).clamp(1e-12, 1).sqrt() @ axes.T
