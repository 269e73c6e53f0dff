"""The reference optimum of the `mooring` benchmark, from the simulator alone.

A dense grid of designs finds the region of the optimum, and SLSQP refines it. There is no
surrogate, and nothing is shared with tvbo's estimators or damage rates.
"""

import itertools
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize

from tvbo.benchmarks.mooring import DESIGN, MAX_PF, chain_mass
from tvbo.benchmarks.mooring_quadrature import Orders, true_probabilities

LOW, HIGH = np.array(list(DESIGN.values())).T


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
