"""Where in time the processes are evaluated.

times   the problem's instants
grid    those, with more between them where an accumulated process needs it
"""

import math

import numpy as np

from tvbo.limits import check_limit
from tvbo.problem.inputs.joint import Inputs
from tvbo.problem.inputs.processes import PulseProcess, RandomProcess

_DRIFT_STEPS = 120  # as many as the coarsest grid of continuous time has


def integration_grid(inputs: Inputs, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The grid, and the position of each instant in it."""
    extra = [times]
    span, widest = times[-1] - times[0], np.diff(times).max(initial=0)
    for part in inputs.typical.values():
        if part.accumulated and isinstance(part.process, PulseProcess):
            check_limit("instants", math.ceil(span / part.process.period), "Lengthen the period.")
            extra.append(np.arange(times[0], times[-1], part.process.period))
        elif part.accumulated and isinstance(part.process, RandomProcess):
            # A marginal that changes with time may do so faster than the correlation decays.
            drifts = any(inputs.given[name].drifts for name in inputs.lineage(part.name))
            step = min(part.process.lag_at(0.1), span / _DRIFT_STEPS if drifts else math.inf)
            if widest > step * (1 + 1e-9):
                check_limit("instants", math.ceil(span / step), "Shorten the time span.")
                extra.append(np.linspace(times[0], times[-1], math.ceil(span / step) + 1))
    grid = np.sort(np.concatenate(extra))
    grid = grid[np.diff(grid, prepend=-np.inf) > 1e-12 * span]
    return grid, np.searchsorted(grid, times - 2e-12 * span)
