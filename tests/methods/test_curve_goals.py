"""Designs under a bound on the hazard, or given evidence, against quadrature."""

import numpy as np
import pytest
from scipy import optimize, stats

import tvbo

UNIT, YEARS = stats.norm(), np.arange(1, 7)
PROBLEM = tvbo.Problem(
    lambda size, r, s, t: size + r - s - 0.3 * t,
    {"r": UNIT, "s": tvbo.PulseProcess(UNIT, 1)},
    time=YEARS,
    design={"size": (3, 10)},
)
OPTIONS = {"seed": 0, "tolerance": 0.1}


def standing(size, law=UNIT):
    r = np.linspace(-8, 8, 801)
    return np.r_[1, 0.02 * law.pdf(r) @ UNIT.cdf(size + r[:, None] - 0.3 * YEARS).cumprod(1)]


def test_the_worst_year_meets_its_bound():
    result = tvbo.optimize(PROBLEM, lambda size: size, max_hazard=1e-4, **OPTIONS)
    left = standing(result.design["size"])
    assert result.converged and result.active == ["hazard <= 0.0001"]
    assert 0.75e-4 < (1 - left[1:] / left[:-1]).max() < 1.1e-4


def test_the_cheapest_design_given_a_measurement_and_survival():
    def total(size):
        left = standing(size, stats.norm(-0.8, 0.2**0.5))
        return size - 2000 * np.diff(left)[2:] @ 1.05 ** -(YEARS[2:] - 1.0) / left[2]

    given = [tvbo.Survived(2), tvbo.Measured("r", -1.0, std=0.5)]
    result = tvbo.optimize(
        PROBLEM, lambda size: size, failure_cost=2000, discount_rate=0.05, given=given, **OPTIONS
    )
    best = optimize.minimize_scalar(total, bounds=(3, 10))
    assert result.converged and total(result.design["size"]) < best.fun + 0.03
    assert result.cost == pytest.approx(total(result.design["size"]), abs=0.03)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_hazard": 2}, "below 1"),
        ({"max_hazard": 1e-4, "period": 0.5}, "shorter than the step"),
        ({"max_hazard": 1e-4, "method": "egra-ego"}, "max_hazard="),
        ({"max_pf": {"margin": 1e-4}, "given": [tvbo.Survived(2)]}, "by mode"),
    ],
)
def test_goals_that_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        tvbo.Study(PROBLEM, cost=lambda size: size, **options)
