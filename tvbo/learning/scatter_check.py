"""Tells whether a simulator's unexplained scatter is large enough to change the probability."""

import math

import torch

from tvbo.learning.task import Task
from tvbo.problem import Problem
from tvbo.results.result import Result
from tvbo.tensors import RandomStream

_SAMPLES = 64  # of the inputs, over which a margin's own range is taken


@torch.no_grad()
def scatter_warning(task: Task, result: Result) -> str | None:
    """Normal scatter of a share ρ of the margin's multiplies pf by about exp(β² ρ² / 2)."""
    noisy = {name: predictor for name, predictor in task.predictors.items() if predictor.noise}
    if not (noisy and isinstance(task.problem, Problem) and 0 < result.pf < 0.5):
        return None
    latent = task.latent
    draw = latent.draw(RandomStream(0, task.device).normal(_SAMPLES, latent.dim))
    points = task.space.points(latent.values(draw, result.design or task.design))[:, -1]
    for name, predictor in noisy.items():
        share = predictor.noise / max(float(predictor.mean(points).std()), predictor.noise)
        matters = result.pf_by_mode.get(name, result.pf) > task.tolerance * result.pf
        if matters and (result.beta * share) ** 2 / 2 > math.log1p(task.tolerance):
            return (
                f"The runs of {name!r} scatter by about {share:.0%} of what the inputs cause, "
                "which changes the probability. If the simulator has randomness of its own, give "
                "it an input that is a tvbo.Seed(). If not, tighten the solver's tolerances."
            )
    return None
