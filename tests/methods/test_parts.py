"""The default method's parts, taken out and swapped."""

import inspect
import pickle
from functools import partial

import numpy as np
import pytest
import torch
from botorch.acquisition import AcquisitionFunction
from botorch.acquisition.objective import ScalarizedPosteriorTransform
from botorch.models import SingleTaskGP
from botorch.models.ensemble import EnsembleModel
from botorch.models.map_saas import EnsembleMapSaasSingleTaskGP
from botorch.models.model import Model
from botorch.models.transforms import Bilog
from scipy import stats
from torch.testing import assert_close

import tvbo
from acquisitions import LogExpectedFeasibility, UFunction, ValueOfInformation, VarianceReduction
from tvbo.methods import Auto
from tvbo.models import KrigingEnsemble
from tvbo.models.predictor import ModelPredictor

pytestmark = pytest.mark.filterwarnings("ignore::tvbo.NotConvergedWarning")


class Quadratics(EnsembleModel):
    """Least squares on resamples of the runs."""

    _num_outputs = 1

    def __init__(self, X, Y):
        super().__init__()
        weights = torch.rand(16, len(X), 1, dtype=X.dtype) + 0.1
        self.slopes = torch.linalg.lstsq(self.terms(X) * weights, Y * weights).solution

    def terms(self, X):
        return torch.cat([torch.ones_like(X[..., :1]), X, X**2], -1)

    def forward(self, X):
        return self.terms(X).unsqueeze(-3) @ self.slopes


def counting(acquisition, calls):
    def build(model, X_ref, weights, X_pending):
        calls.append((model, X_ref, weights, X_pending))
        return acquisition(model, X_pending=X_pending)

    return build


@pytest.mark.parametrize("kind", ["parabola", "bump"])
def test_an_acquisition_of_ones_own_finds_a_probability(kind, request):
    case, calls = request.getfixturevalue(kind), []
    method = Auto(acquisition=counting(LogExpectedFeasibility, calls))
    result = tvbo.failure_probability(case.problem, method=method, tolerance=0.1, seed=0)
    assert result.converged and result.pf == pytest.approx(case.pf, rel=0.1)
    model, X_ref, weights, _ = calls[-1]
    assert len(calls) > 2 and isinstance(model, KrigingEnsemble)
    assert weights.shape == X_ref.shape[:1] and (weights > 0).all()


def test_the_acquisition_decides_the_run(parabola):
    class Highest(AcquisitionFunction):
        def __init__(self, model, X_ref):
            super().__init__(model)
            offered.append(X_ref)

        def forward(self, X):
            return X[:, 0, 1]

    offered = []
    options = {"method": Auto(acquisition=Highest), "tolerance": 1e-4, "max_calls": 11}
    study = tvbo.Study(parabola.problem, seed=0, **options)
    for trial in study.ask(10):
        study.tell(trial, np.sin(3 * trial.inputs["b"]) + 3.5 - trial.inputs["a"])
    (trial,) = study.ask()
    assert trial.inputs["b"] == offered[-1][:, 1].max()


@pytest.mark.parametrize("acquisition", [UFunction, ValueOfInformation])
def test_an_acquisition_of_ones_own_finds_a_design(tie, acquisition):
    method = Auto(acquisition=acquisition)
    result = tvbo.optimize(tie.problem, lambda size: size, max_pf=1e-3, method=method, seed=0)
    assert result.converged and result.design["size"] == pytest.approx(3 + 0.5 * 3.09, rel=0.005)


@pytest.mark.parametrize("acquisition", [VarianceReduction, LogExpectedFeasibility])
def test_an_acquisition_of_ones_own_serves_sea_states(buoy, acquisition):
    options = {"at": {"mass": 2.2}, "method": Auto(acquisition=acquisition), "seed": 0}
    result = tvbo.failure_probability(buoy.problem, **options)
    assert result.converged and result.pf == pytest.approx(buoy.pf(2.2), rel=0.06)


def test_a_batch_is_spread_out_though_the_acquisition_ignores_pending_points():
    class Highest(AcquisitionFunction):
        def forward(self, X):
            return X[:, 0, 1]

    problem = tvbo.Problem(None, {"a": stats.norm(), "b": stats.norm()})
    study = tvbo.Study(problem, method=Auto(acquisition=Highest), seed=0)
    for trial in study.ask(10):
        study.tell(trial, np.sin(3 * trial.inputs["b"]) + 3.5 - trial.inputs["a"])
    points = torch.tensor([[*trial.inputs.values()] for trial in study.ask(4)])
    # The four highest of the candidates lie within a tenth of each other in b.
    assert len(points) == 4 and torch.pdist(points).min() > 0.25


@pytest.mark.parametrize("method", ["auto", "u"])
def test_an_ensemble_serves_as_the_surrogate(parabola, method):
    options = {"surrogate": Quadratics, "method": method, "max_calls": 14, "tolerance": 0.3}
    result = tvbo.failure_probability(parabola.problem, batch=2, seed=0, **options)
    assert result.pf == pytest.approx(parabola.pf, rel=0.15)
    assert result.surrogate.posterior(torch.tensor([[1.0, 1.0]]).double()).mean == pytest.approx(
        1.6
    )


