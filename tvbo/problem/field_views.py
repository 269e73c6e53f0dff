"""Coordinates of a field in which the usual responses are nearly linear.

Parts in parallel add their values, and parts in series add their reciprocals. Neither sum is
linear in the terms of a field that is not normal, and it bends along every one of them. But it is
linear in the field, or in its reciprocal, projected onto the same modes.
"""

import math

import numpy as np
import torch
from torch import Tensor

from tvbo.problem.inputs.joint import CPU, Inputs
from tvbo.tensors import View, tensor

_RIDGE = 1e-6  # for a term that the sampled points hardly see
_SLIGHT = 0.01  # a skew below this changes no coordinate by more than the surrogate can tell


class Projection:
    """From a view of a field's terms to the same view of a power of the field."""

    def __init__(
        self, inputs: Inputs, name: str, power: int, first: int, device: torch.device
    ) -> None:
        """The terms begin at the view's column `first`."""
        expansion = inputs.given[name].distribution.expansion
        self.skew = _skew(inputs.marginals[name].from_normal(tensor([-2, 0, 2], CPU)), power)
        self._columns = slice(first, first + len(expansion.amplitudes))
        modes = expansion.sampled_modes() / expansion.amplitudes
        self._modes = tensor(modes.T, device)
        gram = modes.T @ modes
        gram += _RIDGE * gram[0, 0] * np.eye(len(gram))
        self._inverse = tensor(np.linalg.solve(gram, modes.T).T, device)

    def apply_(self, view: Tensor) -> None:
        if self.skew:
            scores = view[..., self._columns].clone() @ (self._modes * self.skew)
            view[..., self._columns] = scores.clamp(max=20).expm1() @ (self._inverse / self.skew)


def projected(view: View, projections: list[Projection], points: Tensor) -> Tensor:
    coordinates = view(points)
    for projection in projections:
        projection.apply_(coordinates)
    return coordinates


def _skew(quantiles: Tensor, power: int) -> float:
    """The a for which the power goes as exp(a · score). That is exact for a lognormal field."""
    if power < 0 and quantiles[0] * quantiles[2] <= 0:
        return 0.0
    below, above = (quantiles**power).diff().tolist()
    skew = math.log(above / below) / 2
    return skew if abs(skew) > _SLIGHT else 0.0
