"""Precise integration: draw populations until the sampling error is small enough."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from tvbo.estimators.integrand import Integrand, Population
from tvbo.estimators.sampler import NEGLIGIBLE, Sampler
from tvbo.estimators.surface import unmixing_matrix
from tvbo.tensors import TINY, rows_per_block

Z95 = 1.959964
_LEAST_SAMPLES = 2048  # with fewer, the standard error is itself too uncertain to stop on
_LARGEST_BATCH = 2**14  # so that the stopping rule is looked at before much is wasted
# Unmixing magnifies the sampling noise in the influences by the inverse of this standard deviation
# squared. It is that between two inputs with a correlation of 0.96.
_LEAST_STD = 0.2


@dataclass(frozen=True)
class Integrals:
    pf: Tensor  # by event
    std_error: Tensor
    influence: Tensor  # events × scores: how far failure moves each one's mean square
    samples: int


def integrate(
    sampler: Sampler,
    integrand: Integrand,
    precision: float | Tensor,
    max_samples: int,
    visit: Callable[[Population], None] | None = None,
) -> Integrals:
    """Stop when each event's standard error is under `precision` times its probability.

    `visit` sees each population as it goes by; none is kept.
    """
    latent = sampler.latent
    width = max(latent.dim, latent.instants // 4, 4 * len(integrand.events))
    batch = min(_LARGEST_BATCH, rows_per_block(width, latent.device, 2**20))
    zeros = torch.zeros(len(integrand.events), dtype=torch.float64, device=latent.device)
    total, squares, moments, weights, samples = zeros, zeros, zeros[:, None], zeros, 0
    # Correlated scores are mixed as a gradient is, so that an input with no effect is not moved.
    unmixing = None
    if latent.inputs.correlation:
        unmixing = unmixing_matrix(latent, integrand.design, _LEAST_STD)
    while samples < max_samples:
        count = min(batch, max_samples - samples)
        population = sampler.population(integrand, count)
        values = population.log_masses.exp() * count
        total, squares = total + values.sum(0), squares + values.square().sum(0)
        scores = population.scores if unmixing is None else population.scores @ unmixing
        moments = moments + (values[..., None] * scores.square()).sum(0)
        weights = weights + population.log_weights.exp().sum() * count
        samples += count
        if visit is not None:
            visit(population)
        pf = total / samples
        std_error = ((squares / samples - pf.square()).clamp(min=0) / samples).sqrt()
        settled = (std_error < precision * pf) | ((pf < NEGLIGIBLE) & (precision > 0))
        if samples >= _LEAST_SAMPLES and settled.all():
            break
        # The density is fitted again after 1, 2, 4, ... batches. Each is unbiased under its own.
        batches = samples // batch
        if not sampler.is_cold and latent.score_dim and batches & (batches - 1) == 0:
            sampler.learn(population)
    usual = 1 if unmixing is None else unmixing.square().sum(0)
    influence = (moments / total.clamp(min=TINY)[:, None] - usual).abs()
    # Above one half, most of the error comes from weights that do not sum to one.
    return Integrals(torch.where(pf > 0.5, total / weights, pf), std_error, influence, samples)
