"""Simulators with scatter of their own, and their failure probabilities by quadrature."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

import tvbo

# The scatter of a response, with a mean of zero and a variance of one.
SHAPES: dict[str, Any] = {
    "normal": stats.norm(),
    "skewed": stats.gumbel_r(-np.euler_gamma * 6**0.5 / np.pi, 6**0.5 / np.pi),
    "bounded": stats.uniform(-(3**0.5), 12**0.5),
    "heavy": stats.t(4, scale=0.5**0.5),
}


@dataclass(frozen=True)
class Storm:
    """The largest response in a storm. Its scatter is a share `cov` of its mean.

    `spread` scales the scatter of the inputs, and `strength` is the mean resistance.
    """

    shape: str
    cov: float
    spread: float
    strength: float
    as_ratio: bool = False  # whether the margin is one less the utilization

    @property
    def inputs(self) -> dict[str, Any]:
        return {
            "resistance": tvbo.lognormal(self.strength, cov=0.1 * self.spread),
            "height": tvbo.gumbel(8, cov=0.15 * self.spread),
            "period": tvbo.lognormal(11, cov=0.12 * self.spread),
        }

    @property
    def problem(self) -> tvbo.Problem:
        return tvbo.Problem(self.margin, self.inputs | {"seed": tvbo.Seed()})

    def margin(self, resistance: float, height: float, period: float, seed: int) -> float:
        scatter = SHAPES[self.shape].ppf(np.random.default_rng(seed).random())
        response = _mean_response(height, period) * (1 + self.cov * scatter)
        return 1 - response / resistance if self.as_ratio else resistance - response

    @property
    def pf(self) -> float:
        z = np.linspace(-6, 6, 121)
        weights = stats.norm.pdf(z) * (z[1] - z[0])
        axes = [law.ppf(special.ndtr(z)) for law in self.inputs.values()]
        resistance, height, period = np.meshgrid(*axes, indexing="ij", sparse=True)
        needed = (resistance / _mean_response(height, period) - 1) / self.cov
        return float(SHAPES[self.shape].sf(needed) @ weights @ weights @ weights)


def _mean_response(height: Any, period: Any) -> Any:
    return (height / 8) ** 1.5 * (0.6 + 0.4 / (1 + ((period - 9) / 4) ** 2) / 0.8)
