"""Processes against their exact covariances."""

import math

import numpy as np
import pytest
import torch
from scipy import special, stats

import tvbo
from tvbo.problem.bases import EigenBasis, FourierBasis

UNIT = stats.norm()
UNEVEN = np.sort(np.random.default_rng(0).uniform(0, 10, 400))
GRIDS = {
    "few": (np.linspace(0, 10, 101), EigenBasis),
    "many": (np.linspace(0, 10, 401), FourierBasis),
    "uneven": (UNEVEN, EigenBasis),
}
KERNELS = {
    "gaussian": lambda r: np.exp(-(r**2)),
    "exponential": lambda r: np.exp(-r),
    "matern": lambda r: (1 + r) * np.exp(-r),
    "oscillating": lambda r: np.exp(-(r**2)) * np.cos(5 * r),
}


def lags(times):
    return np.abs(times[:, None] - times)


@pytest.mark.parametrize("kernel", KERNELS)
@pytest.mark.parametrize("grid", GRIDS)
def test_eole_has_its_target_covariance(latent_of, covariance, grid, kernel):
    times, basis = GRIDS[grid]
    given = None if kernel == "gaussian" else KERNELS[kernel]
    target = KERNELS[kernel](lags(times) / 0.7)

    def error(truncation):
        process = tvbo.RandomProcess(stats.norm(5, 2), 0.7, kernel=given, truncation=truncation)
        latent = latent_of({"a": process}, time=times)
        assert isinstance(latent._bases["a"], basis)
        return np.abs(covariance(latent, "a") / 4 - target)

    usual = error(1e-4)
    assert usual.mean() < 2e-4  # the truncation bounds an average over the instants
    assert usual.diagonal().max() < 1e-5
    assert error(1e-9).max() < 1e-5  # with next to nothing dropped, every entry is right


@pytest.mark.parametrize("length", [0.01, 30, 1e4])
def test_lengths_far_from_the_span(latent_of, covariance, length):
    times = np.linspace(0, 10, 301)
    found = covariance(latent_of({"a": tvbo.RandomProcess(UNIT, length)}, time=times), "a")
    np.testing.assert_allclose(found, np.exp(-((lags(times) / length) ** 2)), atol=2e-3)


@pytest.mark.parametrize("grid", GRIDS)
def test_a_finer_truncation_keeps_more_terms_and_errs_less(latent_of, covariance, grid):
    times, sizes, errors = GRIDS[grid][0], [], []
    for truncation in (1e-2, 1e-4, 1e-20):
        latent = latent_of({"a": tvbo.RandomProcess(UNIT, 1, truncation=truncation)}, time=times)
        sizes.append(latent.dim)
        errors.append(np.abs(covariance(latent, "a") - np.exp(-(lags(times) ** 2))).max())
    assert sizes[0] < sizes[1] < sizes[2]
    assert errors[0] > errors[1] > errors[2]
    assert errors[2] < 1e-5


@pytest.mark.parametrize("kernel", [lambda r: torch.exp(-r), lambda r: math.exp(-r)])
def test_a_kernel_may_be_written_for_tensors_or_numbers(latent_of, covariance, kernel):
    times = np.array([0, 0.3, 2])
    latent = latent_of({"a": tvbo.RandomProcess(UNIT, 2, kernel=kernel)}, time=times)
    np.testing.assert_allclose(covariance(latent, "a"), np.exp(-lags(times) / 2), atol=1e-9)


def test_a_translation_process_has_its_marginal_and_a_gaussian_core(latent_of, sample):
    marginal = tvbo.gumbel(10, cov=0.3)
    values = sample(latent_of({"a": tvbo.RandomProcess(marginal, 2)}, time=[0, 1, 3]), 20_000)["a"]
    assert stats.kstest(values[:, 1], marginal.cdf).pvalue > 0.01
    core = np.corrcoef(stats.norm.ppf(marginal.cdf(values)).T)[0]
    np.testing.assert_allclose(core, np.exp(-((np.array([0, 1, 3]) / 2) ** 2)), atol=0.02)


@pytest.mark.parametrize("family", [tvbo.normal, tvbo.lognormal, tvbo.weibull])
def test_a_marginal_may_change_with_time(latent_of, sample, family):
    def marginal(t):
        return family(10 + t, cov=0.1 + t / 50)

    times = [1.0, 2.0, 7.0]
    core = sample(latent_of({"a": tvbo.RandomProcess(UNIT, 2)}, time=times), 500)["a"]
    values = sample(latent_of({"a": tvbo.RandomProcess(marginal, 2)}, time=times), 500)["a"]
    for i, t in enumerate(times):
        np.testing.assert_allclose(values[:, i], marginal(t).ppf(UNIT.cdf(core[:, i])), rtol=1e-4)


