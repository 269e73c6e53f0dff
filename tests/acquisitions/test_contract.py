"""What a BoTorch user expects of every acquisition."""

import math
import re
from pathlib import Path

import pytest
import torch
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import ModelListGP, SingleTaskGP
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.transforms import Normalize
from botorch.optim import optimize_acqf, optimize_acqf_discrete

import acquisitions
from acquisitions import _base, _predictor, lookahead, states


def second_output(X):
    return {"posterior_transform": ScalarizedPosteriorTransform(X.new_tensor([0, 1]))}


SETUPS = {
    "bare": lambda X, Y: (SingleTaskGP(X, Y, outcome_transform=None), {}),
    "transforms": lambda X, Y: (SingleTaskGP(X, Y, input_transform=Normalize(2)), {}),
    "fixed-noise": lambda X, Y: (SingleTaskGP(X, Y, torch.full_like(Y, 1e-4)), {}),
    "float32": lambda X, Y: (SingleTaskGP(X.float(), Y.float()), {"dtype": torch.float32}),
    "two-outputs": lambda X, Y: (SingleTaskGP(X, torch.cat([Y**2, Y], -1)), second_output(X)),
}


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.filterwarnings("ignore:.*Optimization failed")
@pytest.mark.parametrize("setup", SETUPS)
def test_contract(case, setup, data):
    model, options = SETUPS[setup](*data)
    dtype = options.get("dtype", torch.float64)
    acquisition = case.build(model, **options)
    awkward = case.hold(torch.cat([data[0][:2], torch.full((1, 2), 1e3)])).to(dtype)

    for pending in (None, torch.cat([awkward[:1], case.points(2).to(dtype)])):
        acquisition.set_X_pending(pending)
        assert acquisition(case.points(3).to(dtype)).shape == (1,)
        value = acquisition(case.points(4, 3, 2).to(dtype))
        assert (value.shape, value.dtype) == ((4, 3), dtype)
        # At training points and far from them: alone, and each twice in one batch.
        for X in (awkward.unsqueeze(-2), awkward.repeat(2, 1)):
            value = acquisition(X.requires_grad_())
            assert value.isfinite().all()
            assert torch.autograd.grad(value.sum(), X)[0].isfinite().all()

        if dtype == torch.float64:
            X = case.points(2, 1 if pending is None else 2).requires_grad_()
            assert torch.autograd.gradcheck(lambda X: acquisition(case.hold(X)), X, fast_mode=True)

    bounds = torch.tensor([[0, 0], [1, 1]], dtype=dtype)
    search = {"num_restarts": 1, "raw_samples": 16, "fixed_features": case.fixed_features}
    search |= {"options": {"maxiter": 2}, "retry_on_optimization_warning": False}
    choices = torch.cat([pending, case.points(30).to(dtype)])
    for chosen, value in (
        optimize_acqf(acquisition, bounds, q=2, sequential=setup != "bare", **search),
        optimize_acqf_discrete(acquisition, q=2, choices=choices, unique=False),
    ):
        assert value.isfinite().all()
        assert torch.pdist(torch.cat([chosen, pending])).min() > 1e-4
    assert torch.equal(acquisition.X_pending, pending)


def test_a_transform_picks_one_output(case, data):
    X, Y = data
    points, pending = case.points(5, 2), case.points(2)
    expected = case.build(SingleTaskGP(X, Y), X_pending=pending)(points)
    for model in (
        SingleTaskGP(X, torch.cat([Y**2, Y], -1)),
        ModelListGP(SingleTaskGP(X, Y**2), SingleTaskGP(X, Y)),
    ):
        value = case.build(model, X_pending=pending, **second_output(X))(points)
        torch.testing.assert_close(value, expected)


def test_an_ensemble_averages_its_members(case, data):
    ensemble = EnsembleMapSaasSingleTaskGP(*data, num_taus=2).eval()
    ensemble.covar_module.base_kernel.lengthscale = torch.tensor([0.2, 0.5]).view(2, 1, 1)
    points, pending = case.points(3, 2), case.points(2)
    values = []
    for i in range(2):
        member = SingleTaskGP(*data, covar_module=ensemble.covar_module[i])
        member.likelihood.noise = ensemble.likelihood.noise[i]
        values.append(case.build(member, X_pending=pending)(points))
    values = torch.stack(values)
    expected = values.exp().mean(0).log() if case.name.startswith("Log") else values.mean(0)
    torch.testing.assert_close(case.build(ensemble, X_pending=pending)(points), expected)


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(case, exact_model, unit):
    if case.name == "ExtremeCriterion":
        pytest.skip("its output is a logarithm, which has no unit")
    points, pending = case.points(20, 2), case.points(2)
    expected = case.build(exact_model(), X_pending=pending)(points)
    value = case.build(exact_model(unit), unit, X_pending=pending)(points)
    if case.name == "LogExpectedFeasibility":
        value = value - math.log(unit)
    elif case.name in ("ExpectedFeasibility", "MixedExpectedImprovement"):
        value = value / unit
    elif case.name == "VarianceReduction":
        value = value / unit**2
    torch.testing.assert_close(value, expected, rtol=1e-7, atol=1e-13)


