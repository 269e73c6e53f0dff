import doctest
import pickle

import pytest
import torch
from botorch.acquisition import qKnowledgeGradient
from botorch.optim import optimize_acqf
from botorch.sampling import SobolQMCNormalSampler
from torch.testing import assert_close

from acquisitions import LogExpectedFeasibility, ValueOfInformation
from tvbo.models import KrigingEnsemble
from tvbo.models.families import Families, Family
from tvbo.models.fitting import evaluate, fit
from tvbo.models.warping import Warp
from tvbo.tensors import RandomStream

CPU = torch.device("cpu")


def box(count, dim, seed):
    return 8 * RandomStream(seed, CPU).latin_hypercube(count, dim) - 4


def fitted(X, y, warps=True, **options):
    return KrigingEnsemble(X, y, warp=warps, **options).fit()


MIXED = [
    Family("matern52", trend=True),
    Family("gaussian", trend=True, noisy=True, ridges=2, harmonics=True),
    Family("matern32", trend=True, ridges=2),
    Family("matern52", trend=True, noisy=True, harmonics=True),
]


def batch_of(families):
    X = box(25, 3, 0).expand(len(families), -1, -1)
    return X, X.sum(2).sin() + X[..., 0].abs(), Families.of(families, 3, CPU, time_column=1)


def test_the_gradient_matches_finite_differences():
    X, y, families = batch_of(MIXED)
    theta = families.mean + 0.5 * RandomStream(1, CPU).normal(4, 16)
    theta[:, 7:10] += 3  # harmonics large enough to tell
    steps = 1e-5 * torch.eye(16, dtype=torch.float64)
    up, down = (
        torch.cat([evaluate(X, y, families, theta + sign * step).loss for step in steps], 1)
        for sign in (1, -1)
    )
    assert_close(evaluate(X, y, families, theta).gradient, (up - down) / 2e-5, atol=1e-4, rtol=0)


def test_a_family_fits_in_a_batch_as_it_does_alone():
    def evidence(each):
        X, y, families = batch_of(each)
        return fit(X, y, families, families.mean, y.new_tensor(0.05), 25).log_evidence(families)

    alone = torch.cat([evidence([family]) for family in MIXED])
    assert_close(evidence(MIXED), alone, atol=1e-4, rtol=0)


@pytest.mark.parametrize(
    "warp",
    [
        Warp("asinh", 0.3),
        Warp("log", 1001.0),
        Warp("log", -50.0),
        Warp("log", 1100.0, -2),
        Warp("log", -50.0, 2),
    ],
)
def test_a_warp_keeps_sign_and_order_and_knows_its_slope(warp):
    y = torch.tensor([-40.0, -3, -0.1, 0, 0.2, 1, 7, 90, 300, 1000], dtype=torch.float64)
    values, log_slopes = warp(y), warp.log_slopes(y)
    assert torch.equal(values.sign(), y.sign())
    assert (values.diff() > 0).all()
    nudged = y.clone()
    nudged[6] += 1e-6
    slope = float((warp(nudged) - values)[6]) / 1e-6
    assert slope == pytest.approx(float(log_slopes[6].exp()), rel=1e-4)


def test_error_bars_hold_at_new_points():
    def truth(X):
        return X[:, 0].sin() + 0.2 * X[:, 0] * X[:, 1] + (X[:, 2] - 1).abs()

    X, new = box(40, 3, 0), box(2000, 3, 1)
    mean, variance = fitted(X, truth(X), warps=False).predict(new)
    std = variance.sqrt()
    assert ((mean - truth(new)).abs() < 2 * std).double().mean() > 0.88
    assert std.mean() < truth(new).std() / 2


def test_the_covariance_agrees_with_the_variances():
    X, new = box(20, 2, 0), box(30, 2, 1)
    ensemble = fitted(X, X[:, 0].cos() * X[:, 1])
    variances = ensemble.predict(new)[1]
    torch.testing.assert_close(
        ensemble.posterior_covariance(new, new).diagonal(), variances, atol=1e-8, rtol=1e-5
    )


def test_noise_is_detected_only_where_there_is_some():
    X = box(60, 2, 0)
    y = 3 - X[:, 0] + 0.1 * X[:, 1].square()
    assert fitted(X, y, warps=False).noise < 1e-3
    noisy = y + 0.05 * RandomStream(2, CPU).normal(60)
    assert fitted(X, noisy, warps=False).noise == pytest.approx(0.05, rel=0.4)


def test_a_margin_over_many_orders_of_magnitude_gets_the_right_sign():
    def truth(X):
        return (3 * (X[:, 0] - X[:, 1]) + 4).exp() - 1

    X, new = box(40, 2, 0), box(2000, 2, 1)
    assert (
        fitted(X, truth(X)).predict_mean(new).sign() == truth(new).sign()
    ).double().mean() > 0.97


def test_an_oblique_wave_is_learned_from_few_runs():
    def truth(X):
        return (X.sum(1) / 2).sin()

    X, new = box(70, 6, 0), box(500, 6, 1)
    assert (fitted(X, truth(X), warps=False).predict_mean(new) - truth(new)).abs().median() < 0.05