@pytest.mark.parametrize(
    ("times", "pulses"),
    [
        ([0, 0.5, 1, 1.5, 2], [0, 0, 0, 1, 1]),
        ([3.2, 3.3, 4.3, 9.9], [0, 0, 1, 2]),
        ([0, 1, 2], [0, 1, 2]),
        ([5], [0]),
    ],
)
def test_instants_share_a_pulse_only_within_a_period(latent_of, covariance, times, pulses):
    latent = latent_of({"a": tvbo.PulseProcess(UNIT, 1.0)}, time=times)
    np.testing.assert_allclose(covariance(latent, "a"), np.equal.outer(pulses, pulses), atol=1e-9)


@pytest.mark.parametrize(("period", "count"), [(1, 10), (0.1, 100), (3, 4), (50, 1)])
def test_a_life_has_a_pulse_for_each_period(latent_of, period, count):
    assert latent_of({"a": tvbo.PulseProcess(UNIT, period)}, time=(2020, 2030)).dim == count


def test_a_pulse_keeps_the_marginal_of_its_start(latent_of, sample):
    pulses = tvbo.PulseProcess(lambda t: stats.norm(t, 1), 2.0)
    latent = latent_of({"a": pulses}, time=[1, 2, 3, 4, 5])
    values = sample(latent, torch.zeros(1, latent.dim).double())["a"]
    np.testing.assert_allclose(values, [[1, 1, 1, 3, 3]])


def test_a_steady_rate_accumulates_from_the_first_instant(latent_of, sample):
    inputs = {"a": tvbo.Accumulated(2), "b": tvbo.Accumulated(stats.norm(3, 1))}
    values = sample(latent_of(inputs, time=[5, 6, 9]), torch.ones(1, 1).double())
    np.testing.assert_allclose([values["a"][0], values["b"][0]], [[0, 2, 8], [0, 4, 16]])


@pytest.mark.parametrize("times", [[0, 10], [0, 0.25, 2.5, 7.1], [0, 2, 4], np.linspace(0, 3, 31)])
def test_accumulated_pulses_are_exact_at_any_instants(latent_of, covariance, times):
    latent = latent_of({"a": tvbo.Accumulated(tvbo.PulseProcess(UNIT, 1.0))}, time=times)
    exposure = (np.asarray(times)[:, None] - np.arange(10)).clip(0, 1)
    np.testing.assert_allclose(covariance(latent, "a"), exposure @ exposure.T, atol=1e-9)


@pytest.mark.parametrize("times", [(0, 10), [0, 10], [0, 3.3, 10], np.linspace(0, 10, 601)])
def test_an_accumulated_process_has_the_variance_of_its_integral(latent_of, covariance, times):
    latent = latent_of({"a": tvbo.Accumulated(tvbo.RandomProcess(UNIT, 1.0))}, time=times)
    later = latent.times > 3
    t = latent.times[later]
    exact = math.sqrt(math.pi) * t * special.erf(t) + np.expm1(-(t**2))
    np.testing.assert_allclose(covariance(latent, "a").diagonal()[later], exact, rtol=0.01)


def test_a_rate_that_changes_with_time_is_integrated_between_coarse_instants(latent_of, sample):
    rate = tvbo.RandomProcess(lambda t: stats.norm(t**2, 1), 100.0)
    latent = latent_of({"a": tvbo.Accumulated(rate)}, time=[0, 3])
    assert sample(latent, torch.zeros(1, latent.dim).double())["a"][0, 1] == pytest.approx(9, 1e-3)


def test_so_is_a_rate_that_is_given_such_a_process(latent_of, sample):
    heat = tvbo.RandomProcess(lambda t: stats.norm(np.cos(2 * np.pi * t), 0.1), 20.0)
    inputs = {"heat": heat, "damage": tvbo.Accumulated(lambda heat: heat**2)}
    latent = latent_of(inputs, time=range(5))
    at_medians = sample(latent, torch.zeros(1, latent.dim, dtype=torch.float64))
    np.testing.assert_allclose(at_medians["damage"][0], np.arange(5) / 2, atol=1e-6)


def test_continuous_time_is_finer_for_a_tighter_tolerance(latent_of):
    inputs = {"a": tvbo.RandomProcess(UNIT, 0.1)}
    coarse, fine = (latent_of(inputs, tolerance, time=(2, 12)).times for tolerance in (0.2, 0.01))
    assert len(fine) > len(coarse) > 100
    assert (fine[0], fine[-1]) == (2, 12)


@pytest.mark.parametrize("grid", GRIDS)
def test_lifting_gives_latent_vectors_with_the_scores_asked_for(latent_of, grid):
    process = tvbo.RandomProcess(UNIT, 1.0)
    inputs = {"x": UNIT, "a": process, "b": tvbo.Accumulated(process)}
    latent = latent_of(inputs, time=GRIDS[grid][0])
    scores, instants = torch.tensor([[1.0, -2.0, 3.0]]).double(), torch.tensor([57])
    u = latent.lift(scores, instants)
    found = [u[0, 0], *(path[0, 57] for path in latent.process_scores(latent.draw(u)))]
    np.testing.assert_allclose(found, scores[0], rtol=1e-5)
    assert u.norm() == pytest.approx(math.sqrt(14), rel=1e-5)
