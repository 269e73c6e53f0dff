"""Expectation propagation against rejection sampling, and the two models that use it."""

import doctest
import math

import pytest
import torch
from botorch.exceptions import InputDataError
from scipy import stats
from torch.testing import assert_close

from tvbo.models import CensoredKriging, IntervalKriging, KrigingEnsemble
from tvbo.models.propagation import propagate, truncated
from tvbo.tensors import RandomStream

CPU = torch.device("cpu")


@pytest.mark.parametrize(
    "ends", [(-math.inf, 0.3), (12, math.inf), (-math.inf, -25), (1, 1.01), (-1, 2), (-9, -8)]
)
def test_the_moments_of_a_truncated_normal(ends):
    _, mean, share = truncated(*torch.tensor(ends, dtype=torch.float64))
    assert (mean.item(), 1 - share.item()) == pytest.approx(
        stats.truncnorm(*ends).stats(), rel=1e-4
    )


def test_the_posterior_and_the_evidence_are_near_those_of_rejection_sampling():
    x = torch.linspace(0, 3, 4, dtype=torch.float64)
    K = (-((x[:, None] - x) ** 2) / 4).exp()
    lower, upper = x.new_tensor([[0, 0.2, -math.inf, -1], [math.inf, math.inf, 0.3, 0.5]])
    draws = 0.2 + RandomStream(0, CPU).normal(400_000, 4) @ torch.linalg.cholesky(K).T
    kept = draws[((lower < draws) & (draws < upper)).all(1)]
    sites = propagate(x.new_tensor(0.2), K, lower, upper)
    gain = K @ torch.linalg.inv(K + sites.variance.diag())
    assert_close(0.2 + gain @ (sites.mean - 0.2), kept.mean(0), atol=0.02, rtol=0)
    assert_close((K - gain @ K).diagonal().sqrt(), kept.std(0), atol=0.03, rtol=0)
    assert sites.log_evidence.exp().item() == pytest.approx(len(kept) / len(draws), rel=0.05)


def test_docstring_example():
    (example,) = doctest.DocTestFinder(recurse=False).find(IntervalKriging)
    example.globs.update(torch=torch, IntervalKriging=IntervalKriging)
    assert doctest.DocTestRunner().run(example) == (0, 3)


def test_signs_teach_a_circle():
    X, new = (RandomStream(seed, CPU).uniform(count, 2) for seed, count in enumerate([80, 2000]))
    inside, truth = ((points - 0.4).norm(dim=1) < 0.35 for points in (X, new))
    posterior = IntervalKriging.of_signs(X, inside).posterior(new[:, None].requires_grad_())
    index = (posterior.mean / posterior.variance.sqrt()).flatten()
    wrong = (index > 0) != truth
    assert wrong.double().mean() < 0.05 and index[wrong].abs().max() < 3.5


def test_a_gauge_that_runs_off_its_scale():
    X = torch.linspace(-1, 1, 20, dtype=torch.float64)[:, None]
    lower = ((1000 + 10 * X) / 2).floor().mul(2).clamp(max=1006)
    upper = (lower + 2).masked_fill(lower == 1006, math.inf)
    mean, variance = IntervalKriging(X, lower, upper).predict([[0.0], [1.0]])
    assert mean.tolist() == pytest.approx([1000, 1010], abs=1) and variance.max() < 1
    with pytest.raises(InputDataError, match="end at zero"):
        IntervalKriging(X, lower, lower + math.inf)


def test_clipped_runs_hold_the_output_down_where_the_exact_ones_would_not():
    X = torch.linspace(-4, 4, 17, dtype=torch.float64)[:, None]
    y = 2 - X[:, 0].abs() ** 0.5 * 1.5
    exact = KrigingEnsemble(X[y > 0], y[y > 0]).fit()
    model = CensoredKriging(exact, X[y <= 0], (y <= 0)[y <= 0], floor=0.0)
    chances = [m.posterior(X[y <= 0] + 0.1) for m in (exact, model)]
    before, after = (torch.special.ndtr(p.mean / p.variance.sqrt()).mean() for p in chances)
    assert after < 0.06 and after < before / 2


@pytest.mark.parametrize(
    ("lower", "upper"), [([0, 1], [1, 1]), ([0, 1], [2]), ([0, math.nan], [1, 2])]
)
def test_bad_intervals_are_refused(lower, upper):
    with pytest.raises(InputDataError, match="lower end"):
        IntervalKriging([[0.0], [1.0]], lower, upper)
