"""Kriging against GPyTorch's exact posterior, and as a model that BoTorch can use."""

import copy
import doctest
import pickle

import pytest
import torch
from botorch.acquisition import LogExpectedImprovement, qLogExpectedImprovement
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, OptimizationWarning
from botorch.models import ModelListGP, SingleTaskGP
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from gpytorch import settings
from torch.testing import assert_close

from acquisitions import ValueOfInformation
from tvbo import Kriging
from tvbo.models import fitting

KERNELS = ["matern32", "matern52", "gaussian"]


def points(count, seed=0):
    return torch.quasirandom.SobolEngine(2, True, seed).draw(count, dtype=torch.float64)


def response(X):
    return torch.sin(6 * X[..., :1]) + torch.cos(5 * X[..., 1:]) * X[..., :1]


X, NEW, TEST = points(14), points(3, seed=1), points(40, seed=2)
Y = response(X)


@pytest.fixture
def model():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield Kriging(X, Y).fit()


def exact(model, X, Y, at, noise=0.0):
    """GPyTorch's posterior mean and covariance for these data, with the model's hyperparameters."""
    with torch.no_grad(), settings.min_fixed_noise(double_value=0), settings.debug(False):
        modules = {"covar_module": model.covar_module, "mean_module": model.mean_module}
        variances = (model.likelihood.noise + noise).expand_as(Y)
        twin = SingleTaskGP(X, Y, variances, outcome_transform=None, **copy.deepcopy(modules))
        posterior = twin.eval()(at)
        return posterior.mean, posterior.covariance_matrix


def assert_is(model, expected, at=TEST):
    (mean, covariance), posterior = expected, model.posterior(at)
    assert_close(posterior.mean[..., 0], mean)
    assert_close(posterior.variance[..., 0], covariance.diagonal(0, -2, -1))
    assert_close(posterior.distribution.covariance_matrix, covariance)


def test_docstring_example():
    (example,) = doctest.DocTestFinder(recurse=False).find(Kriging)
    example.globs.update(torch=torch, Kriging=Kriging)
    assert doctest.DocTestRunner().run(example) == (0, 3)


@pytest.mark.parametrize("kernel", KERNELS)
def test_every_path_gives_gpytorchs_posterior(kernel):
    model = Kriging(X, Y, kernel).fit()
    mean, covariance = expected = exact(model, X, Y, TEST)
    assert_is(model, expected)
    assert_is(model, expected, TEST.clone().requires_grad_())
    assert_close(model.predict(TEST.numpy()), (mean, covariance.diagonal()))
    assert_close(model.predict_mean(TEST.view(4, 10, 2)), mean.view(4, 10))
    assert_close(model.posterior_covariance(TEST[:5], TEST), covariance[:5])
    assert_close((model(TEST).mean, model(TEST).covariance_matrix), expected)


def test_bulk_prediction_agrees_across_blocks(model):
    many = points(30_001, seed=3)
    tracked = model.posterior(many.clone().requires_grad_())
    assert_close(model.predict(many), (tracked.mean[:, 0], tracked.variance[:, 0]))


@pytest.mark.parametrize("kernel", KERNELS)
def test_it_interpolates_with_finite_gradients(kernel):
    at = X.clone().requires_grad_()
    posterior = Kriging(X, Y, kernel).fit().posterior(at)
    assert_close(posterior.mean, Y, atol=1e-6, rtol=0)
    assert posterior.variance.max() < 1e-8
    assert torch.autograd.grad((posterior.mean + posterior.variance).sum(), at)[0].isfinite().all()


def test_fitting_finds_the_input_that_matters():
    X, y = points(30), torch.sin(12 * points(30)[:, 0])
    before, after = Kriging(X, y), Kriging(X, y).fit()
    errors = [(m.predict_mean(TEST) - torch.sin(12 * TEST[:, 0])).std() for m in (before, after)]
    assert errors[1] < errors[0] / 10
    assert after.length_scale[1] > 10 * after.length_scale[0]


@pytest.mark.parametrize("x_unit", [1e-12, 1e12])
@pytest.mark.parametrize("y_unit", [1e-12, 1e12])
def test_units_do_not_matter(model, x_unit, y_unit):
    units = torch.tensor([x_unit, 1], dtype=torch.float64)
    scaled = Kriging((X + 100) * units, (Y - 100) * y_unit).fit()
    found, expected = scaled.posterior((TEST + 100) * units), model.posterior(TEST)
    assert_close(found.mean / y_unit + 100, expected.mean)
    assert_close(found.variance / y_unit**2, expected.variance)


@pytest.mark.filterwarnings("ignore:A not p.d.")
@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
def test_samples_at_a_repeated_point_agree_in_any_units(unit):
    posterior = Kriging(X, Y * unit).fit().posterior(NEW[:, None].expand(-1, 4, -1))
    samples = SobolQMCNormalSampler(torch.Size([256]), seed=0)(posterior)
    assert_close(samples.std(0) / unit, posterior.variance.sqrt() / unit, rtol=0.05, atol=0)
    assert (samples.std(2) / unit).max() < 1e-3


