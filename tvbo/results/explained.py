"""The parts of a result that say how a structure fails."""

from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class DesignPoint:
    """The likeliest failure of one failure region.

    Attributes:
        values: Each random input's value there.
        alpha: Each one's sensitivity factor. As in EN 1990, it is positive for a resistance and
            negative for a load, and the squares add up to one.
        beta: Its distance from the medians, in standard normal space.
        share: The part of the failure probability that lies nearer to it than to any other.
        t: Its instant, if the problem has a time.
    """

    values: dict[str, Any]
    alpha: dict[str, float]
    beta: float
    share: float
    t: float | None


@dataclass(frozen=True, eq=False)
class Fragility:
    """The failure probability `pf` given each of an input's `values`, and its 95 % `interval`."""

    values: np.ndarray
    pf: np.ndarray
    interval: tuple[np.ndarray, np.ndarray]