def test_small_harmonics_on_a_large_smooth_margin_are_learned():
    def truth(X):
        waves = X[:, 1] * (1.5 * X[:, 4]).cos() + X[:, 2] * (1.5 * X[:, 4]).sin()
        return (X[:, 0] / 4).exp() * (10 + X[:, 3]) + 0.2 * waves

    X, new = box(70, 5, 0), box(500, 5, 1)
    ensemble = fitted(X, truth(X), warps=False, time_column=4)
    mean, variance = ensemble.predict(new)
    assert (
        (mean - truth(new)).abs().median()
        < 0.03
        < (fitted(X, truth(X)).predict_mean(new) - truth(new)).abs().median()
    )
    assert_close(ensemble.moments(new), (mean, variance), atol=1e-6, rtol=1e-3)


X, NEW, TEST = box(14, 2, 0), box(3, 2, 1), box(40, 2, 2)


@pytest.fixture(scope="module")
def model():
    """Its inputs and its output are in units far from 1."""
    return fitted(X * 1e3, 1e-9 * (X[:, 0].sin() + X[:, 1].abs() - 2), warps=False)


def test_docstring_example():
    (example,) = doctest.DocTestFinder(recurse=False).find(KrigingEnsemble)
    example.globs.update(torch=torch, KrigingEnsemble=KrigingEnsemble)
    assert doctest.DocTestRunner().run(example) == (0, 3)


def test_the_posterior_interpolates_and_has_gradients(model):
    assert_close(model.posterior(X * 1e3).mean[:, 0], model.train_targets, atol=1e-11, rtol=0)

    def moments(X):
        posterior = model.posterior(X * 1e3)
        return posterior.mean * 1e9, posterior.distribution.covariance_matrix * 1e18

    assert torch.autograd.gradcheck(moments, NEW.clone().requires_grad_(), atol=1e-4)


def test_conditioning_agrees_with_a_regression_on_joint_samples(model):
    points = torch.cat([NEW, TEST[:5]]) * 1e3
    draws = SobolQMCNormalSampler(torch.Size([2**14]), seed=0)(model.posterior(points))[..., 0]
    known, rest = (1e9 * draws).split([3, 5], 1)
    known = torch.cat([known, torch.ones_like(known[:, :1])], 1)
    slopes = torch.linalg.lstsq(known, rest).solution
    y = draws[0, :3, None]
    found = model.condition_on_observations(points[:1], y[:1])
    found = found.condition_on_observations(points[1:3], y[1:]).posterior(points[3:])
    assert_close(found.mean[:, 0] * 1e9, known[0] @ slopes, atol=0.01, rtol=0)
    assert_close(found.variance[:, 0] * 1e18, (rest - known @ slopes).var(0), atol=0, rtol=0.02)


def test_the_look_ahead_is_that_of_its_fantasies(model):
    def misclassified(model):
        posterior = model.posterior(TEST * 1e3)
        return torch.special.ndtr(-posterior.mean.abs() / posterior.variance.sqrt()).mean((-2, -1))

    candidates = NEW[:, None] * 1e3
    fantasies = model.fantasize(candidates, SobolQMCNormalSampler(torch.Size([2048]), seed=0))
    assert fantasies.batch_shape == (2048, 3)
    found = ValueOfInformation(model, TEST * 1e3, fantasy="expected")(candidates)
    assert_close(
        found, misclassified(model) - misclassified(fantasies).mean(0), rtol=0.02, atol=1e-5
    )


def test_botorch_optimizes_on_it():
    model, bounds = (
        fitted(X, X[:, 0].sin() + X[:, 1]),
        torch.tensor([[-4.0] * 2, [4.0] * 2]).double(),
    )
    with torch.random.fork_rng():
        torch.manual_seed(0)
        (best,), _ = optimize_acqf(LogExpectedFeasibility(model), bounds, 1, 2, 64)
        value = qKnowledgeGradient(model, num_fantasies=4)(TEST[:10].view(2, 5, 2))
    assert abs(best[0].sin() + best[1]) < 0.7
    assert value.shape == (2,) and value.isfinite().all()


def test_a_warm_fit_leaves_the_earlier_model_as_it_was(model):
    before, more = model.predict(TEST), torch.cat([X, NEW]) * 1e3
    KrigingEnsemble(more, more.sum(1).cos()).fit(start=model)
    assert_close(model.predict(TEST), before)
    assert_close(pickle.loads(pickle.dumps(model)).predict(TEST), before)


def test_drawn_members_do_not_blur_a_narrow_oblique_peak():
    generator = torch.Generator().manual_seed(0)
    X = torch.rand(720, 4, generator=generator, dtype=torch.float64) * 2 - 1
    X[100:, 3] = X[100:, :3] @ X.new_tensor([0.1, -0.2, 0.05]) + 0.03 * X[100:, 3]
    y = (1e-4 + (X[:, 3] - X[:, :3] @ X.new_tensor([0.1, -0.2, 0.05])).square()).log() + X[:, 0]
    model = None
    for runs in (60, 100, 220):
        model = KrigingEnsemble(X[:runs], y[:runs], time_column=3).fit(model)
    mean, variance = model.predict(X[220:])
    errors = (mean - y[220:]).abs()
    assert errors.median() < 0.01 * y.std()
    assert (errors < 2 * variance.sqrt()).double().mean() > 0.9