@pytest.mark.parametrize(
    ("X", "Y"),
    [
        (X.repeat(3, 1), Y.repeat(3, 1)),
        (X, torch.full_like(Y, 3e9)),
        (X, torch.zeros_like(Y)),
        (X[:1], Y[:1]),
        (X * torch.tensor([1, 0]), X[:, :1].square()),
        (X.float(), Y.float()),
    ],
    ids=["duplicates", "constant", "zero", "one point", "constant input", "float32"],
)
def test_awkward_data(X, Y):
    model = Kriging(X, Y).fit()
    assert_close(model.posterior(X).mean, Y, atol=1e-5, rtol=1e-9)
    away = model.posterior(TEST)
    assert away.mean.isfinite().all()
    assert ((away.variance > 0) & away.variance.isfinite()).all()


def test_a_failed_fit_keeps_the_last_values(model, monkeypatch):
    def fail(*arguments):
        raise torch.linalg.LinAlgError("singular")

    before = model.predict(TEST)
    monkeypatch.setattr(fitting, "fit", fail)
    with pytest.warns(OptimizationWarning, match="keeps its last hyperparameters"):
        assert_close(model.fit().predict(TEST), before)


@pytest.mark.parametrize("kernel", KERNELS)
def test_ordinary_kriging_solves_the_bordered_system(kernel):
    model, every = Kriging(X, Y, kernel, ordinary=True).fit(), torch.cat([X, NEW])
    with torch.no_grad():
        model = model.condition_on_observations(NEW, response(NEW))
        K, k, prior = (
            model.covar_module(*p).to_dense() for p in [[every], [every, 3 * TEST], [3 * TEST]]
        )
        K = torch.nn.functional.pad(
            K + model.likelihood.noise * torch.eye(17), (0, 1, 0, 1), value=1
        )
    K[-1, -1], k = 0, torch.nn.functional.pad(k, (0, 0, 0, 1), value=1)
    weights = torch.linalg.solve(K, k)
    expected = weights[:-1].T @ response(every)[:, 0], prior - k.T @ weights
    assert_is(model, expected, 3 * TEST)
    assert_is(model, expected, (3 * TEST).requires_grad_())


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("count", [1, 2])
def test_a_list_of_models_keeps_small_variances(count):
    model = Kriging(X, 1e-9 * Y).fit()
    posterior = ModelListGP(*[model] * count).posterior(TEST.view(4, 10, 2))
    expected = model.posterior(TEST).variance.view(4, 10, 1).expand(-1, -1, count)
    assert_close(posterior.variance.sqrt(), expected.sqrt(), atol=0, rtol=1e-6)
    assert type(posterior.variance.sqrt()) is torch.Tensor


