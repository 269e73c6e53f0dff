"""Responses that depend on time explicitly, from Hu and Du (2015).

Each fails if its response passes a threshold anywhere in an interval.
"""

from typing import Any

import numpy as np

from tvbo.benchmarks.benchmark import Benchmark, Reference, Values
from tvbo.problem import Problem, normal


def sine_chirp_margin(x: Values, t: Values) -> Values:
    return 0.014 - np.sin(2.5 * x) * np.cos((t + 0.4) ** 2) / (x**2 + 4)


def sine_chirp() -> Benchmark:
    """One input and time, with safe local minima between the mean and the failure region."""
    problem = Problem(
        sine_chirp_margin, {"x": normal(10.0, std=0.5)}, time=(1.0, 2.5), vectorized=True
    )
    return Benchmark(problem=problem, reference=Reference(pf=1.0352e-4))


def absorber_margin(
    k1: Values, m1: Values, k2: Values, m2: Values, c2: Values, t: Values
) -> Values:
    """35 less the dynamic amplification of the main mass, at the forcing frequency `t` in rad/s."""
    main = k1 - m1 * t**2
    tuned = k2 - m2 * t**2
    inertia = m2 * t**2
    damping = c2 * t
    determinant = np.hypot(damping * (main - inertia), k2 * inertia - main * tuned)
    return 35 - k1 * np.hypot(damping, tuned) / determinant


def _absorber_problem(frequencies: Any) -> Problem:
    inputs = {
        "k1": normal(3e6, std=9e4),
        "m1": normal(1.6e4, std=200.0),
        "k2": normal(8.5e4, std=2e3),
        "m2": normal(480.0, std=5.0),
        "c2": normal(300.0, std=5.0),
    }
    return Problem(absorber_margin, inputs, time=frequencies, vectorized=True)


def absorber() -> Benchmark:
    """A tuned vibration absorber with two sharp resonances, over a continuous frequency band."""
    return Benchmark(problem=_absorber_problem((8.0, 28.0)), reference=Reference(pf=4.32e-2))


def absorber_200() -> Benchmark:
    """The vibration absorber at 200 frequencies, which gives the published probability.

    The resonances are narrow enough for this grid to miss a quarter of the failures.
    """
    problem = _absorber_problem(np.linspace(8.0, 28.0, 200))
    return Benchmark(problem=problem, reference=Reference(pf=3.33e-2))


# The beam's load has seven random terms. Each multiplies a sum of sines, listed here by row.
# The frequencies and phases of the first two rows are a stand-in for the paper's: they are the
# next two rows, a quarter of a cycle ahead.
_FREQUENCIES = np.array(
    [[0.10, 0.33, 0.03, 0.29, 0.11, 0.26, 0.38], [0.28, 0.07, 0.59, 0.55, 0.42, 0.23, 0.29]]
)
_PHASES = np.array(
    [[1.25, 0.52, 2.62, 0.23, 0.91, -1.39, -2.45], [0.73, 0.00, -0.45, -0.50, 1.93, -3.64, -3.00]]
)
_SINES: list[tuple[Any, Any, Any]] = [  # amplitudes, frequencies, phases
    ([0.13, 0.36, 0.14, 3.07, 0.17, 0.13, 0.12], _FREQUENCIES[0], _PHASES[0] + np.pi / 2),
    ([0.02, 0.18, 0.09, 0.13, 0.69, 0.04, 0.27], _FREQUENCIES[1], _PHASES[1] + np.pi / 2),
    ([0.08, 0.29, 0.14, 3.09, 0.05, 0.37, 0.13], _FREQUENCIES[0], _PHASES[0]),
    ([0.03, 0.06, 0.01, 0.04, 0.63, 0.30, 0.06], _FREQUENCIES[1], _PHASES[1]),
    ([0.03], [0.52], [0.18]),
    ([0.01], [0.77], [-1.71]),
    ([0.01], [0.91], [-2.46]),
]


def loaded_beam_margin(
    strength: Values,
    width: Values,
    height: Values,
    xi1: Values,
    xi2: Values,
    xi3: Values,
    xi4: Values,
    xi5: Values,
    xi6: Values,
    xi7: Values,
    t: Values,
) -> Values:
    """The plastic moment less the midspan moment after `t` years, in N m."""
    span, unit_weight, corrosion_rate = 5.0, 7.85e4, 5e-5
    force = 6500 + sum(
        xi * (np.sin(np.multiply.outer(t, frequencies) + phases) @ amplitudes)
        for xi, (amplitudes, frequencies, phases) in zip(
            (xi1, xi2, xi3, xi4, xi5, xi6, xi7), _SINES, strict=True
        )
    )
    loss = 2 * corrosion_rate * t
    resistance = (width - loss) * (height - loss) ** 2 * strength / 4
    return resistance - force * span / 4 - unit_weight * width * height * span**2 / 8


def loaded_beam() -> Benchmark:
    """A corroding beam under a load made of random harmonics, with ten inputs and time.

    Part of the load is a stand-in, so the reference is not the published 3.03e-2.
    """
    inputs = {
        "strength": normal(2.4e8, std=2.4e7),
        "width": normal(0.2, std=0.01),
        "height": normal(0.04, std=4e-3),
    }
    for term, std in enumerate((100.0, 50.0, 98.0, 121.0, 227.0, 98.0, 121.0), start=1):
        inputs[f"xi{term}"] = normal(0.0, std=std)
    problem = Problem(loaded_beam_margin, inputs, time=(0.0, 35.0), vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=4.56e-2))
