"""Families of problems that are simple in physical units, with inputs that are not normal.

A family takes a random generator, a number of inputs and a probability, and returns a problem
that fails with exactly that probability.
"""

from collections.abc import Callable
from itertools import product
from math import factorial
from typing import Any

import numpy as np
from numpy.random import Generator
from scipy import stats

from experiments.suite.exact import WEIGHTS, Array, any_of, calibrate, nodes_of
from tvbo.problem import Problem


def problem_of(margin: Callable[[Array], Array], laws: list[Any]) -> Problem:
    """A problem whose margin takes all of its inputs on the last axis of one array."""
    inputs = {f"x{i + 1}": law for i, law in enumerate(laws)}

    def model(**x: Array) -> Array:
        return margin(np.stack([x[name] for name in inputs], axis=-1))

    return Problem(model, inputs, vectorized=True)


def _lognormal_product(rng: Generator, powers: Array, sigmas: Array) -> tuple[list[Any], Any]:
    """Lognormal inputs, and the distribution of the product of their powers."""
    medians = rng.uniform(0.5, 5, len(powers))
    laws = [stats.lognorm(s, scale=median) for s, median in zip(sigmas, medians, strict=True)]
    return laws, stats.lognorm(np.linalg.norm(powers * sigmas), scale=np.prod(medians**powers))


def power_law(rng: Generator, dim: int, pf: float) -> Problem:
    """A limit on a product of powers of lognormal inputs, some far more important than others."""
    powers = rng.choice([-2, -1, -0.5, 0.5, 1, 2], dim)
    sigmas = rng.permutation(rng.uniform(0.1, 0.2, dim) / np.arange(1, dim + 1) ** 0.7)
    laws, response = _lognormal_product(rng, powers, sigmas)
    limit = response.isf(pf)
    return problem_of(lambda x: limit - np.prod(x**powers, axis=-1), laws)


def fatigue(rng: Generator, dim: int, pf: float) -> Problem:
    """Cycles to failure less cycles required, where life falls as a high power of stress."""
    powers = np.append(1.0, np.full(dim - 1, -rng.uniform(6, 10)))
    sigmas = np.append(0.5, rng.uniform(0.08, 0.25, dim - 1))
    laws, life = _lognormal_product(rng, powers, sigmas)
    required = life.ppf(pf)
    return problem_of(lambda x: 1e6 * (np.prod(x**powers, axis=-1) / required - 1), laws)


def gamma_sum(rng: Generator, dim: int, pf: float) -> Problem:
    """A capacity less the sum of many skewed loads of similar importance."""
    shapes = rng.uniform(1, 6, dim)
    capacity = stats.gamma(shapes.sum()).isf(pf)
    return problem_of(lambda x: capacity - x.sum(axis=-1), [stats.gamma(shape) for shape in shapes])


def weakest_link(rng: Generator, dim: int, pf: float) -> Problem:
    """A chain of Weibull links under one Gumbel load."""
    moduli, scales = rng.uniform(8, 15, dim - 1), rng.uniform(90, 110, dim - 1)
    load = stats.gumbel_r(1, 0.1)
    loads = nodes_of(load)[:, None]

    def probability(factor: float) -> Array:
        return any_of(stats.weibull_min.cdf(factor * loads, moduli, scale=scales)) @ WEIGHTS

    factor = calibrate(probability, pf, 1, 200)
    links = [stats.weibull_min(m, scale=scale) for m, scale in zip(moduli, scales, strict=True)]
    return problem_of(lambda x: x[..., 1:].min(axis=-1) - factor * x[..., 0], [load, *links])


def tolerance_stack(rng: Generator, dim: int, pf: float) -> Problem:
    """A gap less the sum of uniform deviations, which fails only in one corner of their box."""
    widths = rng.uniform(0.05, 0.3, dim)
    vertices = np.array(list(product((0, 1), repeat=dim)))

    def probability(overlap: float) -> float:  # the corner's volume, by inclusion and exclusion
        simplices = np.maximum(overlap - vertices @ widths, 0) ** dim / factorial(dim)
        return (-1) ** vertices.sum(axis=1) @ simplices / widths.prod()

    gap = widths.sum() - calibrate(probability, pf, 0, widths.sum())
    return problem_of(lambda x: gap - x.sum(axis=-1), [stats.uniform(0, width) for width in widths])


def beta_product(rng: Generator, dim: int, pf: float) -> Problem:
    """The share of a capacity that is left after several losses, each between 0 and 1."""
    # Beta(a, b) times an independent Beta(a + b, c) is Beta(a, b + c).
    ends = np.cumsum(np.append(rng.uniform(2, 5), rng.uniform(0.6, 2.5, dim)))
    laws = [stats.beta(a, b) for a, b in zip(ends, np.diff(ends), strict=False)]
    needed = stats.beta(ends[0], ends[-1] - ends[0]).ppf(pf)
    return problem_of(lambda x: x.prod(axis=-1) - needed, laws)


def pareto_loads(rng: Generator, dim: int, pf: float) -> Problem:
    """A lognormal resistance less the largest of some loads with power-law tails."""
    indices = rng.uniform(2.5, 3.5, dim - 1)
    resistance = stats.lognorm(rng.uniform(0.1, 0.3))
    resistances = nodes_of(resistance)[:, None]

    def probability(factor: float) -> Array:
        return any_of(stats.lomax.sf(factor * resistances, indices)) @ WEIGHTS

    factor = calibrate(probability, pf, 0.01, 1e5)
    laws = [resistance, *(stats.lomax(index) for index in indices)]
    return problem_of(lambda x: factor * x[..., 0] - x[..., 1:].max(axis=-1), laws)


def cauchy_sum(rng: Generator, dim: int, pf: float) -> Problem:
    """A limit on a sum of Cauchy inputs, which any one of them can break alone."""
    scales = rng.uniform(0.3, 2, dim)
    limit = stats.cauchy(0, scales.sum()).isf(pf)
    return problem_of(
        lambda x: limit - x.sum(axis=-1), [stats.cauchy(0, scale) for scale in scales]
    )
