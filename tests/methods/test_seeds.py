"""Simulators with a `Seed`, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.models.scatter.regression import ScatterRegression

INPUTS = {"load": stats.norm(), "seed": tvbo.Seed()}


def noisy(load, seed, limit=3.0):
    return limit - 0.8 * load - 0.6 * np.random.default_rng(seed).normal()


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    store = tmp_path_factory.mktemp("seeds") / "runs.db"
    problem = tvbo.Problem(lambda load, seed: noisy(load, seed, 1.8), INPUTS)
    return tvbo.failure_probability(problem, seed=0, tolerance=0.4, store=store), store


def test_the_scatter_counts_towards_failure(solved):
    result, exact = solved[0], stats.norm.sf(1.8)
    assert result.converged and result.interval[0] < exact < result.interval[1]
    assert result.interval[0] > stats.norm.sf(1.8 / 0.8)  # what the load alone would give
    assert result.importance["seed"] == pytest.approx(0.36, abs=0.12)


def test_a_run_is_repeatable_from_its_stored_seed(solved):
    result, store = solved
    again = tvbo.Study(tvbo.Problem(None, INPUTS), store=store, tolerance=0.4).result().runs
    assert again["seed"].dtype.kind == "i" and len(set(again["seed"])) == result.calls
    margins = [noisy(*run, 1.8) for run in zip(again["load"], again["seed"], strict=True)]
    assert margins == result.runs["margin"].tolist()


def test_the_surrogate_is_of_the_median_margin(solved):
    posterior = solved[0].surrogate.posterior(torch.tensor([[1.0], [2.0]]).double())
    assert posterior.mean.flatten().tolist() == pytest.approx([1.0, 0.2], abs=0.2)


@pytest.mark.parametrize(
    "law", [stats.gumbel_l(), stats.gumbel_r(), stats.uniform(-2, 4), stats.t(4)]
)
def test_the_shape_and_the_size_of_the_scatter_are_learnt(law):
    random = np.random.default_rng(0)
    x = random.uniform(-1, 1, 3000)
    scale = np.exp(0.5 * x)
    y = x**2 + scale * (law.rvs(len(x), random_state=random) - law.ppf(0.04))
    model = ScatterRegression(x[:, None], y).fit()
    at = np.array([-0.5, 0.0, 0.5])
    exact = law.cdf(law.ppf(0.04) - at**2 / np.exp(0.5 * at))
    found = stats.norm.sf(model.indices(torch.tensor(at)[:, None]))
    assert found == pytest.approx(exact, abs=0.012)


def solve(model, inputs=INPUTS, runs=80, time=None, **options):
    with pytest.warns(tvbo.NotConvergedWarning):
        return tvbo.failure_probability(
            tvbo.Problem(model, inputs, time=time),
            method=tvbo.methods.Auto(initial_runs=runs * 3 // 4),
            max_calls=runs,
            seed=0,
            **options,
        )


def test_verdicts_with_a_seed():
    lower, upper = solve(lambda load, seed: noisy(load, seed, 1.5) > 0).interval
    assert lower < stats.norm.sf(1.5) < upper < 5 * lower


def test_a_seed_alone():
    result = solve(lambda seed: noisy(0, seed, 0.6), {"seed": tvbo.Seed()})
    assert result.interval[0] < stats.norm.sf(1) < result.interval[1] < 0.3


def test_each_instant_has_scatter_of_its_own():
    inputs = INPUTS | {"load": tvbo.PulseProcess(stats.norm(), period=1)}
    result = solve(lambda load, seed: noisy(load, seed, 2), inputs, time=np.arange(1, 6))
    exact = 1 - stats.norm.cdf(2) ** np.arange(1, 6)
    lower, upper = result.pf_curve_interval
    assert (lower < exact).all() and (exact < upper).all()
    assert result.pf_curve / result.pf == pytest.approx(exact / exact[-1], rel=0.15)


def test_crashes_in_place_of_failures_are_not_trusted():
    def model(load, seed):
        return margin if (margin := noisy(load, seed, 1.5)) > 0 else np.nan

    assert solve(model).interval[1] > stats.norm.sf(1.5)


def test_a_design_with_a_seed():
    problem = tvbo.Problem(noisy, INPUTS, design={"limit": (0, 4)})
    result = tvbo.optimize(problem, lambda limit: limit, failure_cost=10, seed=0, tolerance=0.5)
    best = np.sqrt(2 * np.log(10 / np.sqrt(2 * np.pi)))
    assert result.converged and result.design["limit"] == pytest.approx(best, abs=0.3)


def test_a_cheaper_design_beyond_a_step_in_the_cost_is_found():
    """Short of the step the least total is 2.14, at a limit of 1.66. Just past it, it is 1.01."""
    problem = tvbo.Problem(noisy, INPUTS, design={"limit": (0, 4)})
    result = tvbo.optimize(
        problem, lambda limit: limit - 2 * (limit > 3), failure_cost=10, seed=0, tolerance=0.5
    )
    assert result.converged and 3 < result.design["limit"] < 3.05


def test_the_last_runs_of_the_budget_may_converge(solved):
    problem = tvbo.Problem(lambda load, seed: noisy(load, seed, 1.8), INPUTS)
    budget = solved[0].calls - 1
    result = tvbo.failure_probability(problem, seed=0, tolerance=0.4, max_calls=budget)
    assert result.converged and result.calls == budget


def test_scatter_without_a_seed_gets_a_warning():
    random = np.random.default_rng(0)
    problem = tvbo.Problem(lambda load: noisy(load, random), {"load": stats.norm()})
    with pytest.warns(UserWarning) as caught:
        tvbo.failure_probability(problem, seed=0, max_calls=30)
    assert any("tvbo.Seed()" in str(warning.message) for warning in caught)


def test_plain_monte_carlo_draws_seeds():
    found = tvbo.estimators.monte_carlo(
        tvbo.Problem(lambda load, seed: noisy(load, seed, 1), INPUTS), samples=4000, seed=0
    )
    assert found.pf == pytest.approx(stats.norm.sf(1), abs=4 * found.std_error)


def test_refusals():
    with pytest.raises(ValueError, match="each instant is a run with scatter of its own"):
        tvbo.Problem(noisy, INPUTS, time=(0, 1))
    with pytest.raises(ValueError, match="takes no history=True and no Seed"):
        tvbo.Study(tvbo.Problem(noisy, INPUTS), method="u")


def test_earlier_runs_need_no_seeds_and_may_have_few_digits():
    margins = [round(noisy(0, seed, 0.6), 2) for seed in range(200)]
    problem, data = tvbo.Problem(None, {"seed": tvbo.Seed()}), {"margin": margins}
    lower, upper = tvbo.Study(problem, data=data, seed=0).result().interval
    assert 0.1 < lower < stats.norm.sf(1) < upper < 0.25
