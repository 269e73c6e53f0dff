"""The life-cycle cost of a corroding steel beam, from Kroetz, Moustapha, Beck and Sudret (2020).

Three corrosion scenarios share one simulator, so the runs of one serve the others.
Units are newtons, metres and years.
"""

from typing import Any

import numpy as np

from tvbo.benchmarks.benchmark import Benchmark, Reference, Values
from tvbo.problem import Accumulated, Problem, PulseProcess, RandomProcess, lognormal, normal

SPAN = 5.0
UNIT_WEIGHT = 78.5e3
CORROSION_RATE = 1e-3


def beam_margin(b: Values, h: Values, fy: Values, depth: Values, force: Values) -> Values:
    """The plastic moment less the midspan moment, with `depth` corroded from every face."""
    sound_b = np.maximum(b - 2 * depth, 0.0)
    sound_h = np.maximum(h - 2 * depth, 0.0)
    self_weight = UNIT_WEIGHT * b * h  # rust carries nothing, but it still weighs
    return sound_b * sound_h**2 * fy / 4 - force * SPAN / 4 - self_weight * SPAN**2 / 8


def beam_cost(b0: float, h0: float) -> float:
    return b0 * h0 / 125


def beam_failure_cost(b0: float, h0: float) -> float:
    return 1000 * beam_cost(b0, h0)


def _beam(corrosion_rate: Any, reference: Reference) -> Benchmark:
    problem = Problem(
        beam_margin,
        {
            "b": lambda b0: lognormal(b0, cov=0.03),
            "h": lambda h0: lognormal(h0, cov=0.03),
            "fy": lognormal(240e6, cov=0.1),
            "depth": Accumulated(corrosion_rate),
            "force": RandomProcess(normal(6e3, cov=0.3), correlation_length=1 / 12),
        },
        time=np.linspace(0.0, 10.0, 601),
        design={"b0": (0.1, 0.5), "h0": (0.01, 0.06)},
        vectorized=True,
    )
    return Benchmark(
        problem=problem,
        reference=reference,
        cost=beam_cost,
        failure_cost=beam_failure_cost,
        discount_rate=0.01,
    )


def beam_fixed() -> Benchmark:
    """The cheapest beam over ten years of random load, corroding at a known rate."""
    reference = Reference(pf=5.7e-5, design={"b0": 0.319, "h0": 0.06}, cost=1.610e-4)
    return _beam(CORROSION_RATE, reference)


def beam_variable() -> Benchmark:
    """The cheapest beam over ten years of random load, corroding at one uncertain rate."""
    reference = Reference(pf=2.22e-2, design={"b0": 0.5, "h0": 0.06}, cost=5.09e-3)
    return _beam(lognormal(CORROSION_RATE, cov=0.3), reference)


def beam_pulse() -> Benchmark:
    """The cheapest beam over ten years of random load, corroding at a new rate each year."""
    reference = Reference(pf=8.9e-5, design={"b0": 0.380, "h0": 0.06}, cost=1.971e-4)
    return _beam(PulseProcess(lognormal(CORROSION_RATE, cov=0.3), period=1.0), reference)
