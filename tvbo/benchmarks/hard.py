"""Small problems with known answers, each of a kind that misleads reliability methods.

Inputs named u1, u2 and so on are independent and standard normal.
"""

from typing import Any

import numpy as np
from scipy import stats

from tvbo.benchmarks.benchmark import Benchmark, Reference, Values
from tvbo.problem import Problem, RandomProcess, lognormal


def _standard_normals(count: int) -> dict[str, Any]:
    return {f"u{index}": stats.norm() for index in range(1, count + 1)}


def rare_plane_margin(**u: Values) -> Values:
    return 6 * np.sqrt(10) - sum(u.values())


def rare_plane() -> Benchmark:
    """A plane in ten dimensions that fails once in a billion, out of plain sampling's reach."""
    problem = Problem(rare_plane_margin, _standard_normals(10), vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=9.866e-10))


def hidden_branch_margin(u1: Values, u2: Values) -> Values:
    return np.minimum(1.5 - u1 / 4, 8 * (3.8 - u2))


def hidden_branch() -> Benchmark:
    """A steep failure mode, hidden behind a gentle one that governs everywhere near the mean."""
    problem = Problem(hidden_branch_margin, _standard_normals(2), vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=7.235e-5))


def two_of_two_margins(u1: Values, u2: Values) -> dict[str, Values]:
    return {"first": 2.5 - u1, "second": 2.5 - u2}


def two_of_two() -> Benchmark:
    """A parallel system, which fails only in the corner where both of its modes do."""
    problem = Problem(two_of_two_margins, _standard_normals(2), system="parallel", vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=3.856e-5))


def correlated_lognormals_margin(resistance: Values, load: Values) -> Values:
    return resistance - load


def correlated_lognormals() -> Benchmark:
    """Lognormal resistance and load, whose correlation changes on the way to normal space."""
    problem = Problem(
        correlated_lognormals_margin,
        {"resistance": lognormal(300.0, cov=0.3), "load": lognormal(100.0, cov=0.4)},
        correlation={("resistance", "load"): 0.6},
        vectorized=True,
    )
    return Benchmark(problem=problem, reference=Reference(pf=1.287e-4))


def long_storm_margin(load: Values) -> Values:
    return 5.5 - load


def long_storm() -> Benchmark:
    """A rare peak of a Gaussian load, at any time in a thousand correlation lengths.

    The reference is by Rice's formula.
    """
    load = RandomProcess(stats.norm(), correlation_length=1.0)
    problem = Problem(long_storm_margin, {"load": load}, time=(0.0, 1000.0), vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=6.08e-5))


def never_margin(u1: Values) -> Values:
    return 1 + u1**2


def never() -> Benchmark:
    """A margin that is positive everywhere, so a method must report a bound and stop."""
    problem = Problem(never_margin, _standard_normals(1), vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=0.0))


def always_margin(u1: Values) -> Values:
    return -1 - u1**2


def always() -> Benchmark:
    """A margin that is negative everywhere, so there is no failure surface to find."""
    problem = Problem(always_margin, _standard_normals(1), vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=1.0))
