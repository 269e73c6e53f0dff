"""The look-ahead against models that are really conditioned."""

import math

import pytest
import torch
from botorch.models import SingleTaskGP
from botorch.models.transforms import Normalize
from botorch.sampling import SobolQMCNormalSampler
from scipy import integrate, special

from acquisitions import ValueOfInformation, VarianceReduction
from acquisitions.lookahead import _expected_fall

THRESHOLD = 0.2


@pytest.fixture
def X_ref():
    return torch.rand(12, 2, dtype=torch.float64)


@pytest.fixture(params=["learned noise", "fixed noise", "normalized"])
def gp(request, data):
    X, Y = data
    noise = torch.full_like(Y, 0.01) if request.param == "fixed noise" else None
    transform = Normalize(2) if request.param == "normalized" else None
    return SingleTaskGP(X, Y, noise, input_transform=transform).eval()


def misclassified(model, X_ref, weights):
    posterior = model.posterior(X_ref)
    u = ((posterior.mean - THRESHOLD).abs() / posterior.variance.sqrt()).squeeze(-1)
    return (torch.special.ndtr(-u) @ weights).mean() / weights.sum()


def believe(model, X):
    if len(X) == 0:
        return model
    Y, options = model.posterior(X).mean, {}
    if "Fixed" in type(model.likelihood).__name__:
        options["noise"] = model.likelihood.noise.mean().expand_as(Y)  # in standardized units
    return model.condition_on_observations(X, Y, **options)


def fantasize(model, X):
    if len(X) == 0:
        return model
    return model.fantasize(X, SobolQMCNormalSampler(torch.Size([8192]), seed=0))


@torch.no_grad()
@pytest.mark.parametrize(("pending", "q"), [(0, 1), (0, 3), (2, 1), (2, 2)])
@pytest.mark.parametrize(
    ("fantasy", "observe", "tolerance"),
    [("believer", believe, 1e-8), ("expected", fantasize, 0.01)],
)
def test_matches_fantasized_models(gp, X_ref, fantasy, observe, tolerance, pending, q):
    X, weights = torch.rand(pending + q, 2).double(), torch.rand(len(X_ref)).double()
    acquisition = ValueOfInformation(gp, X_ref, weights, THRESHOLD, fantasy, X_pending=X[:pending])
    before, after = (misclassified(observe(gp, seen), X_ref, weights) for seen in (X[:pending], X))
    # The tolerance of "expected" is the sampling error of the fantasies.
    expected = pytest.approx((before - after).item(), rel=tolerance, abs=tolerance * 1e-3)
    assert acquisition(X[pending:]).item() == expected


def test_matches_a_refitted_noise_free_model(exact_model, X_ref):
    model, X, weights = exact_model(), X_ref[:3] + 0.01, torch.ones(len(X_ref)).double()
    Y = model.posterior(X).mean
    after = type(model)(torch.cat([model.X, X]), torch.cat([model.Y, Y]))
    expected = misclassified(model, X_ref, weights) - misclassified(after, X_ref, weights)
    value = ValueOfInformation(model, X_ref, threshold=THRESHOLD)(X)
    assert value.item() == pytest.approx(expected.item(), rel=1e-8)


@pytest.mark.parametrize("fantasy", ["believer", "expected"])
def test_observing_the_only_reference_point_removes_all_doubt(exact_model, X_ref, fantasy):
    model, point = exact_model(), X_ref[:1]
    value = ValueOfInformation(model, point, threshold=THRESHOLD, fantasy=fantasy)(point)
    expected = misclassified(model, point, torch.ones(1).double())
    assert value.item() == pytest.approx(expected.item(), rel=1e-5)


@pytest.mark.parametrize("u", [0, 0.01, 1, 3, 6])
def test_the_average_over_outcomes_matches_quadrature(u):
    for explained in (0.001, 0.3, 0.5, 0.7, 0.999):
        moved, left = math.sqrt(explained), math.sqrt(1 - explained)

        def integrand(z, moved=moved, left=left):
            return special.ndtr(-abs(u + moved * z) / left) * math.exp(-z * z / 2)

        kinks = [max(-u / moved, -11) + offset for offset in (-0.3, 0, 0.3)]
        after = integrate.quad(integrand, -12, 12, points=kinks, epsabs=0, epsrel=1e-11)[0]
        expected = special.ndtr(-u) - after / math.sqrt(2 * math.pi)
        value = _expected_fall(*torch.tensor([u, explained], dtype=torch.float64))
        assert value.item() == pytest.approx(expected, abs=1e-9 * special.ndtr(-u))


@pytest.mark.parametrize("pending", [0, 2])
@pytest.mark.parametrize("q", [1, 3])
def test_variance_reduction_is_that_of_a_conditioned_model(model, q, pending):
    X_ref, X_pending, X = torch.rand(3, 30, 2, dtype=torch.float64)
    weights, X_pending, X = torch.randn(2, 30).double(), X_pending[:pending], X[:q]

    def variance(points):
        mean = model.posterior(torch.cat([points, X]))  # conditioning needs a prediction first
        given = (
            model.condition_on_observations(points, mean.mean[: len(points)])
            if len(points)
            else model
        )
        return (weights @ given.posterior(X_ref).distribution.covariance_matrix @ weights.T).trace()

    found = VarianceReduction(model, X_ref, weights, X_pending=X_pending)(X)
    expected = variance(X_pending) - variance(torch.cat([X_pending, X]))
    torch.testing.assert_close(found[0], expected, rtol=1e-5, atol=0)
