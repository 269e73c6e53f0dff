"""Calling an acquisition function, and trying a user's own parts before any run is paid for."""

import inspect
from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from tvbo.learning.fitters import EnsembleFitter, ModelFitter
from tvbo.learning.initial import wide_plan
from tvbo.learning.task import Task
from tvbo.models.predictor import ModelPredictor
from tvbo.tensors import RandomStream, global_seed

Acquisition = Callable[..., AcquisitionFunction]


def values_of(
    acquisition: Acquisition,
    predictor: ModelPredictor,
    points: Tensor,
    references: Tensor,
    weights: Tensor,
    pending: Tensor,
) -> Tensor:
    """Build an acquisition from what its signature names, and score the points one by one."""
    offered = {"X_ref": predictor.view(references), "weights": weights}
    offered |= {"X_pending": predictor.view(pending) if len(pending) else None}  # type: ignore[dict-item]
    named = inspect.signature(acquisition).parameters
    function = acquisition(predictor.model, **{k: x for k, x in offered.items() if k in named})
    values = function(predictor.view(points)[:, None])
    if values.numel() != len(points):
        raise ValueError(f"it must map `batch × 1 × d` to `batch`, not to {tuple(values.shape)}")
    return values.flatten().to(points).nan_to_num(-torch.inf)


def try_parts(task: Task, acquisition: Acquisition | None) -> None:
    """Fit and score made-up runs, so that a part which cannot work raises now."""
    if task.surrogate is None and acquisition is None:
        return
    runs, part = max(10, task.space.dim + 4), "surrogate"
    known, points = wide_plan(task, 2 * runs, RandomStream(0, task.device)).split(runs)
    y = task.space.scores(known).mean(1)
    try:
        predictor = (ModelFitter(task, "") if task.surrogate else EnsembleFitter(task))(known, y)
        if not all(
            x.isfinite().all() for x in (predictor.mean(points), predictor.covariance(points))
        ):
            raise ValueError("its posterior is not finite")
        part = "acquisition"
        if acquisition is not None:
            with torch.no_grad(), global_seed(0):
                values_of(acquisition, predictor, points, points, y.abs(), points[: task.batch > 1])
    except Exception as error:
        error.add_note(f"This came from trying the {part} on made-up data, before any run.")
        raise
