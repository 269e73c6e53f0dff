"""Kriging around two power laws, against the functions that made its data."""

import pytest
import torch
from botorch.acquisition import UpperConfidenceBound
from botorch.optim import optimize_acqf

from tvbo.models import KrigingEnsemble, PowerLawKriging


def points(count, seed, dim=6):
    generator = torch.Generator().manual_seed(seed)
    return 1.5 * torch.randn(count, dim, generator=generator, dtype=torch.float64)


def bending(x):
    fy, b, h, load, span, weight = x.unbind(-1)
    return 3 * fy * b * h**2 - load * span**2 - 0.2 * weight


def positive(u):
    return (u * u.new_tensor([0.1, 0.05, 0.05, 0.3, 0.08, 0.1])).exp()


@pytest.mark.parametrize("shown", [positive, torch.clone], ids=["sizes", "their logarithms"])
def test_few_runs_predict_far_better_than_the_ensemble_and_within_their_error_bars(shown):
    u, new = points(24, 0), points(500, 1)
    X, y, true = shown(u), bending(positive(u)), bending(positive(new))
    mean, variance = PowerLawKriging(X, y).fit().predict(shown(new))
    other = KrigingEnsemble(X, y).fit().predict_mean(shown(new))
    assert (mean - true).std() < (other - true).std() / 10
    assert 0.2 < ((mean - true) / variance.sqrt()).std() < 1.5


def test_where_the_laws_do_not_hold_the_error_bars_say_so():
    X, new = points(30, 2, 3), points(500, 3, 3)
    y, true = (x[:, 0].sin() + x[:, 1] * x[:, 2] / 3 for x in (X, new))
    mean, variance = PowerLawKriging(X, y).fit().predict(new)
    assert ((mean - true).abs() < 2 * variance.sqrt()).double().mean() > 0.85


def test_a_surprising_run_widens_them():
    X, new = positive(points(26, 4)), positive(points(50, 5))
    y = bending(X)
    first = PowerLawKriging(X[:-1], y[:-1]).fit()
    y[-1] -= 0.5
    later, afresh = (PowerLawKriging(X, y).fit(start) for start in (first, None))
    assert (later.predict(new)[1] / afresh.predict(new)[1]).median() > 3


def test_it_is_a_botorch_model():
    X, new = positive(points(20, 6)), positive(points(4, 7))
    model = PowerLawKriging(X, bending(X))
    fast, covariance = model.predict(new), model.posterior(new).distribution.covariance_matrix
    for found, expected in zip(fast, model.moments(new), strict=True):
        assert torch.allclose(found, expected, rtol=1e-3)
    assert torch.allclose(covariance.diagonal(), fast[1], rtol=1e-3)
    bounds = X.new_tensor([[0.9] * 6, [1.1] * 6])
    best, _ = optimize_acqf(
        UpperConfidenceBound(model, 0.1), bounds, 1, 2, raw_samples=16, options={"seed": 0}
    )
    assert best[0].tolist() == pytest.approx([1.1, 1.1, 1.1, 0.9, 0.9, 0.9])


@pytest.mark.parametrize("y", [[1.0] * 8, [1e200 ** (i / 16) for i in range(8)]])
def test_odd_outputs_and_points_below_zero_stay_finite(y):
    X = positive(points(8, 8))
    assert all(x.isfinite().all() for x in PowerLawKriging(X, y).predict(-100 * X))
