"""Tensor conventions: float64, an explicit device, private random streams, bounded blocks."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

TINY = 1e-300

View = Callable[[Tensor], Tensor]  # points → their coordinates in another space


def choose_device(
    device: str | torch.device | None, gpu_pays: Callable[[], bool] = lambda: True
) -> torch.device:
    if device is None:
        return torch.device("cuda" if torch.cuda.is_available() and gpu_pays() else "cpu")
    try:
        chosen = torch.device(device)
    except (RuntimeError, TypeError) as error:
        raise ValueError(f"device={device!r} is unknown. Pass 'cpu' or 'cuda'.") from error
    if chosen.type == "cuda" and not torch.cuda.is_available():
        raise ValueError(f"device={device!r} was asked for, but torch finds no GPU. Pass 'cpu'.")
    return chosen


def tensor(values: Any, device: torch.device) -> Tensor:
    return torch.tensor(np.asarray(values, dtype=float), dtype=torch.float64, device=device)


def rows_per_block(width: int, device: torch.device, cpu_elements: int = 2**18) -> int:
    """Rows of `width` numbers to work on at once: a cache's worth, or enough to fill a GPU."""
    elements = cpu_elements if device.type == "cpu" else 2**25
    return max(1, elements // max(1, width))


def normal_cdf(z: Tensor) -> Tensor:
    """Φ(z), accurate far into the lower tail."""
    return 0.5 * torch.erfc(z * -math.sqrt(0.5))


def effective_size(log_weights: Tensor) -> Tensor:
    """How many equally weighted samples the weighted ones (first dimension) are worth."""
    return 1 / log_weights.softmax(0).square().sum(0)


@contextmanager
def global_seed(seed: int) -> Iterator[None]:
    """BoTorch draws from the global generator. This seeds it, and puts it back afterwards."""
    with torch.random.fork_rng(devices=[]):
        torch.default_generator.manual_seed(seed % 2**32)
        yield


class RandomStream:
    """Seeded random numbers on one device, which leave the global generators alone."""

    def __init__(self, seed: Any, device: torch.device) -> None:
        self.device = device
        self.numpy = np.random.default_rng(seed)
        self._generator = torch.Generator(device).manual_seed(int(self.numpy.integers(2**62)))
        self._sobol: dict[int, Tensor] = {}

    def normal(self, *shape: int) -> Tensor:
        # Single precision is several times faster to draw, and as good statistically.
        return torch.randn(
            shape, generator=self._generator, dtype=torch.float32, device=self.device
        ).double()

    def uniform(self, *shape: int) -> Tensor:
        return torch.rand(shape, generator=self._generator, dtype=torch.float64, device=self.device)

    def integers(self, high: int, count: int) -> Tensor:
        return torch.randint(high, (count,), generator=self._generator, device=self.device)

    def sobol(self, count: int, dim: int) -> Tensor:
        """Evenly spread points in the open unit cube, shifted afresh at each call."""
        if dim not in self._sobol or len(self._sobol[dim]) < count:
            points = qmc.Sobol(dim, rng=self.numpy).random_base2(max(count - 1, 1).bit_length())
            self._sobol[dim] = tensor(points, self.device)
        return (self._sobol[dim][:count] + self.uniform(dim)).frac_().clamp_(min=1e-16)

    def latin_hypercube(self, count: int, dim: int, tries: int = 1) -> Tensor:
        """A Latin hypercube in the unit cube: of `tries`, the one whose points are best apart."""
        cells = self.uniform(tries, count, dim).argsort(1)
        points = (cells + self.uniform(tries, count, dim)) / count
        if tries == 1 or count == 1:
            return points[0]
        nearest = torch.cdist(points, points).topk(2, largest=False).values[..., 1]
        return points[nearest.amin(1).argmax()]

    def resample(self, weights: Tensor, count: int) -> Tensor:
        """Indices in proportion to `weights`, by systematic resampling."""
        cumulative = weights.cumsum(0)
        steps = torch.arange(count, dtype=torch.float64, device=self.device) + self.uniform(1)
        chosen = torch.searchsorted(cumulative, steps * (cumulative[-1] / count))
        return chosen.clamp_(max=len(weights) - 1)
