"""How the reliability index changes with each input's mean and standard deviation.

The failure indicator is blurred slightly, so that the probability has a derivative that the same
samples estimate. For a plane, the blur shrinks the derivative of β by a known factor.
"""

import math

import numpy as np
import torch
from torch import Tensor

from tvbo.estimators.surface import Surface, fast_processes, mixing_matrix, unmixing_matrix
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import LatentSpace
from tvbo.problem.marginals import Lognormal, Marginal
from tvbo.tensors import TINY, normal_cdf, tensor

_BLUR = 0.2  # in standard deviations of the scores
_STEP = 0.02  # of a score, for the slope of a marginal: a few knots of its table


def sensitivities(
    surface: Surface, scores: Tensor, instants: Tensor, margins: Tensor, log_weights: Tensor
) -> dict[str, dict[str, float]]:
    """From weighted samples: their scores and margins at the instants where they are weakest."""
    latent, design = surface.latent, surface.design
    gradients = surface.tangents(scores, instants)[1]
    slopes = gradients.norm(dim=1).clamp(min=TINY**0.5)
    distances, weights = margins / slopes / _BLUR, log_weights.exp()
    pf = float(weights @ normal_cdf(-distances))
    if not 0 < pf < 1:
        return {}
    beta = -float(torch.special.ndtri(tensor(pf, latent.device)))
    kernel = weights * ((beta**2 - distances.square()) / 2).exp() * math.hypot(1, _BLUR) / _BLUR
    effects = gradients @ unmixing_matrix(latent, design) * (kernel / slopes)[:, None]
    # The blur draws the samples towards the origin, so each is put back on the limit state.
    scores = scores - gradients * ((margins / slopes).clamp(-2, 2) / slopes)[:, None]
    own_scores, found = scores @ mixing_matrix(latent, design).T, {}
    for i, name in enumerate(latent.score_names):
        if (marginal := _plain_marginal(latent, name, design)) is not None:
            by_mean, by_std = (_moves(marginal, own_scores[:, i]) @ effects[:, i]).tolist()
            found[name] = {"mean": by_mean, "std": by_std}
    return found


def _plain_marginal(latent: LatentSpace, name: str, design: Design) -> Marginal | None:
    """The input's law, if it has one continuous law that acts at one instant."""
    inputs = latent.inputs
    others = {*inputs.parents, *inputs.amplitudes, *(n for c in inputs.copulas for n in c.names)}
    summed = name in latent.processes and name not in fast_processes(latent)
    if name in others or summed or inputs.typical[name].drifts:
        return None
    marginal = inputs.resolve(name, design).marginal(latent.device, latent.start)
    return marginal if marginal.is_continuous else None


def _moves(marginal: Marginal, z: Tensor) -> Tensor:
    """The changes of score that move a value as a unit change of the mean, or of the standard
    deviation, does. A lognormal law stays lognormal; any other is shifted or stretched."""
    if isinstance(marginal, Lognormal):
        spread = marginal.log_std
        mean, cov = marginal.median * math.exp(spread**2 / 2), math.expm1(spread**2) ** 0.5
        widening = (z - spread) * cov / (1 + cov**2) / spread  # of the logarithm, per unit of cov
        return torch.stack([1 - cov * widening, widening]) / (mean * spread)
    nodes = np.linspace(-8, 8, 321)
    weights = tensor(np.exp(-(nodes**2) / 2), z.device)
    values, weights = marginal.from_normal(tensor(nodes, z.device)), weights / weights.sum()
    average = weights @ values
    std = (weights @ (values - average).square()).sqrt()
    slope = (marginal.from_normal(z + _STEP) - marginal.from_normal(z)) / _STEP
    standard = (marginal.from_normal(z) - average) / std
    return torch.stack([torch.ones_like(z), standard]) / slope.clamp(min=1e-12 * std)
