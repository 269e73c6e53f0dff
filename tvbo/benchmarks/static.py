"""Problems without time.

The four-branch system and the bridge are from Teixeira, O'Connor and Nogal (2021).
"""

from typing import Any

import numpy as np
from scipy import stats

from tvbo.benchmarks.benchmark import Benchmark, Reference, Values
from tvbo.problem import Problem, lognormal, normal


def four_branch_margin(x1: Values, x2: Values) -> Values:
    """The least of two parabolic and two straight branches, each 3 away from the origin."""
    parabolic = 3 + 0.1 * (x1 - x2) ** 2 - np.abs(x1 + x2) / np.sqrt(2)
    straight = 6 / np.sqrt(2) - np.abs(x1 - x2)
    return np.minimum(parabolic, straight)


def four_branch() -> Benchmark:
    """A series system with four separate failure regions in two dimensions."""
    problem = Problem(four_branch_margin, {"x1": stats.norm(), "x2": stats.norm()}, vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=4.4573e-3))


def bridge_live_load_margin(
    fy: Values,
    plastic_modulus: Values,
    model_factor: Values,
    steel_factor: Values,
    asphalt_factor: Values,
    concrete_factor: Values,
    truck_moment: Values,
    impact_factor: Values,
    distribution_factor: Values,
) -> Values:
    """A girder's plastic moment less the moment from traffic, in kN m.

    The three weight factors have no effect. They are arguments so that a method must find that out.
    """
    resistance = 0.5e-3 * fy * plastic_modulus * model_factor  # MPa cm³ is 1e-3 kN m
    return resistance - truck_moment * impact_factor * distribution_factor


def bridge_margin(
    fy: Values,
    plastic_modulus: Values,
    model_factor: Values,
    steel_factor: Values,
    asphalt_factor: Values,
    concrete_factor: Values,
    truck_moment: Values,
    impact_factor: Values,
    distribution_factor: Values,
) -> Values:
    """A girder's plastic moment less the moments from traffic and dead load, in kN m."""
    resistance = 0.5e-3 * fy * plastic_modulus * model_factor
    noncomposite = 32.07 * steel_factor
    composite = 142.5 * concrete_factor + 54.72 * asphalt_factor + 4.39 * steel_factor + 1.49
    traffic = truck_moment * impact_factor * distribution_factor
    return resistance - noncomposite - composite - traffic


def _bridge_inputs() -> dict[str, Any]:
    def from_logarithm(mean: float, std: float) -> Any:
        return stats.lognorm(s=std, scale=np.exp(mean))

    return {
        "fy": from_logarithm(5.5245, 0.1196),
        "plastic_modulus": from_logarithm(9.1106, 0.025),
        "model_factor": from_logarithm(0.0978, 0.1146),
        "steel_factor": from_logarithm(0.0264, 0.0799),
        "asphalt_factor": lognormal(1.0, cov=0.1),
        "concrete_factor": lognormal(1.0, cov=0.1),
        "truck_moment": from_logarithm(5.4446, 0.3447),
        "impact_factor": from_logarithm(0.1098, 0.0998),
        "distribution_factor": from_logarithm(0.3568, 0.1235),
    }


def bridge() -> Benchmark:
    """A steel bridge girder in bending, with nine lognormal inputs.

    This is the formula that the paper prints. Its published probability is `bridge_live_load`'s.
    """
    problem = Problem(bridge_margin, _bridge_inputs(), vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=1.0292e-2))


def bridge_live_load() -> Benchmark:
    """The bridge girder without dead load, so that three of its nine inputs have no effect."""
    problem = Problem(bridge_live_load_margin, _bridge_inputs(), vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=1.6262e-3))


def short_column_margin(b: Values, h: Values, force: Values, moment: Values, fy: Values) -> Values:
    """The unused share of a rectangular section's plastic capacity in bending and compression."""
    return 1 - 4 * moment / (b * h**2 * fy) - (force / (b * h * fy)) ** 2


def short_column_area(b: float, h: float) -> float:
    return b * h


def short_column() -> Benchmark:
    """The lightest short column with a reliability index of 2.5, under correlated loads.

    The optimum is by quadrature, so it differs a little from the one usually quoted from FORM.
    """
    problem = Problem(
        short_column_margin,
        {
            "force": normal(500.0, std=100.0),
            "moment": normal(2000.0, std=400.0),
            "fy": lognormal(5.0, std=0.5),
        },
        correlation={("force", "moment"): 0.5},
        design={"b": (5.0, 15.0), "h": (15.0, 25.0)},
        vectorized=True,
    )
    max_pf = float(stats.norm.sf(2.5))
    return Benchmark(
        problem=problem,
        reference=Reference(pf=max_pf, design={"b": 8.6482, "h": 25.0}, cost=216.205),
        cost=short_column_area,
        max_pf=max_pf,
    )
