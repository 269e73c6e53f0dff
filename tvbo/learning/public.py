"""The surrogate that a user gets: a BoTorch model of the arguments that vary."""

from collections.abc import Mapping

from botorch.models.model import Model

from tvbo.learning.emulated.emulators import SeedEmulator
from tvbo.learning.fitters import VaryingColumns, on_varying
from tvbo.learning.observations import Observations
from tvbo.learning.surrogates import up_to_date
from tvbo.learning.task import Task
from tvbo.models.pooled import PooledKriging
from tvbo.models.predictor import IndependentOutputs, InputMapped, ModelPredictor

_MOST_OUTPUTS = 5000  # of one pool; with more entries, it has one output for their least


def public_model(task: Task, observed: Observations, latest: Mapping[str, ModelPredictor]) -> Model:
    """From the `latest` predictors, unless those lack some runs."""
    if not len(observed):
        raise ValueError("There is no surrogate yet, because no run has given a value.")
    if task.problem.history:
        raise ValueError("With history=True, the surrogate takes paths and is no BoTorch model.")
    models: list[Model] = []
    if task.problem.is_quasi_static:
        for name, predictor in up_to_date(task, observed, latest).items():
            entries = observed.pools[name].margins.shape[1] if name in observed.pools else 1
            models += _outputs(task, predictor, entries)
    else:
        models += map(SeedEmulator(task, observed).scatter, observed.outputs)
    return models[0] if len(models) == 1 else IndependentOutputs(*models)


def _outputs(task: Task, predictor: ModelPredictor, entries: int) -> list[Model]:
    model = predictor.model
    if not isinstance(predictor.view, VaryingColumns):
        return [InputMapped(model, on_varying(task.space, predictor.view))]
    if isinstance(model, PooledKriging) and entries <= _MOST_OUTPUTS:
        return [model.of([entry]) for entry in range(entries)]
    return [model]
