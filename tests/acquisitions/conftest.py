"""Small GPs of (x, s), and every acquisition built on them. s is a time, or a state."""

from collections import Counter
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.model import Model
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import DenseLinearOperator

import acquisitions as acq

LEVELS = torch.tensor([0.1, 0.5, 0.9], dtype=torch.float64)  # the anchors, and the states


@pytest.fixture(autouse=True)
def seeded():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        yield


@pytest.fixture
def data():
    X = torch.quasirandom.SobolEngine(2, scramble=True, seed=1).draw(10, dtype=torch.float64)
    return X, torch.sin(5 * X[:, :1]) + X[:, 1:] - 0.6


@pytest.fixture
def model(data):
    model = SingleTaskGP(*data)
    model.covar_module.lengthscale = 0.3
    return model.eval()


@pytest.fixture
def exact_model(data):
    return partial(ExactModel, *data)


class ExactModel(Model):
    """A noise-free GP of `unit` times the data. It has `posterior_covariance`, and counts calls."""

    num_outputs = 1

    def __init__(self, X, Y, unit=1.0):
        super().__init__()
        self.X, self.Y, self.unit, self.calls = X, Y, unit, Counter()
        self.inverse = torch.linalg.inv(self.kernel(X, X))

    def kernel(self, X1, X2):
        return torch.exp(-8 * (X1.unsqueeze(-2) - X2.unsqueeze(-3)).square().sum(-1))

    def covariance(self, X1, X2):
        explained = self.kernel(X1, self.X) @ self.inverse @ self.kernel(self.X, X2)
        return self.unit**2 * (self.kernel(X1, X2) - explained)

    def posterior_covariance(self, X1, X2):
        self.calls["cross"] += 1
        return self.covariance(X1, X2)

    def posterior(self, X, observation_noise=False, posterior_transform=None):
        self.calls["marginal" if X.shape[-2] == 1 else "joint"] += 1
        mean = self.unit * (self.kernel(X, self.X) @ self.inverse @ self.Y).squeeze(-1)
        covariance = DenseLinearOperator(self.covariance(X, X))
        return GPyTorchPosterior(MultivariateNormal(mean, covariance))


def build(name, model, unit=1.0, dtype=torch.float64, **options):
    levels = LEVELS.to(dtype).unsqueeze(-1)
    X_ref = torch.quasirandom.SobolEngine(2).draw(64, dtype=dtype)
    match name:
        case "believer" | "expected":
            return acq.ValueOfInformation(model, X_ref, None, 0.1 * unit, name, **options)
        case "VarianceReduction":
            return acq.VarianceReduction(model, X_ref, X_ref.T - 0.3, **options)
        case "MixedExpectedImprovement":
            best_f = unit * torch.tensor([0.3, 0.5, -0.7], dtype=dtype)
            return acq.MixedExpectedImprovement(model, levels, best_f, **options)
        case "ExtremeCriterion":
            return acq.ExtremeCriterion(model, levels, lambda x: -x[:, 0], **options)
        case "IntegralCriterion":
            cdf = lambda y: torch.sigmoid(y / unit - 2)  # noqa: E731
            return acq.IntegralCriterion(model, levels, [1, 2, 3], cdf, **options)
    return getattr(acq, name)(model, 0.1 * unit, **options)


HELD_COLUMN = {
    "UFunction": None,
    "ExpectedFeasibility": None,
    "LogExpectedFeasibility": None,
    "believer": None,
    "expected": None,
    "VarianceReduction": None,
    "MixedExpectedImprovement": 0,
    "ExtremeCriterion": 1,
    "IntegralCriterion": 1,
}


@pytest.fixture(params=HELD_COLUMN)
def case(request):
    """An acquisition: `build(model)` makes it, and `hold(X)` makes points valid for it."""
    column = HELD_COLUMN[request.param]

    def hold(X):
        if column is None:
            return X
        X = X.clone()
        X[..., column] = LEVELS[(X[..., column, None] - LEVELS).abs().argmin(-1)].to(X)
        return X

    return SimpleNamespace(
        name=request.param,
        build=partial(build, request.param),
        hold=hold,
        points=lambda *shape: hold(torch.rand(*shape, 2, dtype=torch.float64)),
        fixed_features=None if column is None else {column: 0.5},
    )
