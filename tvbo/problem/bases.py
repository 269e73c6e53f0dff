"""Linear maps from independent standard normals to unit-variance Gaussian paths on a grid."""

import math
from typing import Protocol

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from tvbo.limits import check_limit
from tvbo.problem.inputs.processes import Process, PulseProcess, RandomProcess
from tvbo.tensors import tensor

_NODE_LOSS = 0.1  # neighbouring EOLE nodes keep a correlation of at least 0.9
_INDEFINITE = "A RandomProcess's kernel is no valid correlation: it is not positive definite."


class Basis(Protocol):
    size: int

    def __call__(self, u: Tensor) -> Tensor:
        """`samples × size` to `samples × instants`."""


def make_basis(
    process: Process, grid: np.ndarray, times: np.ndarray, device: torch.device
) -> Basis:
    if isinstance(process, PulseProcess):
        return PulseBasis(process.periods(grid, times), device)
    steps = np.diff(grid)
    if len(grid) > 256 and np.ptp(steps) < 1e-6 * steps[0]:
        spectrum = _circulant_spectrum(process, len(grid), steps.mean())
        if spectrum is not None:
            return FourierBasis(spectrum, len(grid), process.truncation, device)
    return EigenBasis(process, grid, device)


class PulseBasis:
    """One term for each period that holds a point of the grid."""

    def __init__(self, periods: np.ndarray, device: torch.device) -> None:
        distinct, pulse = np.unique(periods, return_inverse=True)
        self._pulse, self.size = torch.as_tensor(pulse, device=device), len(distinct)

    def __call__(self, u: Tensor) -> Tensor:
        return u[:, self._pulse]


class EigenBasis:
    """EOLE: the leading eigenvectors of the correlation at the nodes, kriged onto the grid."""

    def __init__(self, process: RandomProcess, grid: np.ndarray, device: torch.device) -> None:
        count = math.ceil((grid[-1] - grid[0]) / process.lag_at(_NODE_LOSS)) + 8
        while True:
            on_grid = len(grid) <= max(count, 256)
            nodes = grid if on_grid else np.linspace(grid[0], grid[-1], count)
            modes = _kriged_modes(process, nodes, grid)
            variance = np.square(modes).sum(0)
            # Between nodes a rough process has variance that they cannot explain: add more.
            if on_grid or 1 - variance.mean() <= 2 * process.truncation:
                break
            count *= 2
        self._modes, self.size = tensor(modes / np.sqrt(variance), device), len(modes)

    def __call__(self, u: Tensor) -> Tensor:
        return u @ self._modes


class FourierBasis:
    """EOLE on equally spaced nodes closed into a ring, where the eigenvectors are sinusoids."""

    def __init__(
        self, spectrum: np.ndarray, instants: int, truncation: float, device: torch.device
    ) -> None:
        self._ring, self._instants = 2 * (len(spectrum) - 1), instants
        paired = np.r_[1, np.full(len(spectrum) - 2, 2), 1]  # a cosine and a sine, but at the ends
        variance = (spectrum * paired).clip(0)
        count = _leading(variance, truncation).max() + 1
        amplitude = np.sqrt(variance[:count] / variance[:count].sum()) / paired[:count]
        self._amplitude = tensor(amplitude[:, None], device)
        self.size = 2 * int(count)

    def __call__(self, u: Tensor) -> Tensor:
        waves = torch.view_as_complex((u.reshape(len(u), -1, 2) * self._amplitude).float())
        return torch.fft.irfft(waves, self._ring, norm="forward")[:, : self._instants].double()


def _kriged_modes(process: RandomProcess, nodes: np.ndarray, grid: np.ndarray) -> np.ndarray:
    advice = "Space the instants equally, or raise the process's truncation."
    check_limit("EOLE nodes", len(nodes), advice)
    check_limit("EOLE coefficients", len(nodes) * len(grid), advice)
    values, vectors = np.linalg.eigh(process.correlation(nodes[:, None] - nodes))
    if values[0] < -1e-6 * values[-1]:
        raise ValueError(_INDEFINITE)
    kept = _leading(values, process.truncation)
    modes = (vectors[:, kept] / np.sqrt(values[kept])).T
    return modes @ process.correlation(nodes[:, None] - grid)


def _circulant_spectrum(process: RandomProcess, instants: int, step: float) -> np.ndarray | None:
    """The eigenvalues on the shortest ring that holds the grid, or None if none is valid."""
    alive = np.abs(process.correlation(np.arange(instants) * step)) > 1e-8
    memory = int(np.flatnonzero(alive).max()) + 1
    for padding in (memory, 4 * memory, 16 * memory):
        ring = 2 * fft.next_fast_len((instants + padding + 1) // 2, real=True)
        lags = np.minimum(np.arange(ring), ring - np.arange(ring)) * step
        spectrum = np.fft.rfft(process.correlation(lags)).real
        if -spectrum.clip(max=0).sum() < 1e-2 * process.truncation * spectrum.sum():
            return spectrum
    return None


def _leading(variances: np.ndarray, truncation: float) -> np.ndarray:
    """The fewest terms that leave out no more than `truncation` of the variance."""
    order = np.argsort(-variances)
    dropped = variances.sum() - np.cumsum(variances[order])
    # Below 1e-13 of the total, terms are rounding errors and may be negative.
    return order[: np.argmax(dropped <= max(truncation, 1e-13) * variances.sum()) + 1]
