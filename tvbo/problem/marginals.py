"""Monotone maps between a standard normal score z and an input's physical value."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tvbo.limits import check_limit
from tvbo.problem.tables import KNOTS, REACH, RESOLVED
from tvbo.tensors import normal_cdf, tensor

_ROW_SPACING = 4 * REACH


class Marginal(ABC):
    is_continuous = True  # it has no gaps and no atoms

    @abstractmethod
    def from_normal(self, z: Tensor) -> Tensor: ...

    @abstractmethod
    def to_normal(self, x: Tensor) -> Tensor:
        """The inverse. Values outside the support get a score beyond `REACH`."""

    def nearest(self, x: Tensor) -> Tensor:
        """The nearest value that can occur."""
        return x.clamp(*self.from_normal(x.new_tensor([-4 * REACH, 4 * REACH])))


@dataclass(frozen=True)
class Normal(Marginal):
    """Also stands for a plain number, with `std` 0."""

    mean: float
    std: float

    def from_normal(self, z: Tensor) -> Tensor:
        return z * self.std + self.mean

    def to_normal(self, x: Tensor) -> Tensor:
        return (x - self.mean) / self.std


@dataclass(frozen=True)
class Lognormal(Marginal):
    median: float
    log_std: float

    def from_normal(self, z: Tensor) -> Tensor:
        return (z * self.log_std).exp() * self.median

    def to_normal(self, x: Tensor) -> Tensor:
        return (x / self.median).clamp(min=1e-300).log() / self.log_std


@dataclass(frozen=True)
class Uniform(Marginal):
    low: float
    high: float

    def from_normal(self, z: Tensor) -> Tensor:
        return (normal_cdf(z) * (self.high - self.low) + self.low).clamp(max=self.high)

    def to_normal(self, x: Tensor) -> Tensor:
        share = (x - self.low) / (self.high - self.low)
        score = torch.special.ndtri(share.clamp(1e-16, 1 - 1e-16))
        return torch.where((share < 0) | (share > 1), score * 2, score)


@dataclass(frozen=True)
class Tabulated(Marginal):
    """A smooth distribution: its quantiles at equally spaced scores, on the device."""

    quantiles: Tensor

    def from_normal(self, z: Tensor) -> Tensor:
        left, share = _locate(z, len(self.quantiles))
        return torch.lerp(self.quantiles[left], self.quantiles[left + 1], share)

    def to_normal(self, x: Tensor) -> Tensor:
        last = len(self.quantiles) - 1
        right = torch.searchsorted(self.quantiles, x.contiguous()).clamp(1, last)
        low, high = self.quantiles[right - 1], self.quantiles[right]
        position = right - 1 + (x - low) / (high - low).clamp(min=1e-300)
        return (position * (2 * REACH / last) - REACH).clamp(-4 * REACH, 4 * REACH)


@dataclass(frozen=True)
class Piecewise(Marginal):
    """Any other: straight between knots, which crowd at its kinks, gaps and atoms."""

    knots: Tensor
    values: Tensor
    is_continuous: bool

    def from_normal(self, z: Tensor) -> Tensor:
        return _interpolate(z.clamp(self.knots[0], self.knots[-1]), self.knots, self.values)

    def to_normal(self, x: Tensor) -> Tensor:
        """At an atom, the middle of its scores."""
        inside = x.clamp(self.values[0], self.values[-1])
        ends = [_interpolate(inside, self.values, self.knots, right) for right in (False, True)]
        return (ends[0] + ends[1]) / 2 + 3 * REACH * (x - inside).sign()

    def pieces(self) -> Tensor:
        """The range of scores, `k × 2`, of each atom and of each stretch between atoms and gaps."""
        knots, values = self.knots.clamp(-RESOLVED, RESOLVED), self.values
        cells = (knots.diff() > 0).nonzero()[:, 0]
        is_flat = (values.diff() == 0)[cells]
        begins = (is_flat[1:] != is_flat[:-1]) | (values[cells[1:]] != values[cells[:-1] + 1])
        edges = torch.cat([knots[:1], knots[cells[1:][begins]], knots[-1:]])
        return edges.unfold(0, 2, 1)

    def nearest(self, x: Tensor) -> Tensor:
        values, order = self.values.sort(stable=True)  # a Choice's positions come in any order
        x = x.clamp(values[0], values[-1])
        right = torch.searchsorted(values, x.contiguous()).clamp(min=1)
        low, high = values[right - 1], values[right]
        knots = self.knots[order]
        has_density = (knots[right] > knots[right - 1]) & (order[right] == order[right - 1] + 1)
        return torch.where(has_density, x, torch.where(x - low < high - x, low, high))


class Marginals:
    """Many marginals in one table. Each score comes with its row."""

    def __init__(self, rows: Sequence[Marginal], device: torch.device) -> None:
        self.is_continuous = all(row.is_continuous for row in rows)
        straight = all(isinstance(row, Normal) for row in rows)
        shared = tensor([-REACH, REACH] if straight else KNOTS, device)
        self._knots: Tensor | None = None
        if not any(isinstance(row, Piecewise) for row in rows):
            self._values = torch.stack([row.from_normal(shared) for row in rows])
            return
        # The tables stand end to end, so that one search serves all rows.
        ends, knots, values = shared[[0, -1]], [], []
        for i, row in enumerate(rows):
            own = row.knots if isinstance(row, Piecewise) else shared
            x = row.values if isinstance(row, Piecewise) else row.from_normal(shared)
            knots.append(torch.cat([ends[:1] - 1, own, ends[1:] + 1]) + i * _ROW_SPACING)
            values.append(torch.cat([x[:1], x, x[-1:]]))
        self._knots, self._values = torch.cat(knots), torch.cat(values)

    def from_normal(self, z: Tensor, rows: Tensor) -> Tensor:
        if self._knots is not None:
            keys = z.clamp(-REACH, REACH) + rows.to(z) * _ROW_SPACING
            return _interpolate(keys, self._knots, self._values)
        left, share = _locate(z, self._values.shape[1])
        return torch.lerp(self._values[rows, left], self._values[rows, left + 1], share)


class MarginalOverTime:
    """A marginal that changes with time, with a row for each distinct instant."""

    def __init__(
        self, at: Callable[[float], Marginal], times: np.ndarray, device: torch.device
    ) -> None:
        distinct, rows = np.unique(times, return_inverse=True)
        check_limit("instants of a marginal that changes with time", len(distinct))
        self._marginals = Marginals([at(t) for t in distinct.tolist()], device)
        self._rows = torch.as_tensor(rows, device=device)
        self.is_continuous = self._marginals.is_continuous

    def from_normal(self, z: Tensor, instants: Tensor) -> Tensor:
        return self._marginals.from_normal(z, self._rows[instants])


def _locate(z: Tensor, knots: int) -> tuple[Tensor, Tensor]:
    """The knot to the left of each score, and the share of the way to the next."""
    position = ((z + REACH) * ((knots - 1) / (2 * REACH))).clamp(0, knots - 1)
    left = position.long().clamp(max=knots - 2)
    return left, position - left


def _interpolate(x: Tensor, xs: Tensor, ys: Tensor, right: bool = False) -> Tensor:
    """Where several `xs` equal x, the first of their `ys`, or if `right` the last."""
    after = torch.searchsorted(xs, x.contiguous(), right=right).clamp(1, len(xs) - 1)
    low, width = xs[after - 1], xs[after] - xs[after - 1]
    share = torch.where(width > 0, (x - low) / width.clamp(min=1e-300), float(right))
    return torch.lerp(ys[after - 1], ys[after], share)


def is_constant(marginal: Marginal) -> bool:
    return isinstance(marginal, Normal) and marginal.std == 0
