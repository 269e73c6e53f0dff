"""Tensors stay on the device asked for. All but the last tests show it without a GPU.

Under `torch.device("meta")` a tensor made without a device holds no data, so using it fails.
Under `FakeTensorMode` tensors claim to be on another device, and mixing devices raises.
"""

import numpy as np
import pytest
import torch
from scipy import stats
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.testing import assert_close

import tvbo
from tvbo import estimators
from tvbo.estimators import laws
from tvbo.estimators.mixture import Mixture, nominal
from tvbo.models import fitting, process
from tvbo.models.families import Families, Family
from tvbo.problem.conversion import as_marginal
from tvbo.tensors import tensor

pytestmark = pytest.mark.filterwarnings("ignore::tvbo.NotConvergedWarning")
needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="there is no CUDA device")
CUDA = torch.device("cuda", 0)
# A build of torch without CUDA cannot index even fake CUDA tensors, so another device stands in.
FAKE = CUDA if torch.backends.cuda.is_built() else torch.device("lazy", 0)
UNIT = stats.norm()

STATIC = tvbo.Problem(
    lambda a, b: {"first": 6 - a - b, "second": 3 + a},
    {"a": torch.distributions.Laplace(0.0, 0.5), "b": tvbo.gumbel(1, cov=0.3)},
    correlation={("a", "b"): 0.3},
    vectorized=True,
)
DESIGNED = tvbo.Problem(
    lambda a: a, {"a": lambda d: stats.norm(d, 1)}, design={"d": (1, 5)}, vectorized=True
)
SPECTRAL = tvbo.SpectralProblem(
    lambda a, s: {"m0": s / a, "m2": s * a},
    {"a": lambda d: stats.uniform(d, 0.5)},
    design={"d": (1, 5)},
    states={"s": [1.0, 2.0]},
    duration=1000,
    constraints={
        "peak": tvbo.Extreme(m0="m0", m2="m2", limit=stats.norm(4, 0.2)),
        "wear": tvbo.Integral(rate=lambda m0: m0, variance_rate=lambda m0: m0, limit=900),
    },
    vectorized=True,
)


def over_time(instants=13):
    inputs = {
        "strength": tvbo.lognormal(6, cov=0.1),
        "load": tvbo.RandomProcess(lambda t: stats.norm(t / 4, 1), 1.0),
        "wear": tvbo.Accumulated(tvbo.PulseProcess(tvbo.weibull(0.3, cov=0.3), 1.0)),
    }
    return tvbo.Problem(
        lambda strength, load, wear: strength - wear - load,
        inputs,
        time=np.linspace(0, 4, instants),
        vectorized=True,
    )


def estimate(problem, **options):
    return tvbo.failure_probability(problem, **options)


def optimize(problem, **options):
    return tvbo.optimize(problem, lambda d: d, **options)


STUDIES = {
    "static": (estimate, STATIC, {}),
    "static, u": (estimate, STATIC, {"method": "u"}),
    "static, voi": (estimate, STATIC, {"method": "voi"}),
    "over time": (estimate, over_time(), {"batch": 2}),
    "optimization": (optimize, DESIGNED, {"failure_cost": 100, "max_pf": 1e-2}),
    "spectral": (optimize, SPECTRAL, {"max_pf": 1e-3}),
}
ESTIMATES = {
    "monte_carlo": lambda **o: estimators.monte_carlo(STATIC, samples=200_000, **o),
    "rare_event": lambda **o: estimators.rare_event(STATIC, **o),
    "first_passage": lambda **o: estimators.first_passage(over_time(), tolerance=0.05, **o),
    "constraints": lambda **o: estimators.constraint_probabilities(SPECTRAL, [{"d": 2}], **o)[0][
        "peak"
    ],
}


def study(name, device):
    solve, problem, options = STUDIES[name]
    return solve(problem, max_calls=16, tolerance=0.2, seed=0, device=device, **options)


@pytest.mark.parametrize("name", STUDIES)
def test_a_study_makes_no_tensor_on_the_default_device(name):
    with torch.device("meta"):
        assert 0 < study(name, "cpu").pf < 1


