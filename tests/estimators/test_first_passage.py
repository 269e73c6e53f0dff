"""The estimators on true models over time."""

import math

import numpy as np
import pytest
from scipy import special, stats

import tvbo
from tvbo.estimators import first_passage, monte_carlo, rare_event

UNIT = stats.norm()
BEAM = {"b0": 0.22, "h0": 0.06}
TRUSS = {"r1": 0.0302, "r2": 0.02, "r3": 0.0302}
TWO_BAR = {"r1": 0.00436, "r2": 0.00529}
CUMULATIVE = [  # a benchmark, a design, and the probability of failure by some years
    ("beam-fixed", BEAM, {10: 3.046e-2}),
    ("beam-pulse", BEAM, {5: 1.8e-6, 10: 5.98e-2}),
    ("beam-variable", BEAM, {5: 8.0e-4, 10: 0.188}),
    ("beam-fixed", {"b0": 0.32, "h0": 0.06}, {10: 5.33e-5}),
    ("truss-fixed", TRUSS, {1: 1.94e-4, 15: 2.11e-3, 30: 4.61e-3}),
    ("two-bar", TWO_BAR, {1: 4.11e-4, 5: 1.96e-3, 10: 3.89e-3}),
]


def below(level, load, time):
    return tvbo.Problem(lambda load: level - load, {"load": load}, time=time, vectorized=True)


def test_the_curve_of_a_steady_decay():
    problem = below(10, tvbo.Accumulated(stats.norm(0.7, 0.15)), (0, 10))
    found = first_passage(problem, seed=0)
    exact = stats.norm(0.7, 0.15).sf(10 / found.times[1:])
    np.testing.assert_allclose(found.pf_curve[1:], exact, atol=0.03 * exact[-1])
    assert found.pf_curve[-1] == pytest.approx(found.pf)


def test_each_year_adds_one_yearly_pulse():
    problem = below(3, tvbo.PulseProcess(UNIT, 1.0), (0, 10))
    found, years = first_passage(problem, seed=0), np.arange(1, 11)
    exact = 1 - UNIT.cdf(3) ** years
    yearly = np.interp(years, found.times, found.pf_curve)
    np.testing.assert_allclose(yearly, exact, atol=0.03 * exact[-1])
    assert first_passage(problem, until=2, seed=0).pf == pytest.approx(exact[1], rel=0.03)


@pytest.mark.parametrize("until", [0.1, 1.0])
def test_until_may_lie_off_the_grid_of_continuous_time(until):
    problem = tvbo.Problem(lambda a, t: 5 - a - t, {"a": UNIT}, time=(0, 100), vectorized=True)
    found = first_passage(problem, until=until, tolerance=0.04, seed=0)
    assert found.times[-1] == until and found.pf == pytest.approx(UNIT.sf(5 - until), rel=0.06)


@pytest.mark.parametrize("span", [2, 50])
def test_a_high_level_follows_rices_formula(span):
    crossings = span * math.sqrt(2) / (2 * math.pi) * math.exp(-(4.5**2) / 2)
    found = rare_event(below(4.5, tvbo.RandomProcess(UNIT, 1), (0, span)), tolerance=0.05, seed=0)
    assert found.pf == pytest.approx(crossings + UNIT.sf(4.5), rel=0.08)


def test_given_instants_are_the_only_ones():
    times = np.array([0, 0.4, 1.5])
    joint = stats.multivariate_normal(cov=np.exp(-((times[:, None] - times) ** 2)), seed=0)
    problem, exact = below(2, tvbo.RandomProcess(UNIT, 1), times), 1 - joint.cdf([2, 2, 2])
    assert first_passage(problem, seed=0).pf == pytest.approx(exact, rel=0.03)
    assert monte_carlo(problem, samples=200_000, seed=0).pf == pytest.approx(exact, rel=0.03)


def test_continuous_time_finds_a_peak_between_the_first_instants():
    def margin(a, t):
        return 4 - a - np.exp(-(((t - 0.5037) / 0.01) ** 2))

    problem = tvbo.Problem(margin, {"a": UNIT}, time=(0, 1), vectorized=True)
    assert rare_event(problem, seed=0).pf == pytest.approx(UNIT.sf(3), rel=0.04)


def test_a_cut_set_needs_its_modes_at_the_same_instant():
    def margins(a, t):
        return {"early": 2 + t - a, "late": 4 - t - a}

    problem = tvbo.Problem(margins, {"a": UNIT}, time=[0, 1, 2], system="parallel", vectorized=True)
    assert rare_event(problem, seed=0).pf == pytest.approx(UNIT.sf(3), rel=0.03)


@pytest.mark.parametrize(
    ("name", "design", "year", "pf"),
    [(name, design, *entry) for name, design, row in CUMULATIVE for entry in row.items()],
)
def test_cumulative_probabilities_of_the_benchmarks(name, design, year, pf):
    problem = tvbo.benchmarks.load(name).problem
    found = first_passage(problem, at=design, until=year, tolerance=0.08, seed=0)
    assert found.pf == pytest.approx(pf, rel=0.12)
    assert found.times[-1] == pytest.approx(year)
    assert np.all(np.diff(found.pf_curve, prepend=0) >= 0)


def test_the_beams_early_failures_are_as_many_as_the_loads_up_crossings():
    nodes, weights = np.polynomial.hermite_e.hermegauss(16)
    z = np.stack(np.meshgrid(nodes, nodes, nodes), -1).reshape(-1, 3)
    weights = np.einsum("i,j,k", weights, weights, weights).ravel() / (2 * math.pi) ** 1.5
    means, covs = np.array([0.22, 0.06, 240e6]), np.array([0.03, 0.03, 0.1])
    b, h, fy = (means / np.hypot(1, covs) * np.exp(np.sqrt(np.log1p(covs**2)) * z)).T[..., None]
    loss = 2e-3 * np.linspace(0, 5, 301)
    capacity = ((b - loss) * (h - loss) ** 2 * fy / 4 - 78.5e3 * b * h * 25 / 8) / 1.25
    level = (capacity - 6e3) / 1.8e3
    # The chance of being below the level at one instant and above it at the next, by Owen's T.
    rho, before, after = math.exp(-(0.2**2)), level[:, :-1], level[:, 1:]
    steps = np.diff(UNIT.sf(level)) / 2 + sum(
        special.owens_t(x, (y - rho * x) / (x * math.sqrt(1 - rho**2)))
        for x, y in [(before, after), (after, before)]
    )
    exact = weights @ -np.expm1(-UNIT.sf(level[:, 0]) - steps.sum(1))
    assert exact == pytest.approx(1.77e-7, rel=0.02)
    problem = tvbo.benchmarks.load("beam-fixed").problem
    found = first_passage(problem, at=BEAM, until=5, tolerance=0.08, seed=0)
    assert found.pf == pytest.approx(exact, rel=0.12)


@pytest.mark.parametrize("until", [-1, math.nan])
def test_until_must_be_an_instant(until):
    with pytest.raises(ValueError, match="until"):
        first_passage(below(3, UNIT, (0, 1)), until=until)
