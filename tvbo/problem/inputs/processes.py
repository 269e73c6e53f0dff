"""Inputs that change over time."""

from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from tvbo.problem.checks import positive
from tvbo.problem.inputs.kernels import Kernel, check_expansion, correlation_at


@dataclass(frozen=True)
class RandomProcess:
    """A continuous random process, expanded by EOLE (Li and Der Kiureghian, 1993).

    Args:
        marginal: The distribution at each instant, or a function of `t` that returns it.
            If it is not normal, the process is a translation of a Gaussian one.
        correlation_length: In the units of `time`.
        kernel: The correlation of the underlying Gaussian process, as a function of
            lag / length on numpy arrays or torch tensors. The default is `exp(-r**2)`.
        truncation: The share of the variance that the dropped terms may hold. The kept terms
            are rescaled, so the marginal is exact.
    """

    marginal: Any
    correlation_length: float
    _: KW_ONLY
    kernel: Kernel = None
    truncation: float = 1e-4

    def __post_init__(self) -> None:
        positive(self.correlation_length, "A RandomProcess's correlation_length")
        check_expansion(self.kernel, self.truncation, "RandomProcess")

    def correlation(self, lag: np.ndarray) -> np.ndarray:
        return correlation_at(self.kernel, np.abs(lag) / self.correlation_length)

    def lag_at(self, loss: float) -> float:
        """The shortest lag over which the correlation falls by `loss`."""
        lags = np.geomspace(1e-6, 1e3, 2000) * self.correlation_length
        fallen = self.correlation(lags) < 1 - loss
        return float(lags[fallen.argmax()] if fallen.any() else lags[-1])


@dataclass(frozen=True)
class PulseProcess:
    """A value that is drawn afresh for each period, and held through it.

    An instant between two periods closes the earlier one, so ten years hold ten yearly pulses.
    If all instants are a period or more apart, each has a pulse of its own.

    Args:
        marginal: The distribution of a draw, or a function of `t`, the start of its period.
        period: In the units of `time`. The first period begins with the first instant.
    """

    marginal: Any
    period: float

    def __post_init__(self) -> None:
        positive(self.period, "A PulseProcess's period")

    def holds_to_the_end(self, times: np.ndarray) -> bool:
        """Whether, for a problem with these instants, a period includes its end or its start."""
        return bool(np.any(np.diff(times) < self.period * (1 - 1e-9)))

    def periods(self, grid: np.ndarray, times: np.ndarray) -> np.ndarray:
        """The period of each point of the grid, counted from zero."""
        elapsed = (grid - times[0]) / self.period
        if self.holds_to_the_end(times):
            return np.floor(elapsed - 1e-9).clip(0)
        return np.floor(elapsed + 1e-9)


@dataclass(frozen=True)
class Accumulated:
    """The integral of `rate` from the first instant: of a number, a distribution or a process."""

    rate: Any


Process = RandomProcess | PulseProcess


def rhythm(process: Process) -> tuple[float, ...]:
    """What two processes must share to have the same correlation in time."""
    if isinstance(process, PulseProcess):
        return (process.period,)
    lags = np.linspace(0.1, 3, 8) * process.correlation_length
    shape = process.correlation(lags).round(10).tolist()
    return (process.correlation_length, process.truncation, *shape)
