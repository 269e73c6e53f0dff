"""Chooses runs among candidates, one after another."""

from collections.abc import Callable

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.exceptions import UnsupportedError
from torch import Tensor

from tvbo.learning.task import Task
from tvbo.models.predictor import ModelPredictor

_SCORED_AT_ONCE = 2**14  # bounds the memory that an acquisition takes
_JOINT_AT_ONCE = 512  # likewise, where the whole covariance is formed


def best_allowed(values: Tensor, allowed: Tensor) -> int:
    """The row of the highest value among those allowed. Every choice of a run ends here."""
    rows = allowed.nonzero()[:, 0]
    return int(rows[values[rows].argmax()])


def greedy(count: int, task: Task, points: Tensor, score: Callable[[Tensor], Tensor]) -> list[int]:
    """The rows of `points` to run: each the best by `score(pending)`, given those before it."""
    allowed = task.observed.worth_running(points)
    chosen: list[int] = []
    while len(chosen) < count and allowed.any():
        values = score(torch.cat([task.observed.pending, points[chosen]]))
        chosen.append(best_allowed(values, allowed))
        allowed &= (points != points[chosen[-1]]).any(1)
    return chosen


@torch.no_grad()
def scores(
    acquisition: AcquisitionFunction, predictor: ModelPredictor, points: Tensor, pending: Tensor
) -> Tensor:
    """The acquisition at each of the points, given the pending ones."""
    if len(pending):
        try:
            acquisition.set_X_pending(predictor.view(pending))
        except UnsupportedError as error:
            raise ValueError(
                f"{type(acquisition).__name__} takes no X_pending, so it needs batch=1."
            ) from error
    blocks = predictor.view(points)[:, None].split(_SCORED_AT_ONCE)
    return torch.cat([acquisition(block) for block in blocks]).to(points).nan_to_num(-torch.inf)


def std_given(predictor: ModelPredictor, points: Tensor, pending: Tensor) -> Tensor:
    """The standard deviation that will be left at `... × arguments` points after `pending`."""
    blocks = points.flatten(end_dim=-2).split(_JOINT_AT_ONCE)
    left = torch.cat([predictor.share_left(block, pending) for block in blocks])
    return predictor.predict(points)[1] * left.sqrt().view(points.shape[:-1])
