"""Envelopes and jumps, against the functions that made their runs."""

import doctest
import pickle

import pytest
import torch
from torch.testing import assert_close

from tvbo.models import Envelope, KrigingEnsemble, TwoRegimes
from tvbo.tensors import RandomStream

CPU = torch.device("cpu")
X, NEW = (1.5 * RandomStream(seed, CPU).normal(count, 4) for seed, count in enumerate([70, 2000]))


def least_of_three(X):
    a, b, c, d = X.T
    return torch.stack([2 - a + 0.05 * a * b, 3 - 2 * b + c, 1.5 + 0.5 * (c + d)]).amin(0)


def with_a_jump(X):
    return 1 - X[:, 0] + 0.3 * X[:, 1] - 2.0 * (X[:, 2] + X[:, 3] > 0.5)


@pytest.fixture(scope="module")
def models():
    return [Envelope(X, least_of_three(X)).fit(), TwoRegimes(X, with_a_jump(X)).fit()]


def test_docstring_example():
    (example,) = doctest.DocTestFinder(recurse=False).find(Envelope)
    example.globs.update(torch=torch, Envelope=Envelope)
    assert doctest.DocTestRunner().run(example) == (0, 3)


@pytest.mark.parametrize("unit", [1e-9, -1e6], ids=["least", "greatest"])
def test_an_envelope_is_recovered_in_any_unit(unit):
    y = unit * least_of_three(X)
    model = Envelope(X, y)
    assert model.pieces == 3
    assert (model.predict_mean(NEW) / unit - least_of_three(NEW)).abs().mean() < 0.01
    assert model.leave_one_out > KrigingEnsemble(X, y).leave_one_out + len(X)


def test_a_curved_surface_is_one_piece():
    assert Envelope(X, 3 - X[:, 0] - 0.1 * (X[:, 1] + X[:, 2]) ** 2).pieces == 1


def test_a_run_below_the_envelope_starts_a_piece_that_is_in_doubt_beside_it(models):
    far = X.new_tensor([[-2.0, -2, 3, 3]])
    more = torch.cat([X, far]), torch.cat([least_of_three(X), X.new_tensor([0.2])])
    model = Envelope(*more).fit(models[0], search=False)
    mean, variance = model.predict(far * 1.5)
    assert model.pieces == 4 and model.predict_mean(far).item() == pytest.approx(0.2, abs=0.05)
    assert mean / variance.sqrt() < 2


def test_the_sign_across_a_jump_is_wrong_no_more_often_than_admitted(models):
    mean, variance = models[1].predict(NEW)
    wrong = (mean > 0) != (with_a_jump(NEW) > 0)
    admitted = torch.special.ndtr(-mean.abs() / variance.sqrt()).mean()
    # One boundary errs as a whole, and a normal error is within 2.5 times its mean size at 95 %.
    assert wrong.double().mean() < 2.5 * admitted < 0.05
    # Where both regimes have one sign, the boundary between them does not matter.
    plane = 1 - NEW[:, 0] + 0.3 * NEW[:, 1]
    assert (mean / variance.sqrt())[(plane > 2.5) | (plane < -0.5)].abs().min() > 5


@pytest.mark.parametrize("which", [0, 1])
def test_the_posterior_is_a_gaussian_with_gradients(models, which):
    model, points = pickle.loads(pickle.dumps(models[which])), NEW[:60].view(3, 20, 4).clone()
    posterior = model.posterior(points.requires_grad_())
    assert_close(posterior.mean[..., 0], model.predict_mean(points))
    covariance = model.posterior_covariance(points, points).detach()
    unit = posterior.variance.detach().sqrt()
    correlation = covariance / unit / unit.mT
    assert torch.linalg.eigvalsh(correlation).min() > -1e-4 and correlation.max() < 1 + 1e-4
    (slopes,) = torch.autograd.grad(posterior.mean.sum(), points)
    moved = model.predict_mean(points + 1e-7) - model.predict_mean(points - 1e-7)
    assert_close(slopes.sum(-1), moved / 2e-7, atol=1e-2, rtol=1e-2)
