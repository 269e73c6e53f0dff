"""Probabilities after inspections, against closed forms and quadrature."""

import math

import numpy as np
import pytest
from scipy import stats

import tvbo
from experiments.references import life_curves

UNIT, YEARS = stats.norm(), np.arange(1, 11)
NARROW = stats.norm(0, 0.1)
INPUTS = {
    "r": UNIT,
    "loss": tvbo.Accumulated(stats.norm(0.1, 0.04)),
    "s": tvbo.PulseProcess(UNIT, 1),
}
WORN = tvbo.Problem(lambda r, loss, s: 5.5 + r - loss - s, INPUTS, time=YEARS)


def worn(likelihood, until):
    """The curve after `until`, given survival to then and a likelihood of r and the rate."""
    (r, rate), weights = life_curves.nodes(UNIT, INPUTS["loss"].rate, count=281)
    standing = (weights * likelihood(r, rate)[:, 0]) @ UNIT.cdf(
        5.5 + r - rate * (YEARS - 1)
    ).cumprod(1)
    return (1 - standing / standing[until - 1]).clip(0)


def test_a_new_inspection_reuses_the_stored_runs(tmp_path):
    options = {"store": tmp_path / "study.db", "seed": 0, "tolerance": 0.08}
    before = tvbo.failure_probability(WORN, **options)
    # The loss is three standard deviations above its mean.
    given = [tvbo.Survived(until=5), tvbo.Measured("loss", 0.88, std=0.02, t=5)]
    after = tvbo.failure_probability(WORN, given=given, **options)
    exact = worn(lambda r, rate: stats.norm.pdf(4 * rate, 0.88, 0.02), 5)
    assert after.converged and after.calls <= before.calls + 6
    np.testing.assert_allclose(after.pf_curve, exact, rtol=0.08)
    assert tvbo.failure_probability(WORN, **options).pf == pytest.approx(before.pf, rel=0.1)


def test_a_crack_that_was_not_detected():
    def missed(size):
        return math.exp(-max(size, 0))  # it takes no arrays

    given = tvbo.Measured(lambda r, loss: loss - 2 * r, likelihood=missed, t=3)
    result = tvbo.failure_probability(WORN, given=[given, tvbo.Survived(3)], seed=0, tolerance=0.08)
    exact = worn(lambda r, rate: np.exp(-(2 * rate - 2 * r).clip(0)), 3)
    assert result.converged and result.pf == pytest.approx(exact[-1], rel=0.08)


def test_a_precise_measurement_of_a_sum_without_time():
    problem = tvbo.Problem(lambda a, b, c: 4 - a - c + 0 * b, dict.fromkeys("abc", UNIT))
    given = [tvbo.Measured(lambda a, b: a + b, 2.0, std=1e-3)]
    result = tvbo.failure_probability(problem, given=given, seed=0)
    assert result.pf == pytest.approx(UNIT.sf(3 / 1.5**0.5), rel=0.05) and result.times is None


def test_a_field_that_is_measured_at_one_point():
    points = np.linspace(0, 1, 50)
    problem = tvbo.Problem(lambda c: 1.5 + c.mean(), {"c": tvbo.RandomField(UNIT, points, 0.1)})
    given = tvbo.Measured(lambda c: c[10], -2.0, std=0.1)
    result = tvbo.failure_probability(problem, given=given, seed=0, tolerance=0.1)
    kernel = np.exp(-(((points[:, None] - points) / 0.1) ** 2))
    gain = kernel[10].mean() / 1.01
    exact = stats.norm(-2 * gain, (kernel.mean() - 1.01 * gain**2) ** 0.5).cdf(-1.5)
    assert result.converged and result.pf == pytest.approx(exact, rel=0.1)


def test_the_load_of_each_of_twelve_years_tells_its_mean():
    inputs = {"m": UNIT, "s": lambda m: tvbo.PulseProcess(tvbo.normal(m, std=1), 1)}
    problem = tvbo.Problem(lambda s: 4 - s, inputs, time=np.arange(1, 16))
    loads = np.random.default_rng(0).normal(0.5, 1, 12)
    given = [tvbo.Measured("s", load, std=0.1, t=t) for t, load in enumerate(loads, 1)]
    result = tvbo.failure_probability(problem, given=given, seed=0, tolerance=0.1)
    (m,), weights = life_curves.nodes(UNIT, count=281)
    weights = weights * stats.norm.pdf(loads, m, 1.01**0.5).prod(1)
    exact = weights @ (1 - UNIT.cdf(4 - m[:, 0]) ** 3) / weights.sum()
    assert result.converged and result.pf == pytest.approx(exact, rel=0.1)


def test_a_quantity_that_would_mix_up_the_samples_gets_one_at_a_time():
    measured = tvbo.Measured(lambda r, a, b: r - np.max([a, b]), 1.0, std=0.5)
    r, a, b = np.random.default_rng(0).normal(size=(3, 100))
    found = measured.log_likelihood({"r": r, "a": a, "b": b})
    np.testing.assert_allclose(found, -2 * (r - np.maximum(a, b) - 1) ** 2)


def test_a_survival_that_cannot_be_gets_no_number():
    problem = tvbo.Problem(lambda a, t: a - 6 - t, {"a": UNIT}, time=[0, 1, 2])
    result = tvbo.failure_probability(problem, given=[tvbo.Survived(1)], seed=0)
    assert math.isnan(result.pf) and not result.converged and "nearly impossible" in result.reason


@pytest.mark.parametrize(
    ("given", "message"),
    [
        (lambda: tvbo.Measured("loss", 2.0, std=0.02, t=5), "nearly impossible"),
        (lambda: tvbo.Measured("r", likelihood=lambda r: r > 30), "nearly impossible"),
        (lambda: [tvbo.Measured("r", x, std=0.01) for x in (0, 1)], "nearly impossible"),
        (lambda: [tvbo.Measured("s", 5.0, std=0.1, t=t) for t in YEARS], "nearly impossible"),
        (lambda: [tvbo.Measured("s", likelihood=NARROW.pdf, t=t) for t in YEARS], "given="),
        (lambda: tvbo.Measured("r", likelihood=lambda r: r), "zero or more"),
        (lambda: tvbo.Measured("rust", 0.3, std=0.02, t=5), "Unknown input"),
        (lambda: tvbo.Measured("loss", 0.3, std=0.02), "needs t="),
        (lambda: tvbo.Measured("loss", 0.3, std=0.02, t=4.5), "none of the problem's instants"),
        (lambda: tvbo.Measured("loss", 0.3, t=5), "either std="),
        (lambda: tvbo.Survived(11), "outside the problem's time"),
        (lambda: tvbo.Survived(10), "no time in which to fail"),
    ],
)
def test_bad_evidence_is_refused_before_any_run(given, message):
    with pytest.raises(ValueError, match=message):
        tvbo.Study(WORN, given=given())


def test_a_published_method_refuses_evidence():
    with pytest.raises(ValueError, match="given="):
        tvbo.Study(WORN, given=[tvbo.Survived(5)], method="u")
