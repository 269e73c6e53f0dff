"""The curve's estimators on true models, against closed forms and brute force."""

import numpy as np
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.estimators.barriers import Lead, candidates
from tvbo.estimators.block_extremes import BlockExtremes, in_blocks
from tvbo.estimators.curve import CurveSampler
from tvbo.estimators.integrand import sharp
from tvbo.estimators.limit_state import LimitState, System
from tvbo.estimators.passage import grid_error
from tvbo.estimators.sampler import Sampler
from tvbo.estimators.surface import Surface
from tvbo.problem.arguments import ArgumentSpace
from tvbo.tensors import RandomStream

CPU, UNIT = torch.device("cpu"), stats.norm()
ROUGH = tvbo.RandomProcess(UNIT, 3.0, kernel=lambda lag: np.exp(-lag))


def sampler(problem, lead=None, sides=(1.0,), seed=0):
    """The models here are plain arithmetic, so they take tensors."""
    latent = problem.latent_space(CPU, 0.05)
    space = ArgumentSpace(problem.arguments, latent, [{}])
    surface = Surface(latent, space, {}, lambda x: problem.model(*x.unbind(-1)))
    if lead is not None:
        lead = Lead(
            lead, sides, latent.inputs.typical[lead].process, isinstance(problem.time, tuple)
        )
    starts = torch.ones(1, latent.score_dim, dtype=torch.float64)
    return CurveSampler(surface, lead, starts, 1e-12, RandomStream(seed, CPU))


def curve(problem, lead=None, sides=(1.0,)):
    adapted = sampler(problem, lead, sides)
    found = adapted.integrate(0.08, 1, 2e6)
    return adapted.surface.latent.times, found.steps.numpy(), found.errors.numpy()


def test_a_steady_decay_is_right_over_ten_decades():
    problem = tvbo.Problem(
        lambda a, b, t: 7 - 0.5 * t - 0.6 * a - 0.8 * b, {"a": UNIT, "b": UNIT}, time=(0, 10)
    )
    times, steps, _ = curve(problem, "b")
    np.testing.assert_allclose(steps, np.diff(UNIT.sf(7 - 0.5 * times), prepend=0), rtol=0.08)


def test_a_variable_that_fails_both_ways():
    problem = tvbo.Problem(lambda a, t: (5 - t) ** 2 - (a - 0.3) ** 2, {"a": UNIT}, time=(0, 4))
    times, steps, _ = curve(problem, "a", (1.0, -1.0))
    exact = UNIT.sf(5.3 - times) + UNIT.sf(4.7 - times)
    np.testing.assert_allclose(steps.cumsum(), exact, rtol=0.03)


@pytest.mark.parametrize(("lead", "error"), [("s", 0.06), (None, 0.2)])
def test_a_pulse_meets_the_lowest_barrier_of_its_period(lead, error):
    inputs, times = {"r": UNIT, "s": tvbo.PulseProcess(UNIT, 1)}, np.linspace(0, 6, 25)
    problem = tvbo.Problem(
        lambda r, s, t: 6 + r - s - 0.4 * t + (6.3 * t).cos(), inputs, time=times
    )
    r = np.linspace(-8, 8, 321)[:, None]
    barriers, years = 6 + r - 0.4 * times + np.cos(6.3 * times), np.ceil(times).clip(1)
    lowest = np.stack([barriers[:, years == year].min(1) for year in range(1, 7)], 1)
    exact = 0.05 * UNIT.pdf(r[:, 0]) @ -np.expm1(UNIT.logcdf(lowest).cumsum(1))
    np.testing.assert_allclose(curve(problem, lead)[1].cumsum()[4::4], exact, rtol=error)