@pytest.mark.parametrize("name", ESTIMATES)
def test_an_estimator_makes_no_tensor_on_the_default_device(name):
    with torch.device("meta"):
        found = ESTIMATES[name](seed=0, device="cpu")
    assert found.pf == ESTIMATES[name](seed=0, device="cpu").pf


def test_kriging_stays_on_the_device_of_its_data():
    X = torch.linspace(0, 1, 8, dtype=torch.float64)[:, None]
    with torch.device("meta"):
        model = tvbo.Kriging(X, X.sin()).fit().condition_on_observations(X[:1] + 2, X[:1])
        assert_close(model.posterior(X).mean, X.sin(), atol=1e-5, rtol=0)


@pytest.fixture
def ones():
    """Makes tensors of a shape that claim to be off the CPU."""
    with FakeTensorMode():
        yield lambda *shape: torch.ones(shape, dtype=torch.float64, device=FAKE)


def test_a_step_of_the_fit_and_bulk_prediction_mix_no_devices(ones):
    each = [
        Family("matern52", True, noisy=True, harmonics=True),
        Family("gaussian", True, ridges=2),
    ]
    families = Families.of(each, 3, FAKE, time_column=1)
    runs, y, X, theta = ones(2, 10, 3), ones(2, 10), ones(2, 500, 3), families.mean
    correlation, noise = families.correlation(theta)
    factor = process.factorize(correlation(runs, runs), noise)
    gp = process.GaussianProcess(runs, y, correlation, factor=factor, ordinary=True)
    results = [*gp.predict(X, True), *gp.moments(X), *gp.joint(X, X)]
    # Fake tensors have no values, so this also shows that a step reads none.
    results += fitting.evaluate(runs, y, families, theta)
    assert {result.device for result in results} == {FAKE}


@pytest.mark.parametrize("problem", [over_time(), over_time(300)], ids=["eigen", "fourier"])
def test_the_latent_map_and_the_weights_mix_no_devices(ones, problem):
    latent = problem.latent_space(FAKE, 0.05)
    draw = latent.draw(ones(20, latent.dim))
    mixture = Mixture.blend([(0.5, nominal(latent)), (0.5, nominal(latent, 2.0))])
    weights = mixture.log_weights(draw.u[:, :1], latent.process_scores(draw))
    assert {result.device for result in [weights, *latent.values(draw, {}).values()]} == {FAKE}


@pytest.mark.parametrize("limit", [4, UNIT, stats.uniform(3, 1), stats.gumbel_r(4)])
def test_the_laws_mix_no_devices(ones, limit):
    marginal = as_marginal(limit, "limit", FAKE)
    constraint = tvbo.Extreme(m0="m", m2="m", mean="m", limit=limit, law="gumbel")
    results = [
        laws.extreme(constraint, {"m": ones(20, 3)}, marginal, ones(3)),
        laws.integral(ones(20), None, marginal, 0.0),
        laws.integral(ones(20), ones(20), marginal, 0.1),
    ]
    assert {result.device for result in results} == {FAKE}


@needs_cuda
@pytest.mark.parametrize("name", STUDIES)
def test_a_study_runs_on_cuda(name):
    assert 0 < study(name, "cuda").pf < 1


@needs_cuda
@pytest.mark.parametrize("name", ESTIMATES)
def test_cuda_estimates_what_the_cpu_does(name):
    cpu, cuda = (ESTIMATES[name](seed=0, device=device) for device in ("cpu", "cuda"))
    assert abs(cuda.pf - cpu.pf) < 4 * np.hypot(cpu.std_error, cuda.std_error)


@needs_cuda
def test_cuda_predicts_what_the_cpu_does():
    X = tensor(np.random.default_rng(0).random((1000, 3)), CUDA)
    cpu, cuda = (tvbo.Kriging(x[:30], x[:30].sum(1).sin()).fit().predict(x) for x in (X.cpu(), X))
    assert_close(cuda, cpu, check_device=False, atol=1e-5, rtol=1e-3)
