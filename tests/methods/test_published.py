import numpy as np
import pytest
from botorch.acquisition import PosteriorMean
from botorch.fit import fit_gpytorch_mll
from botorch.models import SingleTaskGP
from gpytorch.mlls import ExactMarginalLogLikelihood
from scipy import stats

import tvbo
from acquisitions import LogExpectedFeasibility
from tvbo import benchmarks, methods

pytestmark = pytest.mark.filterwarnings("ignore::tvbo.NotConvergedWarning")


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("method", ["u", "eff", "voi"])
def test_population_methods(parabola, method, batch):
    result = tvbo.failure_probability(parabola.problem, method=method, batch=batch, seed=0)
    assert result.converged and result.method == method
    assert result.pf == pytest.approx(parabola.pf, rel=0.05)


def test_a_lower_cost_weight_buys_more_runs():
    solve = benchmarks.load("four-branch").solve
    dear, cheap = (solve(method=methods.VoI(cost_weight=w), seed=0) for w in (1.0, 0.05))
    assert dear.calls < cheap.calls
    assert cheap.pf == pytest.approx(4.4573e-3, rel=0.04)


def test_a_users_acquisition_and_rule(parabola):
    method = methods.AKMCS(acquisition=LogExpectedFeasibility, stop=lambda v: v.max() < -8)
    result = tvbo.failure_probability(parabola.problem, method=method, seed=0)
    assert result.reason == "the stopping rule is met"
    assert result.pf == pytest.approx(parabola.pf, rel=0.05)


def test_a_users_acquisition_sees_the_whole_population(parabola):
    """The safest sample is the surest too, so no shortlist of low U would hold it."""
    method = methods.AKMCS(acquisition=PosteriorMean, stop=lambda values: False)
    with pytest.warns(tvbo.NotConvergedWarning):
        result = tvbo.failure_probability(parabola.problem, method=method, max_calls=13, seed=0)
    assert result.runs["margin"][-1] > 6  # one sample in 2,000 is as safe


def test_a_population_too_small_for_the_event_is_not_converged():
    result = benchmarks.load("rare-plane").solve(method="u", seed=0)
    assert not result.converged and "too rare" in result.reason


@pytest.mark.parametrize("batch", [1, 4])
@pytest.mark.parametrize("method", ["mixed-ego", "independent-ego", "u"])
def test_over_an_interval(bump, method, batch):
    result = tvbo.failure_probability(bump.problem, method=method, batch=batch, seed=0)
    assert result.converged
    assert result.pf == pytest.approx(bump.pf, rel=0.05)
    assert (np.diff(result.pf_curve) >= 0).all() and result.pf_curve[-1] == result.pf


@pytest.mark.parametrize("method", ["mixed-ego", "independent-ego"])
def test_a_random_process_is_sent_to_auto(method):
    with pytest.raises(ValueError, match='"auto" is the method'):
        benchmarks.load("long-storm").solve(method=method)


def test_two_level_kriging_with_a_price(tie):
    result = tvbo.optimize(
        tie.problem, lambda size: size, failure_cost=500, method="egra-ego", batch=2, seed=0
    )
    assert result.converged and result.cost_evaluations < 25
    assert result.cost == pytest.approx(tie.best(lambda s: s + 500 * tie.pf(s)).fun, rel=0.02)


def test_two_level_kriging_finds_a_valley_beside_the_dearest_design():
    """Failure is certain over nearly all the designs."""
    inputs = {"strength": lambda a, b: stats.norm(a * b**4, 0.03), "load": stats.norm(0.6, 0.04)}
    problem = tvbo.Problem(
        lambda strength, load: strength - load, inputs, design={"a": (0.2, 1), "b": (0.2, 1)}
    )
    result = tvbo.optimize(problem, lambda a, b: a * b, failure_cost=100, method="egra-ego", seed=0)
    a = np.linspace(0.2, 1, 801)
    assert result.cost == pytest.approx((a + 100 * stats.norm.sf(a, 0.6, 0.05)).min(), rel=0.03)


def test_two_level_kriging_with_a_bound(tie):
    result = tvbo.optimize(tie.problem, lambda size: size, max_pf=1e-3, method="egra-ego", seed=0)
    assert 8e-4 < tie.pf(result.design["size"]) < 1.1e-3
    allowed = np.array(result.landscape["size"]["allowed"])
    assert not allowed[0] and allowed[-1]


def test_methods_refuse_the_other_kind_of_problem(buoy, parabola):
    with pytest.raises(ValueError, match="does not take a SpectralProblem"):
        tvbo.failure_probability(buoy.problem, at={"mass": 2}, method="voi")
    with pytest.raises(ValueError, match="does not take a Problem"):
        tvbo.failure_probability(parabola.problem, method="ak-eco")


@pytest.mark.parametrize(
    "settings", [{"candidates": 0}, {"cost_weight": 2}, {"epsilon": -1}, {"kernel": "cubic"}]
)
def test_bad_settings_are_named(settings):
    with pytest.raises(ValueError, match=next(iter(settings))):
        methods.VoI(**settings)


@pytest.mark.parametrize(
    ("method", "case"),
    [
        *((method, "parabola") for method in ("auto", "u", "eff", "voi", "egra-ego")),
        *((method, "bump") for method in ("mixed-ego", "independent-ego")),
        *((method, "buoy") for method in ("auto", "ak-eco")),
    ],
)
def test_a_stock_botorch_model_as_the_surrogate(request, method, case):
    fits = []

    def stock(X, Y):
        assert X.min() >= 0 and X.max() <= 1 and Y.shape == (len(X), 1)
        fits.append(len(X))
        model = SingleTaskGP(X, Y)
        fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
        return model

    known = request.getfixturevalue(case)
    at, pf = ({"mass": 1.5}, known.pf(1.5)) if case == "buoy" else (None, known.pf)
    budget = {"independent-ego": 70, "mixed-ego": 45}.get(method, 28)
    result = tvbo.failure_probability(
        known.problem,
        at=at,
        method=methods.IndependentEGO(initial_runs=5) if method == "independent-ego" else method,
        surrogate=stock,
        batch=7,
        max_calls=budget,
        tolerance=0.2,
        seed=0,
    )
    assert fits
    assert stats.norm.isf(result.pf) == pytest.approx(stats.norm.isf(pf), abs=0.3)