def test_gpytorchs_variance_floor_is_lifted(data):
    X, Y = data
    points = torch.rand(10, 1, 2, dtype=torch.float64)
    small, plain = (acquisitions.UFunction(SingleTaskGP(X, unit * Y)) for unit in (1e-7, 1))
    torch.testing.assert_close(small(points), plain(points))


def test_zero_variance_is_harmless(case, exact_model, data):
    known = case.hold(data[0])[:4].clone()
    model = exact_model.func(known, data[1][:4])
    for pending in (None, torch.cat([known[:2], case.points(1).repeat(2, 1)])):
        acquisition = case.build(model, X_pending=pending)
        for X in (known.unsqueeze(-2), known.repeat(2, 1)):
            value = acquisition(X.requires_grad_())
            assert value.isfinite().all()
            assert torch.autograd.grad(value.sum(), X)[0].isfinite().all()


def test_repeats_come_last(case, model, exact_model):
    for gp in (model, exact_model()):
        points = case.points(40, 1)
        best = points[case.build(gp)(points).argmax()]
        others = points[(points != best).any(-1)].unsqueeze(-2)
        acquisition = case.build(gp, X_pending=best)
        assert acquisition(best) < acquisition(others).min()
        acquisition.set_X_pending(None)
        pairs = torch.cat([best.expand_as(others), others], -2)
        assert acquisition(best.repeat(2, 1)) <= acquisition(pairs).min() + 1e-14


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize("name", ["UFunction", "ExpectedFeasibility", "LogExpectedFeasibility"])
def test_repeats_come_last_on_the_threshold(name, data):
    X, Y = data
    flat = SingleTaskGP(X, 0 * Y, outcome_transform=None)  # its mean is exactly 0 everywhere
    choices = torch.rand(5, 2, dtype=torch.float64)
    acquisition = getattr(acquisitions, name)(flat)
    chosen, _ = optimize_acqf_discrete(acquisition, 5, choices, unique=False)
    assert len(chosen.unique(dim=0)) == 5


def test_blocks_do_not_change_values(case, model, monkeypatch):
    points, pending = case.points(5, 2), case.points(2)
    expected = case.build(model, X_pending=pending)(points)
    monkeypatch.setattr(_predictor, "_is_stock", lambda model: False)  # use joint posteriors
    monkeypatch.setattr(_base, "_BLOCK", 3)
    monkeypatch.setattr(_predictor, "_JOINT_BLOCK", 4)
    monkeypatch.setattr(_predictor, "_CROSS_BLOCK", 5)
    monkeypatch.setattr(lookahead, "_CANDIDATES", 6)
    monkeypatch.setattr(lookahead, "_PAIRS", 120)
    monkeypatch.setattr(states, "_PAIRS", 12)
    torch.testing.assert_close(case.build(model, X_pending=pending)(points), expected)


def test_single_points_never_need_a_joint_posterior(case, exact_model):
    model = exact_model()
    acquisition = case.build(model)
    reference_calls = int(case.name in ("believer", "expected", "VarianceReduction"))
    for pending_calls, pending in enumerate([None, case.points(3)]):
        acquisition.set_X_pending(pending)
        model.calls.clear()
        acquisition(case.points(500, 1))
        assert model.calls["joint"] == 0
        assert model.calls["cross"] == reference_calls + pending_calls


def test_tensors_follow_the_device_of_the_input(case, exact_model):
    acquisition, points, pending = case.build(exact_model()), case.points(4, 2), case.points(2)
    with torch.device("meta"):  # a tensor made without a device would be unusable
        acquisition.set_X_pending(pending)
        assert acquisition(points).isfinite().all()


def test_no_candidates_give_no_values(case, model):
    assert case.build(model)(case.points(0, 1)).shape == (0,)


def test_importing_needs_neither_ax_nor_tvbo():
    for path in Path(acquisitions.__file__).parent.glob("*.py"):
        source = path.read_text(encoding="utf-8")
        assert not re.search(r"^\s*(from|import) (ax|tvbo)\b", source, flags=re.MULTILINE)
