"""The surrogate that a user gets: a BoTorch model of the arguments that vary."""

from collections.abc import Mapping, Sequence

from botorch.models.model import Model

from tvbo.learning.emulated.emulators import SeedEmulator
from tvbo.learning.fitters import VaryingColumns, on_varying
from tvbo.learning.observations import Observations
from tvbo.learning.surrogates import up_to_date
from tvbo.learning.task import Task
from tvbo.models.pooled import PooledKriging
from tvbo.models.predictor import IndependentOutputs, InputMapped, ModelPredictor
from tvbo.problem.modes import parse_entry

_MOST_OUTPUTS = 5000  # of one pool; with more entries, it has one output for their least


def public_model(
    task: Task,
    observed: Observations,
    latest: Mapping[str, ModelPredictor],
    outputs: Sequence[str],
) -> Model:
    """From the `latest` predictors, unless those lack some runs. The modes are in the order of the
    simulator's `outputs`, and an array's are in the order of its entries."""
    if not len(observed):
        raise ValueError("There is no surrogate yet, because no run has given a value.")
    if task.problem.history:
        raise ValueError("With history=True, the surrogate takes paths and is no BoTorch model.")
    models: Mapping[str, Model]
    if task.problem.is_quasi_static:
        models = _by_mode(task, observed, up_to_date(task, observed, latest))
    else:
        emulator = SeedEmulator(task, observed)
        models = {mode: emulator.scatter(mode) for mode in observed.outputs}

    def place(mode: str) -> tuple[int, tuple[int, ...]]:
        name = mode
        if mode not in outputs and mode in observed.pools:  # the least of several outputs
            name = next(iter(observed.pools[mode].shapes))
        name, index = (name not in outputs and parse_entry(name)) or (name, ())
        return outputs.index(name), index

    ordered = [models[mode] for mode in sorted(models, key=place)]
    return ordered[0] if len(ordered) == 1 else IndependentOutputs(*ordered)


def _by_mode(
    task: Task, observed: Observations, predictors: Mapping[str, ModelPredictor]
) -> dict[str, Model]:
    own: dict[str, Model] = {}
    pooled: dict[str, Model] = {}
    for mode, predictor in predictors.items():
        model, pool = predictor.model, observed.pools.get(mode)
        if not isinstance(predictor.view, VaryingColumns):
            own[mode] = InputMapped(model, on_varying(task.space, predictor.view))
        elif pool and isinstance(model, PooledKriging) and pool.margins.shape[1] <= _MOST_OUTPUTS:
            names = pool.names(range(pool.margins.shape[1]))
            pooled |= {name: model.of([column]) for column, name in enumerate(names)}
        else:
            own[mode] = model
    return pooled | own  # an entry that a bound names is in its pool too
