"""Fits a model to one output's growing data, each time from where the last fit ended."""

from collections.abc import Sequence
from functools import partial

import torch
from botorch.models.model import Model
from torch import Tensor

from tvbo.learning.task import Task
from tvbo.models.ensemble import KrigingEnsemble
from tvbo.models.kriging import Kriging
from tvbo.models.predictor import ModelPredictor
from tvbo.problem import Problem
from tvbo.problem.arguments import ArgumentSpace
from tvbo.tensors import View, global_seed

_MANY_RUNS = 60  # from here on, a tenth more runs hardly move the length scales
_COLD_EVERY = 5  # runs; a fit that always starts from the last can stay in a poor optimum


class EnsembleFitter:
    """The default: a `KrigingEnsemble` of the arguments that vary, in physical units."""

    def __init__(self, task: Task) -> None:
        space, margins = task.space, isinstance(task.problem, Problem)
        names = [space.names[column] for column in space.varying]
        self._view = partial(_columns, None, space.varying)
        self._model = partial(
            KrigingEnsemble,
            warp=margins,
            # Designs and sea states take many more predictions for each run.
            members=4 if margins and task.goal is None else 3,
            views=[on_varying(space, view) for view in space.views()],
            time_column=names.index("t") if margins and "t" in names and len(names) > 1 else None,
        )
        self._last: KrigingEnsemble | None = None

    def __call__(self, points: Tensor, y: Tensor) -> ModelPredictor:
        self._last = self._model(self._view(points), y).fit(self._last)
        return ModelPredictor(self._last, self._view)


class ModelFitter:
    """Ordinary Kriging with one kernel, or the user's `surrogate`."""

    def __init__(
        self,
        task: Task,
        kernel: str,
        space: ArgumentSpace | None = None,
        without: Sequence[str] = (),
        physical: bool = False,
    ) -> None:
        """Its inputs are the arguments that vary in `space`, but for those named in `without`:
        as normal scores where they have them, unless `physical`."""
        self._task, self._kernel, space = task, kernel, space or task.space
        names = [space.names[column] for column in space.varying]
        self.names = [name for name in names if name not in without]
        view = space.unit_cube if task.surrogate else space.physical if physical else space.scores
        self.view = partial(_columns, view, [names.index(name) for name in self.names])
        self._last: Kriging | None = None
        self._fitted_on = 0

    def __call__(self, points: Tensor, y: Tensor) -> ModelPredictor:
        X = self.view(points)
        model = self._users_model(X, y) if self._task.surrogate else self._kriging(X, y)
        return ModelPredictor(model, self.view, (X, y))

    def _kriging(self, X: Tensor, y: Tensor) -> Model:
        last = self._last
        known = 0 if last is None else len(last.train_targets)
        grown = last is not None and torch.equal(last.train_targets, y[:known])
        if last is not None and grown and _MANY_RUNS < len(y) < 1.1 * self._fitted_on:
            if len(y) > known:
                last = last.condition_on_observations(X[known:], y[known:, None])  # type: ignore[assignment]
        else:
            start = last.length_scale if last and len(y) % _COLD_EVERY else None
            last, self._fitted_on = Kriging(X, y, self._kernel, ordinary=True).fit(start), len(y)
        self._last = last
        return last

    def _users_model(self, X: Tensor, y: Tensor) -> Model:
        assert self._task.surrogate is not None
        with global_seed(self._task.seed + len(y)), torch.enable_grad():
            model = self._task.surrogate(X.clone(), y[:, None].clone())
        if not isinstance(model, Model) or model.num_outputs != 1:
            raise TypeError(f"surrogate= must return a single-output BoTorch model, not {model!r}.")
        return model


def on_varying(space: ArgumentSpace, view: View) -> View:
    """The view as a function of just the arguments that vary."""
    return view if space.dim == len(space.names) else partial(_with_constants, space, view)


# These are functions of a module, not closures, so that a model which holds them can be pickled.
def _with_constants(space: ArgumentSpace, view: View, X: Tensor) -> Tensor:
    points = space.low.expand(*X.shape[:-1], -1).clone()
    points[..., space.varying] = X.to(points)
    return view(points)


def _columns(view: View | None, columns: list[int], points: Tensor) -> Tensor:
    X = points if view is None else view(points)
    return X if len(columns) == X.shape[-1] else X[..., columns]
