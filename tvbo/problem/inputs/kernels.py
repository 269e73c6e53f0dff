"""The correlation kernel that a process and a field share."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch

from tvbo.problem.checks import positive

Kernel = Callable[[Any], Any] | None


def correlation_at(kernel: Kernel, ratio: np.ndarray) -> np.ndarray:
    """The kernel at these distances, in correlation lengths."""
    if kernel is None:
        return np.exp(-(ratio**2))
    try:
        return np.asarray(kernel(ratio), dtype=float)
    except (TypeError, ValueError, AttributeError):
        pass  # it may be written for tensors, or for one number at a time
    try:
        return np.asarray(kernel(torch.from_numpy(ratio)), dtype=float)
    except (TypeError, ValueError, RuntimeError):
        return np.vectorize(kernel, otypes=[float])(ratio)


def check_expansion(kernel: Kernel, truncation: float, owner: str) -> None:
    if positive(truncation, f"A {owner}'s truncation") >= 1:
        raise ValueError(f"A {owner}'s truncation is a share: it must be below 1.")
    if kernel is not None and not callable(kernel):
        raise TypeError(f"A {owner}'s kernel must be a function of lag / length.")
    values = correlation_at(kernel, np.linspace(0, 4, 17))
    if not (np.isclose(values[0], 1) and np.all(np.abs(values) <= 1 + 1e-9)):
        raise ValueError(f"A {owner}'s kernel must be 1 at lag 0, and within [-1, 1].")
