"""Design points, alpha, sensitivities and fragilities, against closed forms."""

import json
import pickle

import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.results.result import result_from_dict

UNIT = stats.norm()


@pytest.fixture(scope="module")
def correlated():
    """β is 6 / √5. The input c has no effect, but it goes with the load."""
    inputs = {"r": tvbo.normal(10, std=1), "s": tvbo.normal(4, std=2), "c": UNIT}
    problem = tvbo.Problem(lambda r, s, c: r - s + 0 * c, inputs, correlation={("s", "c"): 0.9})
    return tvbo.failure_probability(problem, seed=0)


def test_an_input_with_no_effect_gets_no_importance_from_its_correlation(correlated):
    assert correlated.importance == pytest.approx({"s": 0.8, "r": 0.2, "c": 0}, abs=0.04)
    assert correlated.alpha == pytest.approx({"r": 0.447, "s": -0.894, "c": 0}, abs=0.01)
    assert correlated.design_point == pytest.approx({"r": 8.8, "s": 8.8, "c": 2.16}, abs=0.02)
    assert correlated.sensitivity["s"] == pytest.approx({"mean": -0.447, "std": -1.073}, rel=0.05)


def test_a_fragility_moves_what_is_correlated_with_its_input(correlated):
    values = np.array([2.0, 0.0, 3.0])
    found = correlated.fragility("c", values)
    exact = UNIT.sf((6 - 1.8 * values) / np.sqrt(1 + 4 * 0.19))
    np.testing.assert_allclose(found.pf, exact, rtol=0.08)
    assert (found.interval[0] < 1.02 * exact).all() and (0.98 * exact < found.interval[1]).all()
    with pytest.raises(ValueError, match="Unknown random input"):
        correlated.fragility("load", values)


@pytest.mark.parametrize("rho", [1.0, 1 - 1e-8])
def test_inputs_that_move_as_one_share_their_effect(rho):
    inputs, correlation = dict.fromkeys("abc", UNIT), {("a", "b"): rho}
    problem = tvbo.Problem(lambda a, b, c: 7 - a - b - c, inputs, correlation=correlation)
    result = tvbo.failure_probability(problem, seed=0)
    assert result.pf == pytest.approx(UNIT.sf(7 / 5**0.5), rel=0.05)
    assert result.importance == pytest.approx(dict.fromkeys("abc", 1 / 3), abs=0.05)
    assert result.alpha == pytest.approx(dict.fromkeys("abc", -(3**-0.5)), abs=0.01)
    assert result.sensitivity["a"]["mean"] == pytest.approx(-(5**-0.5), rel=0.05)
    assert result.fragility("a", [2.5]).pf == pytest.approx([UNIT.sf(2)], rel=0.08)


def test_all_but_the_fragility_survives_json_and_pickling(correlated):
    stored = json.loads(json.dumps(correlated.to_dict() | {"runs": {}}))
    for other in (result_from_dict(stored), pickle.loads(pickle.dumps(correlated))):
        assert other.design_points == correlated.design_points
        assert other.sensitivity == correlated.sensitivity
        with pytest.raises(ValueError, match="data="):
            other.fragility("c", [0])


def test_lognormal_inputs_stay_lognormal_when_their_moments_change():
    def beta(moments):
        means, stds = moments[::2], moments[1::2]
        variances = np.log1p((stds / means) ** 2)
        return np.diff(variances / 2 - np.log(means))[0] / np.sqrt(variances.sum())

    moments = np.array([300.0, 45, 100, 30])
    inputs = {"r": tvbo.lognormal(300, std=45), "s": tvbo.lognormal(100, std=30)}
    result = tvbo.failure_probability(tvbo.Problem(lambda r, s: r - s, inputs), seed=0)
    exact = [(beta(moments + step) - beta(moments)) / 1e-4 for step in 1e-4 * np.eye(4)]
    found = [result.sensitivity[name][key] for name in "rs" for key in ("mean", "std")]
    assert found == pytest.approx(exact, rel=0.05)


def test_each_failure_region_has_its_design_point_its_share_and_its_instant():
    def margins(a, b, t):
        return {"worn": 4 - t - a, "struck": 3.2 + 8 * (t - 0.3) ** 2 + b}

    problem = tvbo.Problem(margins, {"a": UNIT, "b": UNIT}, time=np.linspace(0, 1, 11))
    worn, struck = tvbo.failure_probability(problem, seed=0, tolerance=0.1).design_points
    assert worn.values == pytest.approx({"a": 3, "b": 0}, abs=0.02)
    assert struck.alpha == pytest.approx({"a": 0, "b": 1}, abs=0.02)
    assert (worn.t, struck.t) == pytest.approx((1, 0.3))
    assert worn.share == pytest.approx(UNIT.sf(3) / UNIT.sf([3, 3.2]).sum(), abs=0.05)


def test_the_design_point_lies_in_the_choice_that_fails_most():
    inputs = {"soil": tvbo.Choice({"clay": 0.7, "peat": 0.3}), "a": UNIT}
    problem = tvbo.Problem(lambda soil, a: {"clay": 4, "peat": 2.5}[soil] - a, inputs)
    point = tvbo.failure_probability(problem, seed=0, tolerance=0.2).design_point
    assert point == {"soil": "peat", "a": pytest.approx(2.5, abs=0.02)}


def test_the_design_point_of_a_parallel_system_is_its_corner():
    result = tvbo.benchmarks.load("two-of-two").solve(seed=0, tolerance=0.2)
    assert result.design_point == pytest.approx({"u1": 2.5, "u2": 2.5}, abs=0.02)
