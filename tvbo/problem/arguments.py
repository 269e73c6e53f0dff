"""The simulator's arguments as the inputs of a surrogate."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from tvbo.problem.field_views import Projection, projected
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import LatentSpace
from tvbo.problem.marginals import Lognormal, Marginal, Normal
from tvbo.problem.tables import REACH, RESOLVED
from tvbo.tensors import TINY, RandomStream, View, tensor

SPREAD = 4.0  # an argument's range spans this many standard deviations to either side
_FARTHEST = 4 * REACH


class ArgumentSpace:
    """The range of each argument over some designs and all instants, and fixed views of it.

    A point is a row of all the arguments, in physical units. A view keeps the arguments that
    vary, and maps each monotonically so that its range is about ±`SPREAD`. The terms of a field
    get less, in proportion to their amplitude, so that a distance is one between whole fields.
    """

    def __init__(
        self, names: Sequence[str], latent: LatentSpace, designs: Sequence[Design]
    ) -> None:
        self.names = latent.inputs.columns(names)
        self.low, self.high = self._range(latent, designs)
        self._varies = self.high > self.low
        seeds = [name in latent.inputs.seeds for name in self.names]
        self._is_seed = torch.as_tensor(seeds, dtype=torch.bool, device=latent.device)
        varying: list[int] = self._varies.nonzero()[:, 0].tolist()
        self.varying = varying or [0]  # a model needs an input
        self._kept = torch.as_tensor(self.varying, device=latent.device)

        # Each view is a line in the value or in its logarithm, but for the columns in `_tabulated`.
        self._tabulated: dict[int, Marginal] = {}
        physical, scores = [], []
        for position, column in enumerate(self.varying):
            name, low, high = self.names[column], float(self.low[column]), float(self.high[column])
            amplitude = latent.inputs.amplitudes.get(name, 1.0)
            physical.append(_stretching(low, high, amplitude))
            marginal = _one_marginal(name, latent, designs)
            if isinstance(marginal, Normal):
                scores.append((marginal.mean, amplitude / marginal.std, False))
            elif isinstance(marginal, Lognormal):
                scores.append((np.log(marginal.median), 1 / marginal.log_std, True))
            elif marginal is None and low > 0 and name != "t":
                # Sizes and strengths tend to act by their ratios; a clock has no natural zero.
                scores.append((*_stretching(np.log(low), np.log(high), amplitude), True))
            else:
                scores.append((*physical[-1], False))
                if marginal is not None:
                    self._tabulated[position] = marginal
        self._physical = tensor(physical, latent.device).T.contiguous().unbind()
        *self._scores, logarithmic = tensor(scores, latent.device).T.contiguous().unbind()
        self._logarithmic = logarithmic > 0 if any(line[2] for line in scores) else None
        self._projections = _projections(latent, [self.names[column] for column in varying])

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
        chosen = (values[name] for name in self.names)
        return torch.stack([x if x.shape == shape else x.expand(shape) for x in chosen], -1)

    def physical(self, points: Tensor) -> Tensor:
        centre, slope = self._physical
        return (self._varying_part(points) - centre) * slope

    def scores(self, points: Tensor) -> Tensor:
        """Normal scores where an argument has one continuous law; else logarithms, if positive."""
        centre, slope = self._scores
        x = points = self._varying_part(points)
        if self._logarithmic is not None:
            x = torch.where(self._logarithmic, x.clamp(min=TINY).log(), x)
        view = (x - centre) * slope
        for position, marginal in self._tabulated.items():
            view[..., position] = marginal.to_normal(points[..., position])
        return view.clamp(-_FARTHEST, _FARTHEST)

    def unit_cube(self, points: Tensor) -> Tensor:
        return (self.scores(points) / (2 * REACH) + 0.5).clamp(0, 1)

    def views(self) -> list[View]:
        """The views that differ."""
        steps = torch.linspace(0, 1, 5, dtype=self.low.dtype, device=self.low.device)[:, None]
        line = torch.lerp(self.low, self.high, steps)
        bend = (self.scores(line).diff(n=2, dim=0)).abs().max()
        views: list[View] = [self.scores, self.physical] if bend > 1e-3 else [self.scores]
        return views + [partial(projected, self.scores, each) for each in self._projections]

    def without_seeds(self, points: Tensor) -> Tensor:
        """The points with every seed at the one value that this space has for it."""
        return torch.where(self._is_seed, self.low, points)

    def holds(self, points: Tensor) -> Tensor:
        """Which points bear on this space: runs at another value of a constant do not."""
        points = self.without_seeds(points)
        same = torch.isclose(points, self.low, rtol=1e-9, atol=0) | self._varies
        return same.all(-1) & (self.scores(points).abs() < 1.9 * REACH).all(-1)

    def _varying_part(self, points: Tensor) -> Tensor:
        return points if self.dim == len(self.names) else points[..., self._kept]

    def _range(self, latent: LatentSpace, designs: Sequence[Design]) -> tuple[Tensor, Tensor]:
        scores = _extreme_scores(latent)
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
        lowest, highest = torch.stack(low).amin(0), torch.stack(high).amax(0)
        for column, name in enumerate(self.names):
            if name in latent.inputs.labels:
                lowest[column], highest[column] = 0, len(latent.inputs.labels[name]) - 1
        return lowest, highest


def _extreme_scores(latent: LatentSpace) -> Tensor:
    """Scores at which the inputs come near the ends of their ranges."""
    names, inputs = latent.score_names, latent.inputs
    axes = torch.eye(len(names), dtype=torch.float64, device=latent.device)
    rows = {
        name: SPREAD * torch.stack([axis, -axis]) for name, axis in zip(names, axes, strict=True)
    }
    for name, marginal in inputs.broken.items():
        # A rare value apart from the rest may lie far out, and yet decide the answer.
        inner = marginal.pieces().mean(1).tolist() if name in inputs.labels else []
        scores = tensor([RESOLVED, -RESOLVED, *inner], latent.device)
        rows[name] = scores[:, None] * axes[names.index(name)]
    together = [
        (rows[child][:, None] + rows[parent]).flatten(end_dim=1)
        * (1.0 if parent in inputs.broken else 0.5**0.5)
        for child, parents in inputs.parents.items()
        for parent in parents
        if child in rows and parent in rows
    ]
    return torch.cat([*rows.values(), axes.new_zeros(1, len(names)), *together])


def _one_marginal(name: str, latent: LatentSpace, designs: Sequence[Design]) -> Marginal | None:
    """The argument's law, if it has a single one. Across a gap or an atom, scores would turn a
    smooth margin into one that jumps."""
    inputs = latent.inputs
    if name not in inputs.random or (len(designs) > 1 and name in inputs.functions):
        return None
    marginal = latent.stationary_marginal(name, designs[0])
    varies = not (isinstance(marginal, Normal) and marginal.std == 0)
    return marginal if marginal is not None and marginal.is_continuous and varies else None


def _projections(latent: LatentSpace, names: list[str]) -> list[list[Projection]]:
    """Those of all fields: first of their values, then of their reciprocals."""
    inputs = latent.inputs
    first = {
        name: names.index(terms[0]) for name, terms in inputs.terms.items() if terms[0] in names
    }
    both = (
        [Projection(inputs, n, power, i, latent.device) for n, i in first.items()]
        for power in (1, -1)
    )
    return [each for each in both if any(projection.skew for projection in each)]


def _stretching(low: float, high: float, amplitude: float) -> tuple[float, float]:
    """The centre and the slope of the line that takes a range to ±`SPREAD` times `amplitude`."""
    return (low + high) / 2, amplitude * 2 * SPREAD / max(high - low, TINY)
