"""AK-ECO's augmented space: the simulator's arguments, and the limit of each extreme."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvbo.learning.task import Request, Task
from tvbo.problem import Extreme, SpectralProblem
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.inputs.joint import Design, Inputs
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.tensors import TINY, tensor

_HALF_STEP = 0.01  # in normal scores, of the difference quotient that gives a density
_LOG_ZERO = -1e3


class Augmented:
    """Attributes:
    limits: The name of each extreme's limit, as a random input of `latent`.
    space: The arguments and those limits, with the state columns last.
    """

    def __init__(self, task: Task, problem: SpectralProblem) -> None:
        self.task, self.problem = task, problem
        self.durations = tensor(problem.durations, task.device)
        self.limits = {
            name: f"limit of {name}"
            for name, constraint in problem.constraints.items()
            if isinstance(constraint, Extreme)
        }
        given = problem.inputs | {k: problem.constraints[n].limit for n, k in self.limits.items()}
        table = {name: column.cpu().numpy() for name, column in task.latent.table.items()}
        inputs = Inputs(given, problem.correlation, problem.design, problem.copula)
        self.latent = LatentSpace(inputs, table, None, task.device)
        # State columns go last, where the criteria expect them.
        names = sorted([*problem.arguments, *self.limits.values()], key=lambda name: name in table)
        self.space = ArgumentSpace(names, self.latent, task.designs)
        self._low, self._high = self.space.low.cpu().numpy(), self.space.high.cpu().numpy()
        self._arguments = [names.index(name) for name in problem.arguments]

    def arguments(self, points: Tensor) -> Tensor:
        return points[..., self._arguments]

    def values(self, draw: Draw, design: Design) -> dict[str, Tensor]:
        """Every input, limit, design variable and state column, as `samples × states`."""
        shape = len(draw.u), self.latent.instants
        return {name: x.expand(shape) for name, x in self.latent.values(draw, design).items()}

    def request(self, point: Tensor) -> Request:
        """The simulator never sees the limits, so the run's note keeps them."""
        return Request(self.arguments(point), {"purpose": "refine", "augmented": point.tolist()})

    def extend(self, points: Tensor, notes: Sequence[Mapping[str, Any]]) -> Tensor:
        """Runs as augmented points. Limits that a run's note lacks are drawn over their range."""
        width = len(self.space.names)
        rows = [
            note["augmented"] if len(note.get("augmented", ())) == width else self._drawn(point)
            for point, note in zip(points.tolist(), notes, strict=True)
        ]
        return tensor(rows, points.device).view(-1, width)

    def states_of(self, points: Tensor) -> Tensor:
        """Which states are nearest to each point, `points × states`. Several are, where they
        differ only in columns that the simulator does not take."""
        distance = points.new_zeros(len(points), self.latent.instants)
        for name, column in self.latent.table.items():
            if name in self.space.names:
                offset = points[:, self.space.names.index(name), None] - column
                distance += (offset / column.abs().max().clamp(min=TINY)).square()
        return distance == distance.amin(1, keepdim=True)

    def log_density(self, names: Sequence[str], draw: Draw, design: Design) -> Tensor:
        """Of the random inputs among `names`, in their physical units, up to a constant."""
        log_density = draw.u.new_zeros(len(draw.u))
        for variable, z in zip(self.latent.variables, draw.u.T, strict=True):
            marginal = self.latent.stationary_marginal(variable, design)
            if marginal is not None and variable in names:
                width = marginal.from_normal(z + _HALF_STEP) - marginal.from_normal(z - _HALF_STEP)
                # Far out, where a bounded input stops moving, the quotient would be noise.
                log_density += torch.where(width > 0, -z.square() / 2 - width.log(), _LOG_ZERO)
        return log_density

    def _drawn(self, arguments: list[float]) -> list[float]:
        # Seeded by the run, so that it gets the same limits at every fit.
        shares = np.random.default_rng(zlib.crc32(repr(arguments).encode())).random(len(self._low))
        point = self._low + shares * (self._high - self._low)
        point[self._arguments] = arguments
        return point.tolist()