def test_a_mixture_of_processes_chooses_runs_at_the_limit_state(parabola):
    a, b = np.random.default_rng(0).uniform(-4, 4, (2, 30))
    data = {"a": a, "b": b, "margin": parabola.problem.model(a, b)}
    options = {"surrogate": EnsembleMapSaasSingleTaskGP, "data": data, "tolerance": 0.01}
    first, second = tvbo.Study(parabola.problem, seed=0, **options).ask(2)
    assert abs(parabola.problem.model(**first.inputs)) < 1 and first.inputs != second.inputs


@pytest.mark.filterwarnings("ignore::botorch.exceptions.InputDataWarning")
@pytest.mark.parametrize(
    "build",
    [Quadratics, EnsembleMapSaasSingleTaskGP, partial(SingleTaskGP, outcome_transform=Bilog())],
    ids=["ensemble", "mixture", "transformed"],
)
def test_any_model_is_seen_through_the_moments_of_its_samples(build):
    with torch.random.fork_rng(), torch.no_grad():
        torch.manual_seed(0)
        X, points = torch.rand(2, 8, 2).double()
        y = (4 * X).sin().sum(1)
        model = build(X, y[:, None])
        draws = model.posterior(points).rsample(torch.Size([20_000])).reshape(-1, 8)
    predictor = ModelPredictor(model, lambda points: points, (X, y))
    size = float(draws.std(0).max())
    assert_close(predictor.predict(points), (draws.mean(0), draws.std(0)), atol=size / 10, rtol=0)
    assert_close(predictor.covariance(points), draws.T.cov(), atol=size**2 / 5, rtol=0)


@pytest.mark.parametrize(
    ("options", "part"),
    [
        ({"surrogate": lambda X, Y: None}, "surrogate"),
        ({"surrogate": lambda X, Y: SingleTaskGP(X[:, :1], Y[1:])}, "surrogate"),
        ({"method": Auto(acquisition=lambda model, level: None)}, "acquisition"),
        ({"method": Auto(acquisition=lambda model: lambda X: X)}, "acquisition"),
        ({"method": tvbo.methods.AKMCS(acquisition=lambda model: None)}, "acquisition"),
    ],
)
def test_a_part_that_cannot_work_costs_no_run(options, part):
    calls = []
    problem = tvbo.Problem(lambda a, b: calls.append(a), {"a": stats.norm(), "b": stats.norm()})
    with pytest.raises(Exception, match=f"trying the {part} on made-up data"):
        tvbo.failure_probability(problem, **options)
    assert not calls


def two_modes(r, factor, s):
    return {"yield": r - factor * s, "sag": 400 - 2 * s}


MODES = tvbo.Problem(
    two_modes, {"r": tvbo.lognormal(300, cov=0.1), "factor": 1.5, "s": tvbo.gumbel(110, cov=0.2)}
)
POINTS = torch.cartesian_prod(torch.tensor([250.0, 330]), torch.tensor([100.0, 185, 240])).double()
SIGNS = torch.stack(list(two_modes(POINTS[:, 0], 1.5, POINTS[:, 1]).values()), 1).sign()


@pytest.mark.parametrize("method", ["auto", "voi"])
def test_the_surrogate_takes_physical_units_and_outlives_its_study(method, tmp_path):
    options = {"method": method, "store": tmp_path / "s.db", "tolerance": 0.2, "seed": 0}
    result = tvbo.failure_probability(MODES, **options)
    again = tvbo.failure_probability(MODES, **options)
    for model in (result.surrogate, again.surrogate, pickle.loads(pickle.dumps(result)).surrogate):
        assert isinstance(model, Model) and model.num_outputs == 2
        assert torch.equal(model.posterior(POINTS).mean.sign(), SIGNS)
    points, second = POINTS[:, None].clone().requires_grad_(), torch.tensor([0.0, 1]).double()
    values = UFunction(result.surrogate, posterior_transform=ScalarizedPosteriorTransform(second))
    assert torch.autograd.grad(values(points).sum(), points)[0].isfinite().all()


def test_a_study_has_the_surrogate_of_its_runs_so_far():
    study = tvbo.Study(MODES, seed=0)
    with pytest.raises(ValueError, match="no surrogate yet"):
        study.surrogate  # noqa: B018
    for count in (3, 7):
        for trial in study.ask(count):
            study.tell(trial, two_modes(**trial.inputs))
        point = torch.tensor([[trial.inputs["r"], trial.inputs["s"]]], dtype=torch.float64)
        assert study.surrogate.posterior(point).variance.max() < 0.1
    assert torch.equal(study.surrogate.posterior(POINTS).mean.sign(), SIGNS)


def test_the_two_verbs_and_the_study_have_the_same_typed_options():
    first, *others = (
        inspect.signature(f).parameters
        for f in (tvbo.failure_probability, tvbo.optimize, tvbo.Study)
    )
    for parameters in others:
        assert all(parameters[name] == first[name] for name in first.keys() - {"at"})


@pytest.mark.parametrize(("kind", "device"), [("parabola", "cpu"), ("bump", "cuda")])
def test_a_gpu_is_the_default_only_for_many_instants(kind, device, request, monkeypatch):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    problem = request.getfixturevalue(kind).problem
    chosen = tvbo.tensors.choose_device(None, lambda: tvbo.learning.task.gpu_pays(problem, 0.05))
    assert chosen.type == device
