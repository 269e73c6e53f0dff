"""The simulator's arguments as the inputs of a surrogate."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import LatentSpace
from tvbo.problem.marginals import REACH, Marginal
from tvbo.tensors import RandomStream, View

SPREAD = 4.0  # an argument's range spans this many standard deviations to either side


class ArgumentSpace:
    """The range of each argument over some designs and all instants, and fixed views of it.

    A point is a row of all the arguments, in physical units. A view keeps the arguments that
    vary, and maps each monotonically so that its range is about ±`SPREAD`.
    """

    def __init__(
        self, names: Sequence[str], latent: LatentSpace, designs: Sequence[Design]
    ) -> None:
        self.names = list(names)
        self.low, self.high = self._range(latent, designs)
        self._varies = self.high > self.low
        varying: list[int] = self._varies.nonzero()[:, 0].tolist()
        self.varying = varying or [0]  # a model needs an input
        self._marginals: dict[int, Marginal] = {}
        for column in varying:
            name = self.names[column]
            fixed = len(designs) == 1 or name not in latent.inputs.by_design
            if fixed and name in latent.inputs.random:
                marginal = latent.stationary_marginal(name, designs[0])
                if marginal is not None:
                    self._marginals[column] = marginal
        # Sizes and strengths tend to act by their ratios; a clock has no natural zero.
        self._logarithmic = [
            column
            for column in self.varying
            if self.low[column] > 0 and self.names[column] != "t" and column not in self._marginals
        ]

    @property
    def dim(self) -> int:
        return len(self.varying)

    @property
    def constants(self) -> dict[str, float]:
        """The arguments that do not vary, with their values."""
        values = enumerate(zip(self.names, self.low.tolist(), strict=True))
        return {name: value for column, (name, value) in values if column not in self.varying}

    def points(self, values: Mapping[str, Tensor]) -> Tensor:
        """Stack named values, each broadcastable to `samples × k`, to `samples × k × arguments`."""
        shape = np.broadcast_shapes(*{value.shape for value in values.values()})
        return torch.stack([values[name].expand(shape) for name in self.names], -1)

    def physical(self, points: Tensor) -> Tensor:
        return _stretch(points, self.low, self.high)[..., self.varying]

    def scores(self, points: Tensor) -> Tensor:
        """Normal scores where an argument has one distribution; else logarithms, if positive."""
        view = _stretch(points, self.low, self.high)
        for column, marginal in self._marginals.items():
            view[..., column] = marginal.to_normal(points[..., column])
        if self._logarithmic:
            logs = (x[..., self._logarithmic] for x in (points, self.low, self.high))
            view[..., self._logarithmic] = _stretch(*(x.clamp(min=1e-300).log() for x in logs))
        return view[..., self.varying].clamp(-4 * REACH, 4 * REACH)

    def unit_cube(self, points: Tensor) -> Tensor:
        return (self.scores(points) / (2 * REACH) + 0.5).clamp(0, 1)

    def views(self) -> list[View]:
        """The views that differ."""
        steps = torch.linspace(0, 1, 5, dtype=self.low.dtype, device=self.low.device)[:, None]
        line = torch.lerp(self.low, self.high, steps)
        bend = (self.scores(line).diff(n=2, dim=0)).abs().max()
        return [self.scores, self.physical] if bend > 1e-3 else [self.scores]

    def holds(self, points: Tensor) -> Tensor:
        """Which points bear on this space: runs at another value of a constant do not."""
        same = torch.isclose(points, self.low, rtol=1e-9, atol=0) | self._varies
        return same.all(-1) & (self.scores(points).abs() < 1.9 * REACH).all(-1)

    def _range(self, latent: LatentSpace, designs: Sequence[Design]) -> tuple[Tensor, Tensor]:
        axes = torch.eye(latent.score_dim, dtype=torch.float64, device=latent.device)
        scores = SPREAD * torch.cat([axes, -axes, axes.new_zeros(1, latent.score_dim)])
        instants = [latent.instants - 1]
        if latent.processes:
            instants += RandomStream(0, latent.device).integers(latent.instants, 8).tolist()
        low, high = [], []
        for instant in instants:
            u = latent.lift(scores, torch.full((len(scores),), instant, device=latent.device))
            for block in u.split(latent.block):
                draw = latent.draw(block)
                for design in designs:
                    values = latent.values(draw, design)
                    low.append(torch.stack([values[name].min() for name in self.names]))
                    high.append(torch.stack([values[name].max() for name in self.names]))
        return torch.stack(low).amin(0), torch.stack(high).amax(0)


def _stretch(x: Tensor, low: Tensor, high: Tensor) -> Tensor:
    return (x - (low + high) / 2) * (2 * SPREAD / (high - low).clamp(min=1e-300))
