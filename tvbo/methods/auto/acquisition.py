"""Chooses runs among an estimate's reference points, by an acquisition function."""

import inspect
from functools import partial

import torch
from torch import Tensor

from acquisitions import ValueOfInformation, VarianceReduction
from tvbo.estimators.uncertainty import SignUncertainty, Uncertainty
from tvbo.learning.acquiring import Acquisition, values_of
from tvbo.learning.choice import greedy
from tvbo.learning.estimate import Estimate
from tvbo.tensors import TINY, global_seed

_LEAST_URGENCY = 0.05  # an event this much better known than the worst gets no runs


def best_runs(
    estimate: Estimate, count: int, urgency: Tensor, acquisition: Acquisition | None
) -> Tensor:
    """Up to `count` points, each chosen given those before it. `urgency` weights the events."""
    task, uncertainty = estimate.fitted.task, estimate.uncertainty
    urgency = urgency[uncertainty.event]
    urgent = urgency >= min(_LEAST_URGENCY, float(urgency.max()))
    unfitted = task.observed.points[estimate.fitted.runs :]
    score = _default_scores if acquisition is None else partial(_own_scores, acquisition, task.seed)

    def given(pending: Tensor) -> Tensor:
        return score(uncertainty, urgent, urgency, torch.cat([unfitted, pending]))

    points = uncertainty.points[urgent]
    return points[greedy(count, task, points, given)]


def _default_scores(
    uncertainty: Uncertainty, urgent: Tensor, urgency: Tensor, pending: Tensor
) -> Tensor:
    """One run informs every output, so its values for them are added."""
    points, weights = uncertainty.points[urgent], uncertainty.weights() * urgency
    total = points.new_zeros(len(points))
    for predictor, rows in uncertainty.by_output():
        if not len(rows := rows[urgent[rows]]):
            continue
        score = partial(values_of, predictor=predictor, points=points, pending=pending)
        score = partial(score, references=uncertainty.points[rows])
        if isinstance(uncertainty, SignUncertainty):
            own = weights[rows] + TINY
            total += own.sum() * score(ValueOfInformation, weights=own)
        else:
            total += score(VarianceReduction, weights=uncertainty.by_event(rows, weights))
    return total


def _own_scores(
    acquisition: Acquisition,
    seed: int,
    uncertainty: Uncertainty,
    urgent: Tensor,
    urgency: Tensor,
    pending: Tensor,
) -> Tensor:
    """A user's values for different outputs may not be comparable. So they choose among the
    references of one output: that with the most error left, once the pending runs are in."""
    errors, options = uncertainty.errors() * urgency * urgent, []
    for predictor, rows in uncertainty.by_output():
        left = predictor.share_left(uncertainty.points[rows], pending)
        options.append((float(errors[rows] @ left), predictor, rows, left))
    _, predictor, rows, left = max(options, key=lambda option: option[0])
    points, weights = uncertainty.points[rows], (uncertainty.weights() * urgency)[rows].abs() + TINY
    with global_seed(seed + len(pending)):
        values = values_of(acquisition, predictor, points, points, weights, pending)
    if "X_pending" not in inspect.signature(acquisition).parameters:
        # It would go where the pending runs are, so it gets only points that they say least about.
        values = values.masked_fill(left < left.max() / 2, -torch.inf)
    return torch.full_like(errors, -torch.inf).index_copy(0, rows, values)[urgent]
