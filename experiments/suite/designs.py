"""Design problems with known optima: rules, catalogues, rough costs, and many variables."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import tvbo

BOUND = 1e-3
BETA = float(-special.ndtri(BOUND))


@dataclass(frozen=True)
class DesignCase:
    """`betas` gives the true reliability index of each bounded mode at a design."""

    problem: tvbo.Problem
    cost: Callable[..., float]
    least_cost: float
    betas: Callable[..., Any]
    arguments: dict[str, Any] = field(default_factory=lambda: {"max_pf": BOUND})

    def judge(self, result: tvbo.Result) -> dict[str, Any]:
        assert result.design is not None
        return {
            "calls": result.calls,
            "converged": result.converged,
            "cost_error": abs(self.cost(**result.design) / self.least_cost - 1),
            "pf_ratio": float(special.ndtr(-np.min(self.betas(**result.design)))) / BOUND,
        }


def _section_beta(b: float, h: float) -> float:
    return (300 * b * h - 100) / np.hypot(30 * b * h, 20)


def section(rule: str) -> DesignCase:
    """A section whose depth is at least 1.5 times its width, which is said in one of four ways."""

    def margins(b: float, h: float, r: float, s: float) -> Any:
        strength = b * h * r - s
        return {"strength": strength, "shape": h - 1.5 * b} if rule == "mode" else strength

    def shape(b: float, h: float) -> float:
        return h - 1.5 * b

    def cost(b: float, h: float) -> float:
        return b + 2 * h + 1e3 * abs(shape(b, h)) * (rule == "penalty")

    inputs = {"r": tvbo.normal(300, std=30), "s": tvbo.normal(100, std=20)}
    problem = tvbo.Problem(margins, inputs, design={"b": (0.2, 2), "h": (0.2, 2)})
    width = optimize.brentq(lambda b: _section_beta(b, 1.5 * b) - BETA, 0.2, 2)
    arguments: dict[str, Any] = {
        "inequality": {"constraints": {"shape": shape}},
        "mode": {"max_pf": {"strength": BOUND, "shape": BOUND}},
    }
    if rule == "equality":
        arguments[rule] = {"constraints": {"shape": tvbo.Equality(shape)}}

    def betas(b: float, h: float) -> float:
        return -np.inf if rule == "mode" and shape(b, h) <= 0 else _section_beta(b, h)

    return DesignCase(problem, cost, 4 * width, betas, {"max_pf": BOUND} | arguments.get(rule, {}))


def bars(listed: bool) -> DesignCase:
    """A count of bars: from a catalogue, or by rounding. Six just miss the bound."""
    inputs = {"r": lambda n: tvbo.normal(30 * round(n), cov=0.1), "s": tvbo.normal(100, std=20)}
    design: Any = {"n": tvbo.Catalogue(range(3, 13)) if listed else (3, 12)}
    problem = tvbo.Problem(lambda r, s: r - s, inputs, design=design)
    return DesignCase(problem, lambda n: round(n), 7, lambda n: _section_beta(round(n), 0.1))


def _centred_on(count: int, std: float) -> dict[str, Any]:
    """Inputs whose means are the design variables."""
    return {f"x{i}": lambda i=i, **d: tvbo.normal(d[f"d{i}"], std=std) for i in range(count)}


def fits() -> DesignCase:
    """Six dimensions, each within 0.4 of a target. A ten-millionth of the box is feasible."""
    targets, std = np.array([1, 8, 2, 9, 3, 7]), 0.02

    def margins(**x: float) -> dict[str, float]:
        return {f"fit{i}": 0.16 - (x[f"x{i}"] - target) ** 2 for i, target in enumerate(targets)}

    def betas(**d: float) -> np.ndarray:
        return (0.4 - np.abs(np.array(list(d.values())) - targets)) / std

    problem = tvbo.Problem(
        margins, _centred_on(6, std), design={f"d{i}": (0, 10) for i in range(6)}
    )
    least, bounds = (targets - 0.4 + BETA * std).sum(), {f"fit{i}": BOUND for i in range(6)}
    return DesignCase(problem, lambda **d: sum(d.values()), least, betas, {"max_pf": bounds})


def balls(variables: int, modes: int, seed: int = 0) -> DesignCase:
    """Each mode fails outside a ball, so its probability is a noncentral χ² tail.

    The balls are placed so that all bounds hold a chosen design, and the cost is linear with a
    gradient that they balance. The problem is convex, so that design is the optimum.
    """
    random, std = np.random.default_rng([variables, modes, seed]), 0.1
    best = 5 + random.choice([-1, 1], variables) * random.uniform(1.5, 3, variables)
    inward = random.normal(size=(modes, variables)) + 0.7
    inward /= np.linalg.norm(inward, axis=1, keepdims=True)
    distances = random.uniform(1.2, 2, modes) * np.sqrt(variables)
    centres = best + inward * distances[:, None]
    squared_radii = std**2 * special.chndtrix(1 - BOUND, variables, (distances / std) ** 2)
    prices = random.uniform(0.5, 1.5, modes) @ inward
    least = 2 * np.abs(prices).sum()  # small, so that an error in the design shows in the cost

    def margins(**x: Any) -> dict[str, float]:
        squares = np.square([x[f"x{i}"] for i in range(variables)] - centres).sum(1)
        return {f"g{k}": 1 - share for k, share in enumerate(squares / squared_radii)}

    def betas(**d: Any) -> np.ndarray:
        squares = np.square(list(d.values()) - centres).sum(1)
        return special.ndtri(special.chndtr(squared_radii / std**2, variables, squares / std**2))

    def cost(**d: float) -> float:
        return float(prices @ (list(d.values()) - best) + least)

    design = {f"d{i}": (0, 10) for i in range(variables)}
    problem = tvbo.Problem(margins, _centred_on(variables, std), design=design)
    return DesignCase(
        problem, cost, least, betas, {"max_pf": {f"g{k}": BOUND for k in range(modes)}}
    )


def deflections(variables: int, modes: int, seed: int = 0) -> DesignCase:
    """Each mode is a truss's deflection: reciprocals of its areas, times load over modulus.

    As for `balls`, all bounds hold a chosen design, the prices balance them, and it is convex.
    """
    random, load, modulus = np.random.default_rng([variables, modes, seed, 1]), 0.15, 0.05
    best, scatter = random.uniform(5, 9, variables), np.hypot(load, modulus)
    flexibilities = random.random((modes, variables)) ** 3
    flexibilities *= np.exp(-BETA * scatter) / (flexibilities @ (1 / best))[:, None]
    prices = random.uniform(0.5, 1.5, modes) @ flexibilities / best**2
    design = {f"d{i}": (2, 10) for i in range(variables)}

    def under_unit_load(values: dict[str, Any]) -> np.ndarray:
        return flexibilities @ [1 / values[name] for name in design]

    def margins(force: float, stiffness: float, **d: Any) -> dict[str, float]:
        return {f"g{k}": 1 - x * force / stiffness for k, x in enumerate(under_unit_load(d))}

    inputs = {"force": stats.lognorm(load), "stiffness": stats.lognorm(modulus)}
    return DesignCase(
        tvbo.Problem(margins, inputs, design=design),
        lambda **d: float(prices @ list(d.values())),
        float(prices @ best),
        lambda **d: -np.log(under_unit_load(d)) / scatter,
        {"max_pf": {f"g{k}": BOUND for k in range(modes)}},
    )


def powers(variables: int, modes: int, seed: int = 0) -> DesignCase:
    """Each mode is a stress that goes as powers of lognormal sizes, whose medians are the design.

    The problem is convex in their logarithms, and its optimum is chosen as for `balls`.
    """
    random, scatter = np.random.default_rng([variables, modes, seed, 2]), 0.05
    best = random.uniform(5, 9, variables)
    exponents = random.choice([0, 0, 0.5, 1, 2], (modes, variables))
    exponents[np.arange(modes), np.arange(modes) % variables] = 1
    spreads = scatter * np.linalg.norm(exponents, axis=1)
    prices = random.uniform(0.5, 1.5, modes) @ exponents / best

    def betas(**sizes: Any) -> np.ndarray:
        return BETA + exponents @ np.log(list(sizes.values()) / best) / spreads

    def margins(**x: Any) -> dict[str, float]:
        stresses = np.exp(-spreads * betas(**{name: x[name] for name in inputs}))
        return {f"g{k}": 1 - stress for k, stress in enumerate(stresses)}

    inputs = {
        f"x{i}": lambda i=i, **d: stats.lognorm(scatter, scale=d[f"d{i}"]) for i in range(variables)
    }
    return DesignCase(
        tvbo.Problem(margins, inputs, design={f"d{i}": (2, 10) for i in range(variables)}),
        lambda **d: float(prices @ list(d.values())),
        float(prices @ best),
        betas,
        {"max_pf": {f"g{k}": BOUND for k in range(modes)}},
    )


CASES: dict[str, Callable[[], DesignCase]] = {
    **{f"section-{r}": partial(section, r) for r in ("inequality", "equality", "penalty", "mode")},
    "bars-catalogue": partial(bars, True),
    "bars-rounded": partial(bars, False),
    "fits": fits,
    "balls-7x8": partial(balls, 7, 8),
    "balls-10x10": partial(balls, 10, 10),
    "balls-30x10": partial(balls, 30, 10),
    "deflections-7x5": partial(deflections, 7, 5),
    "powers-7x5": partial(powers, 7, 5),
}