@pytest.mark.parametrize("noise", [None, 0.01])
def test_a_list_of_models_conditions(model, noise):
    other = Kriging(X, 2 * Y).fit()
    given = {} if noise is None else {"noise": torch.full((3, 2), noise, dtype=torch.float64)}
    values = torch.cat([response(NEW), 2 * response(NEW)], 1)
    both = ModelListGP(model, other).condition_on_observations([NEW, NEW], values, **given)
    every = torch.cat([X, NEW])
    noises = 0.0 if noise is None else torch.cat([0 * Y, given["noise"][:, :1]])
    assert_is(both.subset_output([1]), exact(other, every, 2 * response(every), TEST, noises))
    fantasies = both.fantasize(TEST[:2], SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert fantasies.posterior(TEST).mean.shape == (4, 40, 2)
    assert model.subset_output([0]).num_outputs == 1


def reloaded(model):
    fresh = Kriging(X, Y)
    fresh.predict(TEST)
    fresh.load_state_dict(model.state_dict())
    return fresh


@pytest.mark.parametrize(
    "clone", [reloaded, copy.deepcopy, lambda m: pickle.loads(pickle.dumps(m))]
)
def test_copies_predict_alike_and_stand_alone(model, clone):
    expected = model.predict(TEST)
    twin = clone(model)
    assert_close(twin.predict(TEST), expected)
    twin.covar_module.base_kernel.lengthscale = 0.2
    assert_is(twin, exact(twin, X, Y, TEST))
    assert_close(model.predict(TEST), expected)


def test_new_training_data_are_noticed(model):
    model.predict(TEST)
    model.set_train_data(X[:9], Y[:9, 0], strict=False)
    assert_is(model, exact(model, X[:9], Y[:9], TEST))


@pytest.mark.parametrize("noise", [None, 0.01])
def test_conditioning_is_gpytorchs(model, noise):
    given = None if noise is None else torch.full((3, 1), noise, dtype=torch.float64)
    conditioned = model.condition_on_observations(NEW, response(NEW), noise=given)
    every = torch.cat([X, NEW])
    noises = 0.0 if noise is None else torch.cat([0 * Y, given])
    assert_is(conditioned, exact(model, every, response(every), TEST, noises))
    assert_is(model, exact(model, X, Y, TEST))


def test_an_extended_factor_is_gpytorchs(model):
    with torch.no_grad():
        for rows in (NEW[:1], NEW[1:]):
            model = model.condition_on_observations(rows, response(rows))
    every = torch.cat([X, NEW])
    assert_is(model, exact(model, every, response(every), TEST))


def test_a_sharp_peak_is_not_passed_off_as_noise():
    runs, start = points(80), torch.full((2,), 40.0, dtype=torch.float64)
    runs[40:, 1] = 0.5 + 0.02 * (runs[40:, 1] - 0.5)
    peak = 1 / (1 + ((runs[:, 1:] - 0.5 - 0.01 * runs[:, :1]) / 0.002).square())
    assert_close(
        Kriging(runs, peak, "gaussian").fit(start).posterior(runs).mean, peak, atol=0.05, rtol=0
    )


def test_fantasies_are_gpytorchs(model):
    candidates = points(6, seed=4).view(3, 2, 2)
    fantasy = model.fantasize(candidates, SobolQMCNormalSampler(torch.Size([4]), seed=0))
    assert fantasy.batch_shape == (4, 3)
    all_X, all_Y = fantasy.train_inputs[0], fantasy.train_targets[..., None]
    assert_close(all_X[0, :, len(X) :], candidates)
    mean, covariance = exact(model, all_X[2, 1], all_Y[2, 1], TEST)
    posterior = fantasy.posterior(TEST)
    assert_close(posterior.mean[2, 1, :, 0], mean)
    assert_close(posterior.distribution.covariance_matrix[2, 1], covariance)


def test_gradients_pass_through_fantasies(model):
    def variance_left(candidates):
        sampler = SobolQMCNormalSampler(torch.Size([2]), seed=0)
        posterior = model.fantasize(candidates, sampler).posterior(TEST[:3])
        return posterior.mean + posterior.variance

    assert torch.autograd.gradcheck(variance_left, NEW[:2].clone().requires_grad_())


@pytest.mark.parametrize("fantasy", ["believer", "expected"])
def test_the_look_ahead_is_that_of_a_fantasized_model(model, fantasy):
    def misclassified(model):
        posterior = model.posterior(TEST)
        return torch.special.ndtr(-posterior.mean.abs() / posterior.variance.sqrt()).mean()

    if fantasy == "believer":
        after, rtol = model.condition_on_observations(NEW, model.posterior(NEW).mean), 1e-6
    else:
        after, rtol = model.fantasize(NEW, SobolQMCNormalSampler(torch.Size([2048]), seed=0)), 0.01
    expected = misclassified(model) - misclassified(after)
    acquisition = ValueOfInformation(model, TEST, fantasy=fantasy)
    assert_close(acquisition(NEW[None])[0], expected, rtol=rtol, atol=0)


def test_botorchs_acquisitions_work_on_it(model):
    analytic, sampled = (
        a(model, Y.max()) for a in (LogExpectedImprovement, qLogExpectedImprovement)
    )
    options = {"bounds": torch.tensor([[0, 0], [1, 1]]).double(), "num_restarts": 2}
    best, value = optimize_acqf(analytic, q=1, raw_samples=64, **options)
    assert value >= analytic(TEST[:, None]).max()
    assert_close(sampled(best[None])[0], value, atol=0.02, rtol=0)
    pair, _ = optimize_acqf(sampled, q=2, raw_samples=32, sequential=True, **options)
    assert (pair[0] - pair[1]).norm() > 0.01


def test_posterior_transform_and_observation_noise(model):
    plain = model.posterior(NEW)
    transform = ScalarizedPosteriorTransform(torch.tensor([-2.0]).double(), offset=1.0)
    transformed = model.posterior(NEW, posterior_transform=transform)
    assert_close((transformed.mean, transformed.variance), (1 - 2 * plain.mean, 4 * plain.variance))
    noisy = model.posterior(NEW, observation_noise=torch.ones(3, 1).double())
    assert_close(noisy.variance, plain.variance + 1)


@pytest.mark.parametrize(
    ("mistake", "error"),
    [
        (lambda: Kriging(X, Y, "cubic"), ValueError),
        (lambda: Kriging(X, Y[1:]), BotorchTensorDimensionError),
        (lambda: Kriging(X, X), BotorchTensorDimensionError),
        (lambda: Kriging(X, Y.log()), InputDataError),
        (lambda: Kriging(X, Y).posterior(TEST[:, :1]), BotorchTensorDimensionError),
        (lambda: Kriging(X, Y).predict(TEST[:, :1]), BotorchTensorDimensionError),
        (lambda: Kriging(X, Y).condition_on_observations(NEW, NEW), BotorchTensorDimensionError),
    ],
)
def test_bad_input(mistake, error):
    with pytest.raises(error):
        mistake()
