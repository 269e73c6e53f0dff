"""Each baseline, and the judge of designs, against a known answer."""

import math

import numpy as np
import pytest
import torch
from scipy import integrate, special, stats

import tvbo
from experiments.baselines import (
    design_loops,
    first_order,
    learning,
    openturns_learning,
    sampling,
    swarm,
)
from experiments.baselines.spectral_model import SpectralModel
from experiments.measures import estimate
from experiments.runner import Replication
from experiments.suite import rescaled
from tvbo.benchmarks import Benchmark, Reference, load
from tvbo.comparison.truth import true_cost

FULL = Replication()
NORMALS = {"x": stats.norm(), "y": stats.norm()}


def plane():
    problem = tvbo.Problem(lambda x, y: 2 - 0.6 * x - 0.8 * y, NORMALS, vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=special.ndtr(-2)))


def test_monte_carlo_pays_a_call_for_each_instant():
    record = estimate("absorber-200", sampling.monte_carlo, FULL, samples=10_000)
    assert record["calls"] == pytest.approx(200 * 10_000, rel=0.01)
    assert abs(record["error"]) < 0.2


def test_form_is_exact_on_a_plane_in_logarithms():
    record = estimate("bridge-live-load", first_order.form, FULL)
    assert abs(record["error"]) < 0.005
    assert 10 < record["calls"] < 200


def test_rice_counts_the_crossings_of_a_harmonic():
    def margin(x, y, t):
        return 3 - x * np.cos(t) - y * np.sin(t)

    benchmark = Benchmark(
        problem=tvbo.Problem(margin, NORMALS, time=(0.0, 2.0), vectorized=True), reference=None
    )
    crossings = 2 / (2 * math.pi) * math.exp(-4.5)
    expected = 1 - special.ndtr(3) * math.exp(-crossings)
    assert first_order.rice(benchmark, FULL)["pf"] == pytest.approx(expected, rel=0.005)


def test_rice_follows_a_falling_margin():
    problem = tvbo.Problem(lambda x, t: 4 - t - x, {"x": stats.norm()}, time=(0.0, 1.0))
    record = first_order.rice(Benchmark(problem=problem, reference=None), FULL)
    assert record["pf"] == pytest.approx(special.ndtr(-3), rel=0.005)


@pytest.mark.parametrize(
    "method", [learning.h_function, learning.lif, openturns_learning.active_learning]
)
def test_active_learning_finds_a_plane(method):
    record = estimate(plane, method, FULL)
    assert record["converged"]
    assert record["calls"] < 50
    assert abs(record["error"]) < 0.1


def test_openturns_is_stopped_at_its_cap(monkeypatch):
    monkeypatch.setattr(openturns_learning, "TIME_CAP", 0.01)
    assert not estimate("bridge", openturns_learning.active_learning, FULL)["converged"]


@torch.no_grad()
def test_h_and_lif_match_the_integrals_that_define_them():
    X = torch.tensor([[0.0, 0], [2, 1], [-1, 2], [1, -2]], dtype=torch.float64)
    model, point = tvbo.Kriging(X, 1 - X[:, 0]), X.new_tensor([[[1.0, 0.5]]])
    posterior = model.posterior(point)
    margin = stats.norm(posterior.mean.item(), posterior.variance.sqrt().item())
    moment = integrate.quad(lambda g: g**2 * margin.pdf(g), *margin.interval(1 - 1e-12))[0]
    expected = min(margin.cdf(0), margin.sf(0)) * stats.norm.pdf([1, 0.5]).prod() * moment
    assert learning.LogLeastImprovement(model)(point).exp().item() == pytest.approx(expected)

    reach = 2 * margin.std()
    entropy = integrate.quad(lambda g: margin.pdf(g) * margin.logpdf(g), -reach, reach)[0]
    assert learning.Entropy(model)(point).item() == pytest.approx(abs(entropy))


def test_the_swarm_finds_the_least_risk():
    problem = tvbo.Problem(
        lambda size, load, t: size - load + 0 * t,
        {"load": stats.norm()},
        time=[0.0, 1.0],
        design={"size": (0, 4)},
        vectorized=True,
    )
    benchmark = Benchmark(problem=problem, reference=None, cost=lambda size: size, failure_cost=10)
    best = math.sqrt(2 * math.log(10 / math.sqrt(2 * math.pi)))  # where 10 φ(size) = 1
    record = swarm.particle_swarm(benchmark, FULL)
    assert record["design"]["size"] == pytest.approx(best, abs=0.2)
    assert record["cost"] == pytest.approx(best + 10 * special.ndtr(-best), rel=0.03)


def test_the_oscillators_margins_fail_as_often_as_their_constraints():
    model, point = SpectralModel(load("oscillator-7")), (0.9, 0.1)
    u = np.random.default_rng(0).standard_normal((40_000, 5))
    expected = np.exp(model.log_probabilities(point, u[:5000, :3]))
    for name, pf in zip(model.names, expected, strict=True):
        margins = model.margin(name, point)(u[:, : model.dim(name)])
        assert np.mean(margins <= 0) == pytest.approx(pf, rel=0.1)


def test_monte_carlo_with_cobyla_finds_the_reference():
    record = design_loops.monte_carlo_cobyla(load("oscillator-7"), FULL, samples=5000)
    assert record["design"] == pytest.approx({"d1": 5, "d2": 35.98}, abs=0.15)


@pytest.mark.parametrize("method", [design_loops.ria, design_loops.pma, design_loops.sora])
def test_first_order_designs_are_the_published_ones(method):
    record = method(load("oscillator-50"), FULL)
    assert record["converged"]
    assert record["design"] == pytest.approx({"d1": 2.46, "d2": 29.60}, abs=0.06)


def test_the_true_cost_of_an_optimum_is_its_reference(monkeypatch):
    monkeypatch.setattr("tvbo.comparison.truth.PF_TOLERANCE", 0.1)  # the cost must refine it
    benchmark = load("beam-fixed")
    cost, probabilities = true_cost(benchmark, benchmark.reference.design, FULL)
    assert cost == pytest.approx(benchmark.reference.cost, rel=0.005)
    assert probabilities["system"] == pytest.approx(benchmark.reference.pf, rel=0.1)


@pytest.mark.parametrize("rescale", [rescaled.with_margin_times, rescaled.with_input_times])
@pytest.mark.parametrize("name", ["two-of-two", "correlated-lognormals"])
def test_rescaling_keeps_the_answer(name, rescale):
    benchmark = rescale(name, 1e12)
    found = tvbo.estimators.rare_event(benchmark.problem, tolerance=0.05, seed=0)
    assert found.pf == pytest.approx(benchmark.reference.pf, rel=0.1)


def test_rescaling_a_process_keeps_the_models_arguments():
    problem = rescaled.with_input_times("long-storm", 1e-12).problem
    assert problem.arguments == ["load"]
    assert problem.model(load=problem.inputs["load"].marginal.std()) == pytest.approx(4.5)
