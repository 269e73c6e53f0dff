"""The curve over the life and what follows from it, against quadrature."""

import json
import math
import pickle

import numpy as np
import pytest
from scipy import stats

import tvbo
from experiments.references import life_curves
from tvbo.results.result import result_from_dict

UNIT = stats.norm()


@pytest.fixture(scope="module")
def bar():
    problem, exact = life_curves.bar()
    return tvbo.failure_probability(problem, seed=0), exact


def test_every_year_and_its_hazard_lie_in_their_bands(bar):
    result, exact = bar
    hazard = np.diff(exact, prepend=0) / (1 - np.r_[0, exact[:-1]])
    for found, (lower, upper), true in [
        (result.pf_curve, result.pf_curve_interval, exact),
        (result.hazard(), result.hazard_interval(), hazard),
    ]:
        np.testing.assert_allclose(found, true, rtol=0.1)
        assert ((lower <= true) & (true <= upper)).mean() > 0.9 and (upper < 1.3 * lower).all()
    assert [end[-1] for end in result.pf_curve_interval] == pytest.approx(result.interval)


def test_longer_periods_and_the_life(bar):
    result, exact = bar
    assert result.hazard(10)[1] == pytest.approx((exact[19] - exact[9]) / (1 - exact[9]), rel=0.1)
    assert result.life(max_pf=exact[24]) == pytest.approx(25, abs=1)
    assert result.life(max_hazard=exact[30] - exact[29]) == pytest.approx(30, abs=1)
    assert result.life(max_pf=0.5) == math.inf and result.life(max_pf=1e-9) == 1


def test_the_curve_survives_json_and_pickling(bar):
    result = bar[0]
    stored = json.loads(json.dumps(result.to_dict() | {"runs": {}}))
    for other in (result_from_dict(stored), pickle.loads(pickle.dumps(result))):
        np.testing.assert_array_equal(other.hazard_interval(), result.hazard_interval())


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda result: result.hazard(0), "period must be a positive"),
        (lambda result: result.hazard(0.5), "shorter than the step"),
        (lambda result: result.life(), "max_pf="),
        (lambda result: result.life(max_pf=2), "below 1"),
        (lambda _: tvbo.Result(pf=0.1, interval=(0, 1)).hazard(), "time="),
    ],
)
def test_questions_that_have_no_answer(bar, ask, message):
    with pytest.raises(ValueError, match=message):
        ask(bar[0])


def test_runs_go_to_an_early_life_that_the_whole_does_not_depend_on():
    def margin(a, b, t):
        return 2 + 3 * np.exp(-3 * t) - 0.6 * a - 0.8 * b + 0.4 * np.sin(7 * t) * (1 - t)

    times = np.linspace(0, 1, 9)
    result = tvbo.failure_probability(
        tvbo.Problem(margin, {"a": UNIT, "b": UNIT}, time=times), seed=0, tolerance=0.08
    )
    exact = UNIT.sf(np.minimum.accumulate(margin(0, 0, times)))
    np.testing.assert_allclose(result.pf_curve, exact, rtol=0.15)


def test_a_load_that_fails_both_ways_in_a_long_life():
    load = tvbo.RandomProcess(UNIT, 1.0)
    problem = tvbo.Problem(lambda s: 25 - s**2, {"s": load}, time=(0, 2000))
    result = tvbo.failure_probability(problem, seed=0, tolerance=0.1)
    rice = 2 * 2000 * math.sqrt(2) / (2 * math.pi) * math.exp(-12.5)
    assert result.converged and result.pf == pytest.approx(rice, rel=0.1)
    np.testing.assert_allclose(result.hazard(500), rice / 4, rtol=0.1)