@pytest.mark.parametrize("time", [(0, 10), np.linspace(0, 10, 21)], ids=["span", "instants"])
def test_crossings_of_a_slow_load_agree_with_brute_force(time):
    inputs = {"r": UNIT, "s": tvbo.RandomProcess(UNIT, 1.5)}
    problem = tvbo.Problem(lambda r, s, t: 3 + 0.7 * r - s - 0.1 * t, inputs, time=time)
    times, steps, _ = curve(problem, "s")
    random, kernel = np.random.default_rng(0), np.exp(-(((times[:, None] - times) / 1.5) ** 2))
    paths = random.multivariate_normal(0 * times, kernel, 30_000, method="eigh")
    r = random.standard_normal((len(paths), 1))
    exact = np.maximum.accumulate(3 + 0.7 * r - paths - 0.1 * times <= 0, 1).mean(0)
    np.testing.assert_allclose(steps.cumsum(), exact, rtol=0.1)
    assert steps.sum() == pytest.approx(exact[-1], rel=0.05)


def test_whole_paths_of_a_rough_load_know_their_error():
    times, rho = np.arange(12.0), np.exp(-1 / 3)
    _, steps, errors = curve(tvbo.Problem(lambda s, t: 6 - s - 0.25 * t, {"s": ROUGH}, time=times))
    z = np.linspace(-6, 9, 1501)
    density, exact = UNIT.pdf(z) * 0.01, []
    transition = stats.norm.pdf(z[:, None], rho * z, np.sqrt(1 - rho**2)) * 0.01
    for barrier in 6 - 0.25 * times:
        failing = ((z - barrier) / 0.01 + 0.5).clip(0, 1)
        exact.append(density @ failing)
        density = transition @ (density * (1 - failing))
    assert (np.abs(steps.cumsum() - np.cumsum(exact)) < 3.5 * errors).all()
    np.testing.assert_allclose(steps, exact, rtol=0.2)


def test_a_load_whose_crossings_cluster_is_never_integrated_out_or_put_in_blocks():
    waves = tvbo.RandomProcess(UNIT, 3.0, kernel=lambda x: np.exp(-(x**2)) * np.cos(9 * x))
    for load in (ROUGH, waves):
        latent = tvbo.Problem(lambda s: 5 - s, {"s": load}, time=np.arange(3e3)).latent_space(
            CPU, 1
        )
        assert not candidates(latent, torch.ones(1, 1), False) and in_blocks(latent) is latent


def test_block_extremes_peak_as_often_as_rices_formula_says():
    problem = tvbo.benchmarks.load("long-storm").problem
    blocks = in_blocks(problem.latent_space(CPU, 0.05))
    assert isinstance(blocks, BlockExtremes)
    load = blocks.draw(RandomStream(0, CPU).normal(4000, blocks.dim)).paths["load"]
    rice = 1000 * np.sqrt(2) / (2 * np.pi) * np.exp(-(3**2) / 2)
    for peaks in (load > 3, load < -3):
        assert peaks.sum(1).double().mean() == pytest.approx(rice, rel=0.04)


def test_the_error_of_an_early_share_is_its_scatter_over_seeds():
    inputs = {"r": UNIT, "s": tvbo.PulseProcess(UNIT, 1)}
    problem = tvbo.Problem(lambda r, s, t: 7 + 2 * r - s - t, inputs, time=np.arange(4.0))
    curves = [sampler(problem, seed=seed).integrate(1, 1, 1e4) for seed in range(12)]
    shares = np.array([(found.steps[0] / found.steps.sum()).log() for found in curves])
    claimed = np.array([found.share_errors.numpy() for found in curves]).mean(0)
    assert 0.6 < shares.std() / claimed[0] < 1.3 and claimed[-1] < 1e-6


@pytest.mark.parametrize(("slope", "is_missed"), [(-0.3, False), (0.3, True)])
def test_the_grid_misses_pulses_only_where_they_are_weakest_at_their_start(slope, is_missed):
    problem = tvbo.Problem(
        lambda s, t: 3 + slope * (t - 15) / 10 - s, {"s": tvbo.PulseProcess(UNIT, 1)}, time=(0, 30)
    )
    latent, stream = problem.latent_space(CPU, 0.05), RandomStream(0, CPU)
    space, system = ArgumentSpace(problem.arguments, latent, [{}]), System(["g"], [(0,)])

    def index(points, modes):
        return sharp(problem.model(*points.unbind(-1)))[..., None]

    limit_state = LimitState(latent, space, {}, [None], system, index)
    population = Sampler(latent, stream).adapt(limit_state, 2048)
    assert (grid_error(limit_state, index, population, stream) > 0) == is_missed
