"""Designs under a bound on the hazard, given evidence, or steeply discounted, against quadrature.

One size resists the load at first and the other at the end, so their best balance differs from
the one that the whole life's probability would give.
"""

import numpy as np
import pytest
from scipy import optimize, stats

import tvbo

UNIT, YEARS = stats.norm(), np.arange(1, 5)
OPTIONS = {"seed": 0, "tolerance": 0.1}


def margin(early, late, r, s, t):
    return early * (4 - t) / 3 + late * (t - 1) / 3 + r - s


INPUTS, SIZES = {"r": UNIT, "s": tvbo.PulseProcess(UNIT, 1)}, {"early": (2, 9), "late": (2, 9)}
PROBLEM = tvbo.Problem(margin, INPUTS, time=YEARS, design=SIZES)


def standing(sizes, law=UNIT):
    r = np.linspace(-8, 8, 801)
    return np.r_[1, 0.02 * law.pdf(r) @ UNIT.cdf(margin(*sizes, r[:, None], 0, YEARS)).cumprod(1)]


def least(total, slack=lambda sizes: 1.0):
    bounds, constraint = list(SIZES.values()), {"type": "ineq", "fun": slack}
    return optimize.minimize(total, [6, 6], bounds=bounds, constraints=constraint).fun


def sizes_of(result):
    assert result.converged, result.reason
    return np.array([*result.design.values()])


def test_the_cheapest_design_whose_worst_year_meets_its_bound():
    def slack(sizes):
        left = standing(sizes)
        return np.log(1e-4 / (1 - left[1:] / left[:-1]))

    result = tvbo.optimize(
        PROBLEM, lambda early, late: 8 * early + late, max_hazard=1e-4, **OPTIONS
    )
    assert result.cost == pytest.approx(least(lambda sizes: sizes @ [8, 1], slack), rel=0.007)
    assert slack(sizes_of(result)).min() > -0.1 and result.active == ["hazard <= 0.0001"]


def test_the_cheapest_design_given_a_measurement_and_survival():
    def total(sizes):
        left = standing(sizes, stats.norm(-0.8, 0.2**0.5))
        return sizes.sum() - 2000 * np.diff(left)[2:] @ 1.05 ** -(YEARS[2:] - 1.0) / left[2]

    options = {"given": [tvbo.Survived(2), tvbo.Measured("r", -1.0, std=0.5)]} | OPTIONS
    result = tvbo.optimize(
        PROBLEM, lambda early, late: early + late, failure_cost=2000, discount_rate=0.05, **options
    )
    assert total(sizes_of(result)) == pytest.approx(least(total), rel=0.005)
    assert result.cost == pytest.approx(total(sizes_of(result)), rel=0.005)


def test_a_steep_discount_favours_the_size_that_puts_failure_off():
    def total(sizes):
        return sizes.sum() - 5e4 * np.diff(standing(sizes)) @ 10.0 ** -(YEARS - 1.0).clip(1)

    result = tvbo.optimize(
        PROBLEM, lambda early, late: early + late, failure_cost=5e4, discount_rate=9, **OPTIONS
    )
    assert total(sizes_of(result)) == pytest.approx(least(total), rel=0.005)
    lower, upper = result.cost_interval
    assert 0.98 * upper < lower < total(sizes_of(result)) < upper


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
        tvbo.Study(PROBLEM, cost=lambda early: early, **options)
