"""The `mooring` benchmark's true probabilities at a design, by quadrature over simulator runs.

Nothing is shared with tvbo's estimators or damage rates.
"""

import itertools
import math
from collections.abc import Mapping

import numpy as np
from scipy import special

from tvbo.benchmarks.mooring import (
    BREAKING_LOAD_PER_MASS,
    FATIGUE_CONSTANT,
    FATIGUE_EXPONENT,
    INTERCEPT_LOG_STD,
    MAX_SURGE,
    RESISTANCE_COV,
    STATES,
    UNIFORM_INPUTS,
    WEIGHTS,
    YEAR,
    simulate,
)

Orders = tuple[int, int, int]  # Gauss-Legendre nodes in heading, surge drag and pitch drag
STATE_TIMES = YEAR * np.array(WEIGHTS)


def true_probabilities(design: Mapping[str, float], orders: Orders = (4, 4, 2)) -> dict[str, float]:
    """The yearly failure probability of each constraint, by quadrature over simulator runs."""
    weights, outputs = _run_nodes(design, orders)
    given_inputs = {"surge": _gumbel(outputs, "surge", MAX_SURGE - outputs["surge_mean"])}
    for line in "123":
        process = f"tension{line}"
        given_inputs[f"slack{line}"] = _gumbel(outputs, process, outputs[f"{process}_mean"])
    for line in "123":
        given_inputs[f"fatigue{line}"] = _fatigue(outputs, f"tension{line}", design["line_mass"])
    return {name: float(weights @ pf) for name, pf in given_inputs.items()}


def _run_nodes(
    design: Mapping[str, float], orders: Orders
) -> tuple[np.ndarray, dict[str, np.ndarray]]:
    """The weights of the nodes, and each output as nodes × states."""
    axes = []
    for (low, high), order in zip(UNIFORM_INPUTS.values(), orders, strict=True):
        x, w = np.polynomial.legendre.leggauss(order)
        axes.append(list(zip(low + (high - low) * (1 + x) / 2, w / 2, strict=True)))
    states = [dict(zip(STATES, row, strict=True)) for row in zip(*STATES.values(), strict=True)]

    weights, runs = [], []
    for node in itertools.product(*axes):
        inputs = {name: value for name, (value, _) in zip(UNIFORM_INPUTS, node, strict=True)}
        weights.append(math.prod(weight for _, weight in node))
        runs.append([simulate(**design, **inputs, **state) for state in states])
    outputs = {name: np.array([[run[name] for run in row] for row in runs]) for name in runs[0][0]}
    return np.array(weights), outputs


def _cycles(outputs: dict[str, np.ndarray], process: str) -> np.ndarray:
    return STATE_TIMES * np.sqrt(outputs[f"{process}_m2"] / outputs[f"{process}_m0"]) / (2 * np.pi)


def _gumbel(outputs: dict[str, np.ndarray], process: str, clearance: np.ndarray) -> np.ndarray:
    mode = np.sqrt(2 * np.log(_cycles(outputs, process)))
    exponent = mode * (mode - clearance / np.sqrt(outputs[f"{process}_m0"]))
    return -np.expm1(-np.exp(exponent.clip(max=50)).sum(-1))


def _fatigue(outputs: dict[str, np.ndarray], process: str, line_mass: float) -> np.ndarray:
    """Intercept and resistance are both lognormal, so they integrate out in closed form."""
    scale = np.sqrt(8 * outputs[f"{process}_m0"]) / (BREAKING_LOAD_PER_MASS * line_mass)
    per_cycle = scale**FATIGUE_EXPONENT * math.gamma(1 + FATIGUE_EXPONENT / 2) / FATIGUE_CONSTANT
    median_damage = (_cycles(outputs, process) * per_cycle).sum(-1)
    resistance_variance = math.log1p(RESISTANCE_COV**2)
    log_std = math.sqrt(INTERCEPT_LOG_STD**2 + resistance_variance)
    return special.ndtr((np.log(median_damage) + resistance_variance / 2) / log_std)
