import math
import traceback
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.storage.store import Store


def diverges_in(region, sim):
    def model(a, b):
        if region(a, b):
            raise ArithmeticError("diverged")
        return sim(a, b)

    return model


def test_mishaps_of_every_kind_are_skipped_and_keep_their_message(sim):
    def model(a, b):
        sim.points.append((a, b))
        if sim.calls == 1:
            raise TimeoutError("no answer")
        return {3: math.nan, 12: -math.inf, 14: None}.get(sim.calls, sim.margin(a, b))

    with pytest.warns(UserWarning, match="counted as failed"):
        result = sim.solve(model)
    sim.check(result)
    errors = [error for error in result.runs["error"] if error]
    for error, text in zip(errors, ["TimeoutError: no answer", "nan", "-inf", "None"], strict=True):
        assert text in error
    assert np.array_equal(np.isnan(result.runs["margin"]), result.runs["error"] != "")
    assert result.calls == sim.calls == len(set(sim.points))
    assert "Failed runs          4" in str(result)


def test_random_failures_do_not_bias_the_estimate(sim):
    chance = np.random.default_rng(0)
    result = sim.solve(diverges_in(lambda a, b: chance.random() < 0.2, sim))
    assert any(result.runs["error"])
    sim.check(result)


@pytest.mark.parametrize("least_b", [-math.inf, 0])
def test_a_failing_region_widens_the_interval_and_the_summary_says_why(sim, least_b):
    result = sim.solve(diverges_in(lambda a, b: a > 2.5 and b > least_b, sim))
    low, high = result.interval
    assert low < sim.pf < high
    assert not result.converged
    assert "runs keep failing in a region" in str(result)


def test_errors_can_count_as_failures(sim):
    result = sim.solve(diverges_in(lambda a, b: a > 2.5, sim), on_error="failure", tolerance=0.3)
    expected = stats.norm.expect(lambda b: stats.norm.sf(min(2.5, 3 - 0.1 * b**2)))
    assert result.pf == pytest.approx(expected, rel=0.3)
    assert "ArithmeticError: diverged" in result.runs["error"]


def test_raise_stops_with_the_models_own_exception_and_the_run_is_made_again(sim, store):
    sim.raise_on_call(4, ZeroDivisionError("singular"))
    with pytest.raises(ZeroDivisionError, match="singular") as caught:
        sim.solve(on_error="raise", store=store)
    assert len(caught.value.runs["a"]) == 3
    sim.check(sim.solve(on_error="raise", store=store))
    assert sim.points[4] == sim.points[3]


def test_raise_stops_at_nan_too(sim):
    with pytest.raises(ValueError, match="returned nan"):
        sim.solve(lambda a, b: math.nan, on_error="raise")


@pytest.mark.parametrize("on_error", ["skip", "failure"])
@pytest.mark.parametrize("threads", [False, True])
def test_a_broken_model_stops_at_once_with_its_own_traceback(sim, on_error, threads):
    def model_with_a_typo(a, b):
        return sim(a, b).reall

    with ThreadPoolExecutor(1) as pool, pytest.raises(RuntimeError, match="all failed") as caught:
        sim.solve(model_with_a_typo, on_error=on_error, executor=pool if threads else None)
    assert sim.calls == 6
    assert "return sim(a, b).reall" in "".join(traceback.format_exception(caught.value))


def test_a_mended_model_makes_the_broken_start_again(sim, store):
    with pytest.raises(RuntimeError, match="all failed"):
        sim.solve(lambda a, b: 1 / 0, store=store)
    assert all("ZeroDivisionError" in run.error for run in Store(store).runs())
    result = sim.solve(store=store)
    sim.check(result)
    assert not any(result.runs["error"])


@pytest.mark.parametrize("batch", [1, 3])
def test_a_simulator_that_breaks_down_does_not_use_up_the_budget(sim, batch):
    model = diverges_in(lambda a, b: sim.calls >= 3, sim)
    with ThreadPoolExecutor(1) as pool:
        result = sim.solve(model, batch=batch, executor=pool)
    assert "the last 25 runs all failed: ArithmeticError: diverged" in result.reason
    assert result.calls < 3 + 25 + batch


@pytest.mark.parametrize(
    ("value", "error", "match"),
    [
        (None, TypeError, "NoneType"),
        ("1.5", TypeError, "str"),
        (1j, TypeError, "complex"),
        ([1.0, [2.0, 3.0]], TypeError, "an array of numbers"),
        ({}, TypeError, "dict of them by name"),
        ({"a": 1.0}, ValueError, "name of another column"),
    ],
)
def test_a_wrong_return_is_reported_at_the_first_run(sim, value, error, match):
    with pytest.raises(error, match=match):
        sim.solve(lambda a, b: [sim(a, b), value][1], batch=4)
    assert sim.calls == 1


def test_a_vectorized_model_of_the_wrong_shape_is_reported_at_its_first_call(sim):
    problem = sim.problem(lambda a, b: sim(a, b).sum(), vectorized=True)
    with pytest.raises(TypeError, match=r"shape \(4,\)"):
        tvbo.failure_probability(problem, batch=4)
    assert sim.calls == 1


def test_a_mode_that_does_not_exist_is_reported_at_the_first_run(sim):
    problem = sim.problem(lambda a, b: {"shear": sim(a, b)}, system=[["sheer"]])
    with pytest.raises(ValueError, match="Did you mean 'shear'"):
        tvbo.failure_probability(problem)
    assert sim.calls == 1
