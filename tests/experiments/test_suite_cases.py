"""The suite's true probabilities, against plain Monte Carlo on each problem's own model."""

import numpy as np
import pytest
from scipy import stats

pytest.importorskip("uqtestfuns")

from experiments.suite import cases
from experiments.suite.engineering import ENGINEERING, engineering_case
from experiments.suite.exact import paraboloid_tail
from experiments.suite.generated import OVER_TIME, STATIC, generate
from experiments.suite.published import PUBLISHED, recompute

COMMON = 0.03  # a probability at which a small sample checks a family's formula to a few percent
WITHIN_REACH = [name for name, (_, _, dim, pf) in STATIC.items() if pf >= 1e-3 and dim <= 10]


@pytest.fixture(scope="module")
def suite():
    return cases()


@pytest.fixture
def rng():
    return np.random.default_rng(0)


def sample(laws, rng, size):
    return {name: law.rvs(size, random_state=rng) for name, law in laws.items()}


def assert_fails_at_the_true_rate(case, margins):
    std = np.sqrt(case.pf * (1 - case.pf) / len(margins))
    assert not np.isnan(margins).any()
    assert np.mean(margins <= 0) == pytest.approx(case.pf, abs=3.5 * std)


@pytest.mark.parametrize("name", WITHIN_REACH)
def test_likely_cases(suite, rng, name):
    case = suite[name]
    x = sample(case.problem.inputs, rng, 200_000)
    assert_fails_at_the_true_rate(case, case.problem.model(**x))


@pytest.mark.parametrize("name", [name for name in STATIC if name not in WITHIN_REACH])
def test_other_cases_with_their_threshold_brought_within_reach(rng, name):
    case = generate(name, pf=COMMON)
    x = sample(case.problem.inputs, rng, 100_000)
    assert_fails_at_the_true_rate(case, case.problem.model(**x))


@pytest.mark.parametrize("name", ENGINEERING)
def test_engineering_cases(rng, name):
    case = engineering_case(name, pf=COMMON, samples=30_000)
    x = sample(case.problem.inputs, rng, 30_000)
    assert len(x) == int(name.split("-")[-1])
    assert_fails_at_the_true_rate(case, case.problem.model(**x))


@pytest.mark.parametrize("name", ["harmonic", "transient"])
def test_cases_in_continuous_time(rng, name):
    case = generate(name, pf=COMMON)
    x = sample(case.problem.inputs, rng, 50_000)
    margins = np.inf
    for t in np.linspace(*case.problem.time, 201):
        margins = np.minimum(margins, case.problem.model(**x, t=t))
    assert_fails_at_the_true_rate(case, margins)


def test_yearly_loads(rng):
    case = generate("yearly-loads", pf=COMMON)
    inputs, times = case.problem.inputs, case.problem.time
    margins = case.problem.model(
        strength=inputs["strength"].rvs((100_000, 1), random_state=rng),
        wear=inputs["wear"].rate.rvs((100_000, 1), random_state=rng) * times,
        load=inputs["load"].marginal.rvs((100_000, 20), random_state=rng)[:, times.astype(int)],
    )
    assert_fails_at_the_true_rate(case, margins.min(axis=1))


def test_rough_load(rng):
    case = generate("rough-load", pf=COMMON)
    process, times = case.problem.inputs["load"], case.problem.time
    correlation = process.kernel(np.subtract.outer(times, times) / process.correlation_length)
    paths = rng.multivariate_normal(np.zeros(len(times)), correlation, 100_000)
    margins = case.problem.model(load=process.marginal.ppf(stats.norm.cdf(paths)), t=times)
    assert_fails_at_the_true_rate(case, margins.min(axis=1))


@pytest.mark.parametrize("curvature", [-0.2, 0.4])
@pytest.mark.parametrize("level", [-1.0, 3.0, 7.0])
def test_paraboloid_tail_far_out(level, curvature):
    # With equal curvatures, the squares add up to one chi-squared variable.
    expected = stats.chi2(7).expect(
        lambda q: stats.norm.sf(level + curvature * q / 2), ub=200, epsabs=0
    )
    assert paraboloid_tail(level, np.full(7, curvature)) == pytest.approx(expected, rel=1e-5, abs=0)


@pytest.mark.parametrize("name", PUBLISHED)
def test_published_cases(suite, rng, name):
    case = suite[name]
    x = sample(case.problem.inputs, rng, 200_000)
    assert_fails_at_the_true_rate(case, case.problem.model(**x))
    pf, error = recompute(name, points=2**13, repeats=8)
    assert case.pf == pytest.approx(pf, abs=4 * error)


def test_models_take_floats_and_are_the_same_every_time(suite, rng):
    again = cases()
    for name in suite.keys() - OVER_TIME.keys():
        x = sample(suite[name].problem.inputs, rng, 2)
        first = again[name].problem.model(**{key: float(values[0]) for key, values in x.items()})
        assert first == pytest.approx(suite[name].problem.model(**x)[0]), name
