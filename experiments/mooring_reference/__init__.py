"""The reference optimum of the `mooring` benchmark, from the simulator alone.

A dense grid of designs finds the region of the optimum, and SLSQP refines it. There is no
surrogate, and nothing is shared with tvbo's estimators or damage rates.
"""

import itertools
import math
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, special

from tvbo.benchmarks.mooring import (
    BREAKING_LOAD_PER_MASS,
    DESIGN,
    FATIGUE_CONSTANT,
    FATIGUE_EXPONENT,
    INTERCEPT_LOG_STD,
    MAX_PF,
    MAX_SURGE,
    RESISTANCE_COV,
    STATES,
    UNIFORM_INPUTS,
    WEIGHTS,
    YEAR,
    chain_mass,
    simulate,
)

Orders = tuple[int, int, int]  # Gauss-Legendre nodes in heading, surge drag and pitch drag
STATE_TIMES = YEAR * np.array(WEIGHTS)
LOW, HIGH = np.array(list(DESIGN.values())).T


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


def _design(unit: np.ndarray) -> dict[str, float]:
    return dict(zip(DESIGN, (LOW + unit * (HIGH - LOW)).tolist(), strict=True))


def _cost(unit: np.ndarray) -> float:
    design = _design(unit)
    return chain_mass(design["extra_length"], design["line_mass"])


@cache
def _margins(unit: tuple[float, ...], orders: Orders) -> np.ndarray:
    """By how many decades each probability is under its target."""
    pf = list(true_probabilities(_design(np.array(unit)), orders).values())
    return np.log10(MAX_PF / np.maximum(pf, 1e-300))


def scan(shape: tuple[int, int, int]) -> list[np.ndarray]:
    """The feasible designs of a grid over the unit cube, cheapest first, at the mean inputs."""
    grid = itertools.product(*(np.linspace(0, 1, count) for count in shape))
    return sorted((np.array(u) for u in grid if _margins(u, (1, 1, 1)).min() >= 0), key=_cost)


def refine(start: np.ndarray, orders: Orders) -> np.ndarray:
    result = optimize.minimize(
        lambda unit: _cost(unit) / 100,
        start,
        method="SLSQP",
        bounds=[(0, 1)] * 3,
        constraints={"type": "ineq", "fun": lambda unit: _margins(tuple(unit), orders)},
        options={"ftol": 1e-7, "eps": 1e-6},
    )
    if not result.success:
        raise RuntimeError(f"no optimum from {_design(start)}: {result.message}")
    return result.x


def search(*, quick: bool = False) -> dict[str, Any]:
    """The optimum, and what shows it to be the only one. `quick` stops at a coarse grid's best."""
    feasible = scan((2, 3, 3) if quick else (6, 12, 11))
    # Start from the cheapest at each height of the fairlead, in case there are several optima.
    starts = {unit[2]: unit for unit in reversed(feasible)}.values()
    optima = [start if quick else refine(start, (1, 1, 1)) for start in starts]
    best, orders = min(optima, key=_cost), (1, 1, 1) if quick else (4, 4, 2)
    best = best if quick else refine(best, orders)
    return {
        "feasible": len(feasible),
        "starts": len(optima),
        "best_start": min(map(_cost, optima)),
        "worst_start": max(map(_cost, optima)),
        "design": _design(best),
        "cost": _cost(best),
        "true_pf": true_probabilities(_design(best), orders),
        "finer_pf": true_probabilities(_design(best), tuple(2 * order for order in orders)),
    }
