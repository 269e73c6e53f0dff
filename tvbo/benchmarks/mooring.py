"""A stand-in for the floating wind turbine of Cousin et al. (2022), section 6.

The design variables, the uncertainties and the seven constraints are the paper's. Its solver is
proprietary, so the physics and the optimum are not. docs/mooring.md lists the assumptions.
"""

import math
from functools import lru_cache, partial
from typing import Any, Literal

import numpy as np
from scipy import stats
from torch import Tensor

from tvbo.benchmarks import mooring_floater as floater
from tvbo.benchmarks.benchmark import Benchmark, Reference
from tvbo.benchmarks.mooring_lines import NOMINAL_LENGTH, Lines, LineState, load_catenary
from tvbo.problem import Extreme, Integral, SpectralProblem, lognormal
from tvbo.spectra import jonswap, narrow_band_damage_rate, spectral_moments

DESIGN = {"extra_length": (-0.5, 2.0), "line_mass": (70.0, 180.0), "fairlead": (0.0, 1.0)}
UNIFORM_INPUTS = {"heading": (-10.0, 10.0), "surge_drag": (1e5, 1e6), "pitch_drag": (3e10, 7e10)}
STATES = {
    "wave_height": [1.0, 1.5, 2.2, 3.0, 4.2, 5.5, 7.5],
    "peak_period": [6.5, 7.2, 8.0, 9.0, 10.2, 11.5, 13.0],
    "wind_speed": [5.0, 8.0, 11.0, 14.0, 17.0, 20.0, 24.0],
}
WEIGHTS = [0.20, 0.28, 0.24, 0.15, 0.09, 0.03, 0.01]
YEAR = 365 * 24 * 3600.0
MAX_SURGE = 10.0  # 5 % of the water depth
MAX_PF = 1e-4

# A tension range R can be repeated FATIGUE_CONSTANT · (breaking load / R)³ times, in the median.
FATIGUE_EXPONENT, FATIGUE_CONSTANT = 3.0, 316.0
INTERCEPT_LOG_STD = 0.8
RESISTANCE_COV = 0.3
BREAKING_LOAD_PER_MASS = 52.0  # kN per kg/m


def mooring() -> Benchmark:
    """The lightest mooring of a floating wind turbine under surge, slack and fatigue limits.

    Needs MoorPy: `pip install 'tvbo[mooring]'`.
    """
    load_catenary()  # fail here, since a study would skip the runs that fail
    constraints: dict[str, Extreme | Integral] = {"surge": _extreme("surge", "max", MAX_SURGE)}
    for line in (1, 2, 3):
        constraints[f"slack{line}"] = _extreme(f"tension{line}", "min", 0.0)
    for line, rate in enumerate((_damage1, _damage2, _damage3), start=1):
        constraints[f"fatigue{line}"] = Integral(rate=rate, limit=lognormal(1, cov=RESISTANCE_COV))

    uniform = {name: stats.uniform(low, high - low) for name, (low, high) in UNIFORM_INPUTS.items()}
    problem = SpectralProblem(
        simulate,
        inputs={**uniform, "intercept": _intercept},
        design=dict(DESIGN),
        states=STATES,
        weights=WEIGHTS,
        duration=YEAR,
        constraints=constraints,
    )
    # Found without a surrogate, by `python -m experiments mooring-reference`.
    optimum = {"extra_length": 2.0, "line_mass": 94.237, "fairlead": 0.55438}
    reference = Reference(pf=MAX_PF, design=optimum, cost=238.48)
    return Benchmark(problem=problem, reference=reference, cost=chain_mass, max_pf=MAX_PF)


def chain_mass(extra_length: float, line_mass: float) -> float:
    """The cost: tonnes of chain in the three lines."""
    return 3 * (NOMINAL_LENGTH + extra_length) * line_mass / 1000


def simulate(
    extra_length: float,
    line_mass: float,
    fairlead: float,
    heading: float,
    surge_drag: float,
    pitch_drag: float,
    wave_height: float,
    peak_period: float,
    wind_speed: float,
) -> dict[str, float]:
    """The mean, m0 and m2 of surge (in m) and of each line's top tension (in kN), in one sea state.

    `heading` is the angle from the wind to the waves, in degrees.
    """
    lines = _equilibrium(extra_length, line_mass, fairlead, wind_speed)
    sea = jonswap(floater.OMEGA, wave_height, peak_period, unit="rad/s")
    motion = floater.response(sea, math.radians(heading), lines.stiffness, surge_drag, pitch_drag)

    means = [lines.position[0], *lines.tension / 1000]
    transfers = np.vstack([motion[:, 0], lines.tension_gradient @ motion.T / 1000])
    spectra = np.abs(transfers) ** 2 * sea
    columns = {"mean": means} | spectral_moments(
        floater.OMEGA, spectra, (0, 2), sided="one", unit="rad/s"
    )
    return {
        f"{process}_{statistic}": float(values[row])
        for row, process in enumerate(("surge", "tension1", "tension2", "tension3"))
        for statistic, values in columns.items()
    }


@lru_cache(maxsize=64)  # the uncertain inputs act on the waves only
def _equilibrium(
    extra_length: float, line_mass: float, fairlead: float, wind_speed: float
) -> LineState:
    lines = Lines(extra_length, line_mass, fairlead)
    return lines.equilibrium(floater.steady_load(wind_speed), floater.restoring())


def _extreme(process: str, side: Literal["max", "min"], limit: float) -> Extreme:
    m0, m2, mean = f"{process}_m0", f"{process}_m2", f"{process}_mean"
    return Extreme(m0=m0, m2=m2, mean=mean, side=side, limit=limit, law="gumbel")


def _intercept(line_mass: float) -> Any:
    median = FATIGUE_CONSTANT * (BREAKING_LOAD_PER_MASS * line_mass) ** FATIGUE_EXPONENT
    return stats.lognorm(INTERCEPT_LOG_STD, scale=median)


# A rate picks its outputs by the names of its parameters, so each line has its own.
def _damage1(tension1_m0: Tensor, tension1_m2: Tensor, intercept: Tensor) -> Tensor:
    return _damage(tension1_m0, tension1_m2, intercept=intercept)


def _damage2(tension2_m0: Tensor, tension2_m2: Tensor, intercept: Tensor) -> Tensor:
    return _damage(tension2_m0, tension2_m2, intercept=intercept)


def _damage3(tension3_m0: Tensor, tension3_m2: Tensor, intercept: Tensor) -> Tensor:
    return _damage(tension3_m0, tension3_m2, intercept=intercept)


_damage = partial(narrow_band_damage_rate, exponent=FATIGUE_EXPONENT)
