"""Kinds of Kriging model, and the priors of their hyperparameters, for inputs that span about ±4.

theta   the logarithms of the length scales, of the trend's two variances, of the noise, and of the
        harmonics' length scale and deviations; last, the entries of the ridges

In a batch every theta has every entry. Those that a family lacks stay at zero and do nothing.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tvbo.models.correlation import Correlation, Harmonics
from tvbo.models.kernels import KERNELS, Kernel
from tvbo.tensors import tensor


@dataclass(frozen=True)
class Family:
    """A kind of Kriging model, whose hyperparameters are to be fitted."""

    kernel: str
    trend: bool = False
    noisy: bool = False
    ridges: int = 0
    harmonics: bool = False


@dataclass(frozen=True)
class Families:
    """A batch of families of the same inputs, with a normal prior on each one's theta."""

    each: Sequence[Family]
    sizes: list[int]  # of the five parts of theta
    time_column: int | None
    table: Tensor  # families × 5 × theta: the prior's mean, two bounds, a power and a unit
    precision: Tensor  # families × theta × theta

    @staticmethod
    def of(
        each: Sequence[Family], dim: int, device: torch.device, time_column: int | None = None
    ) -> "Families":
        trend, noisy, harmonics, ridges = (
            max(int(getattr(family, part)) for family in each)
            for part in ("trend", "noisy", "harmonics", "ridges")
        )
        sizes = [dim, 2 * trend, noisy, (1 + dim) * harmonics, ridges * dim]
        priors = {family: _prior(family, sizes) for family in set(each)}
        tables, precisions = zip(*(priors[family] for family in each), strict=True)
        return Families(
            each, sizes, time_column, tensor(tables, device), tensor(precisions, device)
        )

    def __getitem__(self, rows: Sequence[int]) -> "Families":
        index = torch.tensor(rows, device=self.table.device)
        each = [self.each[row] for row in rows]
        return replace(self, each=each, table=self.table[index], precision=self.precision[index])

    @property
    def mean(self) -> Tensor:
        return self.table[:, 0]

    def clamp(self, theta: Tensor) -> Tensor:
        return theta.clamp(self.table[:, 1], self.table[:, 2])

    def correlation(self, theta: Tensor) -> tuple[Correlation, Tensor | None]:
        """The batch of correlations at `families × theta`, and their noise."""
        dim, (*_, power, unit) = self.sizes[0], self.table.unbind(1)
        values = torch.where(power == 0, theta, (theta * power).exp()) * unit
        scales, trend, noise, waves, ridges = values[:, None].split(self.sizes, 2)
        harmonics = None
        if self.time_column is not None and any(family.harmonics for family in self.each):
            harmonics = Harmonics(self.time_column, *waves.split([1, dim], 2))
        correlation = Correlation(
            Kernel([family.kernel for family in self.each], theta.device),
            scales,
            trend.repeat_interleave(dim, 2) if self.sizes[1] else None,
            ridges.view(len(theta), -1, dim).mT if any(f.ridges for f in self.each) else None,
            harmonics,
        )
        return correlation, noise[:, 0] if any(family.noisy for family in self.each) else None


def ridge_unit(dim: int) -> float:
    """The prior's standard deviation of a ridge's entries: its length scale is then about 1.4."""
    return 0.7 / math.sqrt(dim)


def _prior(family: Family, sizes: Sequence[int]) -> tuple[np.ndarray, np.ndarray]:
    """A family's part of the table, and its precision."""
    d, root, stretch = sizes[0], math.sqrt(sizes[0]), math.sqrt(KERNELS[family.kernel])
    # Each row is a standard deviation, then the table's five. An entry of theta stands for
    # unit · exp(power · entry), or with no power for unit · entry. Distances grow as √d.
    lengths = [(1, math.log(3 * root), math.log(0.02), math.log(300 * root), -1, stretch)] * d
    trend = [(3, 0, -10, 8, 0.5, 1 / (2 * root)), (3, -2, -10, 8, 0.5, 1 / (8 * root))]
    noise = [(4, -6, -22, 3, 1, 1)]
    harmonics = [(0.7, 0, -3, 1, -1, 1)] + [(1.2, -4.5, -12, 4, 1, 1)] * d
    ridges = [(1, 0, -50, 50, 0, ridge_unit(d) * stretch)] * (family.ridges * d)
    parts: list[Sequence[tuple[float, ...]]] = [lengths, trend * family.trend, noise * family.noisy]
    parts += [harmonics * family.harmonics, ridges]
    unused = (1, 0, 0, 0, 0, 0)
    rows = [
        [*part, *[unused] * (size - len(part))] for part, size in zip(parts, sizes, strict=True)
    ]
    std, *table = np.array([row for part in rows for row in part], dtype=float).T
    covariance = np.diag(std**2)
    # The length scales share a common factor, and so do the harmonics' deviations.
    covariance[:d, :d] += 1
    deviations = slice(sum(sizes[:3]) + 1, sum(sizes[:4]))
    covariance[deviations, deviations] += 3 * family.harmonics
    return np.array(table), np.linalg.inv(covariance)
