"""Values of a model's arguments, drawn outside any study."""

from typing import Any

import numpy as np
import torch

from tvbo.problem import Problem, SpectralProblem
from tvbo.problem.inputs.joint import CPU, Design
from tvbo.tensors import tensor

_TOLERANCE = 0.05  # it sets only the step of the grid in time


def sampled_arguments(
    problem: Problem | SpectralProblem, design: Design, count: int, spread: float
) -> list[dict[str, Any]]:
    """The arguments of some runs at the last instant. With no `spread`, they are the medians.

    The first runs are the same whatever the `count`, so that a longer table only adds runs.
    """
    latent, columns = problem.latent_space(CPU, _TOLERANCE), problem.columns
    u = spread * np.random.default_rng(0).standard_normal((count, latent.dim))
    rows = []
    for block in tensor(u, CPU).split(latent.block):
        last = torch.full((len(block), 1), latent.instants - 1, device=CPU)
        values = latent.values(latent.draw(block).at(last), design)
        points = torch.cat([values[name].expand(len(block), 1) for name in columns.names], 1)
        rows += [dict(zip(columns.names, point, strict=True)) for point in points.tolist()]
    return [columns.arguments(columns.possible(row)) for row in rows]
