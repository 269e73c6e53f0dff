"""Runs that follow a surprising probe to the likeliest failure near it.

A probe whose margin is far lower than predicted may have met another failure mechanism. In more
than a few dimensions one such run cannot tell which way that faces, and the surrogate takes it
for a distant bend. So the slopes are measured at that probe, and the next run goes to the most
likely failure of the plane that they define, as in a step of FORM.
"""

import torch
from torch import Tensor

from tvbo.learning.estimate import Estimate
from tvbo.learning.initial import points_at
from tvbo.learning.margin_kinds import has_use_for_slopes
from tvbo.learning.observations import Note
from tvbo.learning.task import Request, Task
from tvbo.methods.auto.probing import SURPRISE, radius_that_matters
from tvbo.tensors import TINY

_DIMENSIONS = range(4, 51)  # in fewer the surrogate needs no help; in more the slopes cost too much
_MOST_PROBES = 4  # each costs a run for every input
_LOW = 0.6  # in typical margins: a probe that is safer than this is not followed
# In standard deviations: the step of the finite differences, and how far past the plane to run.
_STEP, _BEYOND = 0.5, 0.3


def form_steps(task: Task, estimate: Estimate) -> list[Request]:
    """The runs still to be made for the earliest surprising probe that needs any."""
    observed = task.observed
    if task.latent.score_dim not in _DIMENSIONS or not observed.count("probe"):
        return []
    if not has_use_for_slopes(estimate.fitted.predictors.values()):
        return []
    runs = list(zip(observed.notes, estimate.fitted.observed_margins().tolist(), strict=True))
    surprises = [
        (note, margin)
        for note, margin in runs
        if "expected" in note and margin < min(_LOW, note["expected"] - SURPRISE)
    ]
    for probe, margin in surprises[:_MOST_PROBES]:
        beside = {
            note["axis"]: value for note, value in runs if note.get("lead") == probe["scores"]
        }
        if wanted := _form_step(task, estimate, probe, margin, beside):
            return wanted
    return []


def _form_step(
    task: Task, estimate: Estimate, probe: Note, margin: float, beside: dict[int | None, float]
) -> list[Request]:
    """`beside` holds the margins a step along each axis. The last run has the axis None."""
    observed, dim = task.observed, task.latent.score_dim
    asked = [note["axis"] for note in observed.asked if note.get("lead") == probe["scores"]]
    origin = observed.points.new_tensor(probe["scores"])
    steps = torch.where(origin > 0, -_STEP, _STEP).to(origin)

    def at(scores: Tensor) -> Tensor:
        instants = torch.full((len(scores),), int(probe["phase"] * task.latent.instants))
        return points_at(task, scores, instants.to(task.device), estimate.design)

    def request(point: Tensor, axis: int | None) -> Request:
        return Request(point, {"purpose": "pursuit", "lead": probe["scores"], "axis": axis})

    if None in asked:
        return []
    points = at(origin + steps.diag())
    new = observed.worth_running(points).tolist()
    if axes := [axis for axis in range(dim) if axis not in asked and new[axis]]:
        return [request(points[axis], axis) for axis in axes]
    if len(beside) < len(asked) and len(observed.pending):
        return []
    slopes = origin.new_tensor([beside.get(axis, margin) - margin for axis in range(dim)]) / steps
    steepness = slopes.norm().clamp(min=TINY)
    beta = float((margin - slopes @ origin) / steepness)
    if abs(beta) > radius_that_matters(task, estimate):
        return []
    point = at(-slopes[None] / steepness * (max(beta, 0) + _BEYOND))
    unforeseen = estimate.fitted.is_safe(point) & observed.worth_running(point)
    return [request(point[0], None)] if unforeseen else []
