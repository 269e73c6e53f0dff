"""What a surrogate tells beyond the probability. None of it costs a run."""

import copy
from collections.abc import Callable, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import torch
from torch import Tensor

from tvbo.estimators.block_extremes import BlockExtremes
from tvbo.estimators.design_points import Region, regions
from tvbo.estimators.sensitivity import sensitivities
from tvbo.estimators.surface import Surface
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.learning.estimate import Estimate
from tvbo.learning.surrogates import Fitted
from tvbo.models.ensemble import KrigingEnsemble
from tvbo.models.power_laws import PowerLawKriging
from tvbo.problem.columns import Columns
from tvbo.problem.latent import LatentSpace
from tvbo.results.explained import DesignPoint
from tvbo.tensors import RandomStream

_SAMPLES, _FAILURES = 4096, 1024  # for the sensitivities, and for the regions' shares
_MOST_EVALUATIONS = 100_000  # of the margin, for the samples' gradients


@torch.no_grad()
def explain(estimate: Estimate) -> dict[str, Any]:
    """Plain data. It draws its own random numbers, so when it is asked for changes nothing."""
    fitted, task = estimate.fitted, estimate.fitted.task
    assert isinstance(estimate.limit_state, SurrogateMargins)
    limit_state, event = estimate.limit_state.plug_in, estimate.events.index(None)
    sampler = copy.copy(estimate.sampler)
    sampler.stream = stream = RandomStream([task.seed, 4], task.device)
    latent = sampler.latent
    count = min(_SAMPLES, _MOST_EVALUATIONS // latent.score_dim)
    population = sampler.population(limit_state, count)
    scores, instants = population.scores[:, event].clone(), population.instants[:, event]
    draw = population.draw.at((population.draw.instants == instants[:, None]).int().argmax(1, True))
    margins = fitted.margin(limit_state.points(draw))[:, 0]
    if isinstance(latent, BlockExtremes):  # from the extremes' scores to the load's own
        scores[:, [*latent.variables, *latent.processes].index(latent.load)] = draw.paths[
            latent.load
        ][:, 0]
        latent = LatentSpace(latent.inputs, {"t": latent.times}, latent.times, task.device)  # type: ignore[dict-item]
    surface = Surface(latent, task.space, estimate.design, fitted.margin)
    rows = stream.resample(population.log_masses[:, event].softmax(0), _FAILURES)
    found = regions(surface, partial(_cut_set, fitted), scores[rows], instants[rows], stream)
    return {
        "design_points": [asdict(_described(surface, region)) for region in found],
        "sensitivity": sensitivities(surface, scores, instants, margins, population.log_weights),
        "leave_one_out": _leave_one_out(fitted),
    }


@torch.no_grad()
def check_only(fitted: Fitted) -> dict[str, Any]:
    """As `explain`, for an answer that has no design point."""
    return {"design_points": [], "sensitivity": {}, "leave_one_out": _leave_one_out(fitted)}


def _cut_set(fitted: Fitted, point: Tensor) -> Sequence[Callable[[Tensor], Tensor]]:
    """The margins of the modes whose joint failure is nearest at this point."""
    predictors = list(fitted.predictors.values())
    margins = (torch.cat([p.mean(point) for p in predictors]) / fitted.units).tolist()
    cut = min(fitted.system.cut_sets, key=lambda cut: max(margins[mode] for mode in cut))
    return [predictors[mode].mean for mode in cut]


def _described(surface: Surface, region: Region) -> DesignPoint:
    latent, inputs = surface.latent, surface.latent.inputs
    instant = torch.as_tensor([region.instant], device=latent.device)
    values = latent.values(surface.draw_at(region.scores[None], instant), surface.design)
    alpha: dict[str, float] = {}
    for name, value in zip(
        [*latent.variables, *latent.processes], region.alpha.tolist(), strict=True
    ):
        owner = inputs.owner(name)
        # The signs of a field's terms mean nothing, so it gets their length.
        alpha[owner] = value if owner == name else (alpha.get(owner, 0) ** 2 + value**2) ** 0.5
    point = Columns(inputs, list(alpha)).arguments({n: float(x) for n, x in values.items()})
    return DesignPoint(
        values={
            name: point[name].tolist() if name in inputs.terms else point[name] for name in alpha
        },
        alpha=alpha,
        beta=float(region.scores.norm()),
        share=region.share,
        t=None if latent.times is None else float(latent.times[region.instant]),
    )


def _leave_one_out(fitted: Fitted) -> dict[str, dict[str, list[float]]]:
    """Each run's margin, and its prediction from the others, on the surrogate's own scale."""
    found = {}
    for name, predictor in fitted.predictors.items():
        if isinstance(model := predictor.model, KrigingEnsemble | PowerLawKriging):
            observed, means, variances = model.cross_validation()
            lists = (part.tolist() for part in (observed, means, variances.sqrt()))
            found[name] = dict(zip(("observed", "predicted", "std"), lists, strict=True))
    return found
