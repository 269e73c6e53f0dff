"""The curve over the life, its hazard, and probabilities after inspections, against quadrature."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import stats

import tvbo
from experiments import columns
from experiments.references import life_curves
from experiments.references.life_curves import WEAR_RATE, Array, Case
from experiments.runner import Experiment, Row, Table
from tvbo.comparison.records import Record
from tvbo.comparison.replications import Replication

_COUNTED = 1e-7  # years by whose end the probability is smaller are not judged
_INSPECTED, _ERROR = 20, 0.02  # the wall's age at its inspection, and the error in its wear


def solve(problem: tvbo.Problem, replication: Replication, **more: Any) -> tvbo.Result:
    budget = 12 if replication.quick else None
    return tvbo.failure_probability(
        problem, seed=replication.seed, device=replication.device, max_calls=budget, **more
    )


def curve(case: Callable[[], Case], replication: Replication) -> Record:
    problem, exact = case()
    result, judged = solve(problem, replication), exact > _COUNTED
    assert result.times is not None and result.pf_curve is not None and result.pf_curve_interval
    years = np.arange(1, len(exact) + 1)
    found, lower, upper = (
        np.interp(years, result.times, values)
        for values in (result.pf_curve, *result.pf_curve_interval)
    )
    hazard = np.diff(exact, prepend=0) / (1 - np.r_[0, exact[:-1]])
    least, most = result.hazard_interval()
    return {
        "calls": result.calls,
        "converged": result.converged,
        "error": result.pf / exact[-1] - 1,
        "curve_error": np.abs(found / exact - 1)[judged].max(),
        "hazard_error": np.abs(result.hazard() / hazard - 1)[judged].max(),
        "band": ((lower <= exact) & (exact <= upper))[judged].mean(),
        "hazard_band": ((least <= hazard) & (hazard <= most))[judged].mean(),
    }


def _missed(wear: Array) -> Array:
    """The chance that an inspection overlooks so much wear."""
    return np.exp(-((wear / 0.15) ** 2))


def updating(score: float | None, detects: bool, replication: Replication) -> Record:
    """The wall after twenty years. Its wear is measured at this `score` of its own law, if any."""
    given: list[tvbo.Survived | tvbo.Measured] = [tvbo.Survived(until=_INSPECTED)]
    likelihood: Callable[[Array], Array] = np.ones_like
    if score is not None:
        value = _INSPECTED * WEAR_RATE.isf(stats.norm.sf(score))
        given.append(tvbo.Measured("wear", value, std=_ERROR, t=_INSPECTED))
        likelihood = stats.norm(value, _ERROR).pdf
    if detects:
        given.append(tvbo.Measured("wear", likelihood=_missed, t=_INSPECTED))
        likelihood = _missed
    problem, failed = life_curves.wall(lambda rate: likelihood(_INSPECTED * rate))
    exact = (failed[-1] - failed[_INSPECTED - 1]) / (1 - failed[_INSPECTED - 1])
    earlier = solve(problem, replication)
    result = solve(problem, replication, given=given, data=earlier.runs)
    holds = result.interval[0] <= exact <= result.interval[1]
    error = result.pf / exact - 1
    return {"calls": result.calls, "converged": result.converged, "error": error, "band": holds}


CASES = [
    getattr(life_curves, name) for name in ["bar", "wall", "floor", "beam", "tie", "fast_load"]
]
EVIDENCE = {
    "survival": (None, False),
    "wear at its median": (0.0, False),
    "wear 3 deviations up": (3.0, False),
    "wear 3 deviations down": (-3.0, False),
    "no wear detected": (None, True),
}
SHARE = partial(columns.statistic, np.mean, form=columns.percent)
COMMON = {
    "calls": columns.mean("calls"),
    "converged": SHARE("converged"),
    "median error": columns.median("error", columns.percent),
    "worst error": columns.worst("error", columns.percent),
    "band holds": SHARE("band"),
}
YEARLY = {
    "worst year": columns.median("curve_error", columns.percent),
    "worst hazard": columns.median("hazard_error", columns.percent),
    "hazard's band holds": SHARE("hazard_band"),
}

EXPERIMENT = Experiment(
    "life",
    'The whole service life, by `"auto"`',
    [
        Table(
            "Curves",
            COMMON | YEARLY | columns.USAGE,
            [
                Row(f"{case.__name__}/auto", partial(curve, case), 10, case is life_curves.bar)
                for case in CASES
            ],
            "Each seed's worst year above 1e-7 is taken, and then the median over the seeds.",
        ),
        Table(
            "The wall after twenty years",
            COMMON,
            [Row(f"{name}/auto", partial(updating, *kind), 10) for name, kind in EVIDENCE.items()],
            "The calls are those made beyond the runs of the study without evidence.",
        ),
    ],
)
