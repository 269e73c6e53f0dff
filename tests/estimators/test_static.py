"""The estimators on true models without time, against closed forms."""

import math

import numpy as np
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.estimators import constraint_probabilities, first_passage, monte_carlo, rare_event

UNIT = stats.norm()


def plane(beta, unit=1.0, names="ab"):
    def margin(a, b):
        return unit * (beta - (a + 2 * b) / math.sqrt(5))

    return tvbo.Problem(margin, dict.fromkeys(names, UNIT), vectorized=True)


def three_modes(system):
    def margins(a, b, c):
        return {"a": 2 - a, "b": 1e6 * (2.5 - b), "c": 1e-6 * (3.2 - c)}

    return tvbo.Problem(margins, dict.fromkeys("abc", UNIT), system=system, vectorized=True)


A, B, C = UNIT.sf([2, 2.5, 3.2])


@pytest.mark.parametrize("beta", [-2, 0, 2, 4, 7])
def test_rare_event_at_any_rarity(beta):
    found = rare_event(plane(beta), seed=0)
    assert found.pf == pytest.approx(UNIT.sf(beta), rel=0.03, abs=0)
    assert found.std_error < 0.0103 * found.pf


def test_monte_carlo_has_a_binomial_error():
    found = monte_carlo(plane(2), samples=100_000, seed=0)
    assert found.samples == 100_000
    assert found.interval[0] < A < found.interval[1]
    assert found.std_error == pytest.approx(math.sqrt(A * (1 - A) / 100_000), rel=0.03)


def test_monte_carlo_gives_a_bound_if_it_sees_no_failure():
    found = monte_carlo(plane(7), samples=1000, seed=0)
    assert (found.pf, found.interval) == (0, (0, 0.003))


def test_a_model_need_not_be_vectorized():
    problem = tvbo.Problem(lambda a: 3 - math.sqrt(a), {"a": stats.expon()})
    assert rare_event(problem, seed=0).pf == pytest.approx(math.exp(-9), rel=0.03)


@pytest.mark.parametrize("mean", [0.3, 0.03])
def test_a_safety_factor_may_be_infinite(mean):
    def margin(trucks):
        with np.errstate(divide="ignore"):
            return 2.5 / trucks - 1

    trucks = stats.poisson(mean)
    found = rare_event(tvbo.Problem(margin, {"trucks": trucks}, vectorized=True), seed=0)
    assert found.pf == pytest.approx(trucks.sf(2), rel=0.03)


@pytest.mark.parametrize(
    ("name", "pf"),
    [
        ("four-branch", 4.4573e-3),
        ("bridge-live-load", 1.6262e-3),
        ("rare-plane", 9.866e-10),
        ("hidden-branch", 7.235e-5),
        ("correlated-lognormals", 1.287e-4),
        ("never", 0),
        ("always", 1),
    ],
)
def test_benchmarks(name, pf):
    found = rare_event(tvbo.benchmarks.load(name).problem, seed=0)
    assert found.pf == pytest.approx(pf, rel=0.03, abs=0)


@pytest.mark.parametrize(
    ("system", "mode", "pf"),
    [
        ("series", None, 1 - (1 - A) * (1 - B) * (1 - C)),
        ("parallel", None, A * B * C),
        ([["a", "b"], ["c"]], None, A * B + C - A * B * C),
        ([["a", "b"], ["b", "c"]], None, B * (A + C - A * C)),
        ("parallel", "b", B),
    ],
)
def test_systems(system, mode, pf):
    assert rare_event(three_modes(system), mode=mode, seed=0).pf == pytest.approx(pf, rel=0.03)


def test_the_interval_holds_the_truth_as_often_as_it_says():
    intervals = [rare_event(plane(4), seed=seed).interval for seed in range(40)]
    assert sum(low < UNIT.sf(4) < high for low, high in intervals) >= 35


def test_units_and_the_order_of_inputs_do_not_matter():
    pf = rare_event(plane(3), seed=0).pf
    for unit in (1e-12, 1e12):
        assert rare_event(plane(3, unit), seed=0).pf == pytest.approx(pf, rel=1e-6)
    assert rare_event(plane(3, names="ba"), seed=0).pf == pytest.approx(pf, rel=0.04)


def test_a_seed_repeats_and_global_generators_are_left_alone():
    before = torch.get_rng_state(), np.random.get_state()[1]
    assert rare_event(plane(3), seed=1) == rare_event(plane(3), seed=1)
    assert rare_event(plane(3), seed=1) != rare_event(plane(3), seed=2)
    assert torch.equal(torch.get_rng_state(), before[0])
    assert np.array_equal(np.random.get_state()[1], before[1])


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: monte_carlo(plane(2), samples=0), "samples must be a whole number"),
        (lambda: rare_event(plane(2), tolerance=0), "tolerance must be positive"),
        (lambda: rare_event(plane(math.nan)), "returned NaN"),
        (lambda: rare_event(three_modes("series"), mode="d"), "Unknown mode 'd'"),
        (lambda: rare_event(three_modes([["a", "d"]])), "Unknown mode in system=, 'd'"),
        (lambda: rare_event(tvbo.Problem(None, {"a": UNIT})), "no model"),
        (lambda: first_passage(plane(2)), "needs a problem with time="),
        (lambda: constraint_probabilities(plane(2)), "takes a SpectralProblem"),
    ],
)
def test_bad_input(mistake, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mistake()
