"""The default method for a failure probability."""

from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from tvbo.learning.acquiring import Acquisition
from tvbo.learning.conclusion import as_converged, assess, conclude, result_of
from tvbo.learning.estimate import FLOOR, Estimate, Estimator
from tvbo.learning.surrogates import Surrogates
from tvbo.learning.task import Learning, Step, Task, finish_pending
from tvbo.methods.auto.early_life import refine_curve
from tvbo.methods.auto.enrichment import enrich, is_trusted
from tvbo.methods.auto.no_failure import as_bound, could_have_missed_failure, search
from tvbo.results.result import Result

_REGRID = 1.3  # the grid is checked again whenever the runs have grown by this factor
# An interval that misses the tolerance by less than this factor gets up to two more tries, each of
# which leaves the surrogate less of the tolerance.
_NEAR_MISS, _CAUTION = 1.2, 1.3
_UNTESTED = 1.5  # on rough margins, about 95 % of such intervals hold once they are this much wider
_ROUGHLY = 0.2  # with evidence, the probability without it only tells what the grid misses


def learn_probability(task: Task, acquisition: Acquisition | None) -> Learning:
    surrogates, estimator = Surrogates(task), Estimator(task)
    grid_checked_at, caution = 0, 1.0

    def so_far() -> Result:
        return _provisional(task, conclude(surrogates(), task.design))

    while True:
        estimate = estimator(surrogates(), task.design)
        if _widths(estimate).max() < 1 and len(task.observed) > _REGRID * grid_checked_at:
            estimate, grid_checked_at = estimator.on_fine_grid(estimate), len(task.observed)
        trusted = is_trusted(task, estimate, caution * _widths(estimate))
        if trusted and (finer := estimator.on_fine_grid(estimate)) is not estimate:
            estimate, trusted = finer, is_trusted(task, finer, caution * _widths(finer))
        if not trusted:
            yield from enrich(
                task,
                estimate,
                caution * _widths(estimate),
                so_far,
                estimate.progress(),
                acquisition,
            )
            continue
        if estimate.interval[1].max() < FLOOR and could_have_missed_failure(task):
            yield Step(partial(search, estimate.fitted), so_far, estimate.progress())
            continue
        if (yield from finish_pending(task, so_far)):
            continue
        has_curve = task.latent.times is not None and estimate.pf.max() > FLOOR
        if (has_curve or task.given) and (
            yield from refine_curve(task, estimate, surrogates, so_far, acquisition)
        ):
            continue
        if task.given:
            return _verdict(task, result_of(assess(estimate, _ROUGHLY)))

        slack = _scales(estimate.pf) / estimate.pf.clamp(min=FLOOR)
        # Sampling may take a sixth of the variance that the surrogate has not used.
        spare = task.surrogate_tolerance**2 - float(caution * _widths(estimate).max()) ** 2
        precision = (task.sampling_tolerance**2 + spare / 6) ** 0.5
        assessment = assess(estimate, slack * precision)
        if assessment.pf.max() < FLOOR:
            return as_bound(task, result_of(assessment))
        shortfall = assessment.shortfall(task.tolerance, _scales(assessment.pf))
        if shortfall is None:
            return as_converged(task, result_of(assessment))
        if caution > _CAUTION or assessment.shortfall(
            _NEAR_MISS * task.tolerance, _scales(assessment.pf)
        ):
            return replace(result_of(assessment), reason=shortfall)
        caution *= _CAUTION


def _provisional(task: Task, result: Result) -> Result:
    """The result of a study that stops early, before runs have tested the surrogate's error."""
    if result.pf < FLOOR and not task.given:
        result = replace(result, interval=as_bound(task, result).interval)
    lower, upper = (result.pf + _UNTESTED * (end - result.pf) for end in result.interval)
    return replace(result, interval=(max(lower, 0.0), min(upper, 1.0)))


def _verdict(task: Task, result: Result) -> Result:
    """On a probability given some evidence."""
    lower, upper = result.interval
    if result.reason:
        return result
    if upper <= FLOOR:
        return replace(result, reason=f"no failure was found: the probability is below {FLOOR:g}")
    if upper - lower <= 2 * task.tolerance * result.pf:
        return as_converged(task, result)
    return replace(result, reason="the interval given the evidence is wider than the tolerance")


def _scales(pf: Tensor) -> Tensor:
    """What each event's error is measured against: one far behind the likeliest matters less."""
    return torch.maximum(pf, pf.max() / 10).clamp(min=FLOOR)


def _widths(estimate: Estimate) -> Tensor:
    return torch.where(estimate.interval[1] < FLOOR, 0, estimate.half_widths / _scales(estimate.pf))
