import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.methods import AKECO


@pytest.mark.parametrize("batch", [1, 4])
def test_it_optimizes(buoy, batch):
    result = tvbo.optimize(
        buoy.problem, lambda mass: mass, max_pf=1e-4, method="ak-eco", batch=batch, seed=0
    )
    assert result.converged
    assert buoy.pf(result.design["mass"]) == pytest.approx(1e-4, rel=0.25)


def test_one_design(buoy):
    result = tvbo.failure_probability(buoy.problem, at={"mass": 2}, method="ak-eco", seed=0)
    assert result.pf == pytest.approx(buoy.pf(2), rel=0.06)


def test_a_stationary_response():
    problem = tvbo.SpectralProblem(
        lambda mass: {"m0": mass**-2, "m2": mass**-2},
        {},
        design={"mass": (1, 4)},
        duration=2000 * np.pi,
        constraints={"heave": tvbo.Extreme(m0="m0", m2="m2", limit=2.0)},
    )
    result = tvbo.optimize(problem, lambda mass: mass, max_pf=1e-3, method="ak-eco", seed=0)
    assert result.design["mass"] == pytest.approx(np.sqrt(np.log(1e6) / 2), rel=0.01)


def test_the_cycles_are_capped(buoy):
    method = AKECO(max_cycles=1)
    result = tvbo.optimize(buoy.problem, lambda mass: mass, max_pf=1e-4, method=method, seed=0)
    assert not result.converged and "still moving after 1 cycles" in result.reason


@pytest.mark.parametrize("batch", [1, 3])
def test_inputs_that_only_a_rate_names_stay_out_of_the_kriging(batch):
    """The damage is (gain · height)^exponent / intercept, so the exponent is no mere factor."""
    heights, exponents = np.array([1.0, 2.0]), np.linspace(2.5, 3.5, 201)
    problem = tvbo.SpectralProblem(
        lambda gain, height: {"stress": gain * height},
        {
            "gain": stats.uniform(0.8, 0.4),
            "exponent": stats.uniform(2.5, 1),
            "intercept": stats.lognorm(0.8, scale=100),
        },
        states={"height": heights},
        duration=1,
        constraints={
            "wear": tvbo.Integral(
                rate=lambda stress, exponent, intercept: stress**exponent / intercept,
                limit=stats.lognorm(0.3),
            )
        },
    )
    damage = ((np.linspace(0.8, 1.2, 201)[:, None, None] * heights) ** exponents[:, None]).mean(2)
    pf = stats.norm.cdf(np.log(damage / 100) / np.hypot(0.8, 0.3)).mean()
    result = tvbo.failure_probability(problem, method="ak-eco", batch=batch, max_calls=40, seed=0)
    assert result.converged and result.pf == pytest.approx(pf, rel=0.04)


def test_the_fixed_limit_of_an_integral_is_a_step():
    problem = tvbo.SpectralProblem(
        lambda load: {"wear": load},
        {"load": stats.norm(10, 1)},
        duration=1,
        constraints={"wear": tvbo.Integral(rate=lambda wear: wear, limit=13.5)},
    )
    result = tvbo.failure_probability(problem, method="ak-eco", seed=0)
    assert result.pf == pytest.approx(stats.norm.sf(3.5), rel=0.03)


def test_states_that_look_alike_to_the_simulator_keep_their_own_durations():
    problem = tvbo.SpectralProblem(
        lambda height: {"m0": height**2, "m2": height**2},
        {},
        states={"height": [1.0, 2.0, 2.0], "heading": [0.0, 0.0, 90.0]},
        weights=[0.5, 0.05, 0.45],
        duration=2000 * np.pi,
        constraints={"heave": tvbo.Extreme(m0="m0", m2="m2", limit=10.0)},
    )
    result = tvbo.failure_probability(problem, method="ak-eco", seed=0)
    assert result.pf == pytest.approx(-np.expm1(-500 * np.exp(-12.5)), rel=0.01)


def responding_to(inputs, response, **options):
    constraints = {"heave": tvbo.Extreme(m0="m0", m2="m2", limit=4.0)}
    return tvbo.SpectralProblem(response, inputs, duration=100, constraints=constraints, **options)


def test_it_keeps_a_copula():
    pv = pytest.importorskip("pyvinecopulib")
    model = pv.Bicop(family=pv.BicopFamily.gaussian, parameters=np.array([[0.9]]))
    inputs = dict.fromkeys("ab", stats.norm(0, 0.1))
    problem = responding_to(
        inputs, lambda a, b: dict.fromkeys(["m0", "m2"], np.exp(a + b)), copula={("a", "b"): model}
    )

    def pf(z):
        return -np.expm1(-100 / (2 * np.pi) * np.exp(-8 * np.exp(-0.1 * 3.8**0.5 * z)))

    # Independent inputs would give a third less.
    result = tvbo.failure_probability(problem, method="ak-eco", seed=0)
    assert result.pf == pytest.approx(stats.norm.expect(pf, lb=-8, ub=8), rel=0.1)


def test_it_refuses_a_field():
    field = tvbo.RandomField(stats.norm(), np.linspace(0, 1, 5), correlation_length=1.0)
    with pytest.raises(ValueError, match="'soil' is one"):
        tvbo.Study(responding_to({"soil": field}, None), method="ak-eco")
