"""The final, precise integration of a surrogate, and the result made from it."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial

import torch
from torch import Tensor

from tvbo.estimators.block_extremes import BlockExtremes
from tvbo.estimators.integrand import Event, Population
from tvbo.estimators.integration import Z95, Integrals, integrate
from tvbo.estimators.passage import Passage
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.learning.band import updated, with_curve
from tvbo.learning.estimate import FLOOR, Estimate, Estimator, reported_events
from tvbo.learning.explanation import check_only, explain
from tvbo.learning.life import LifeCurve
from tvbo.learning.surrogates import Fitted
from tvbo.learning.task import Task
from tvbo.problem.inputs.joint import Design
from tvbo.results.deferred import Deferred
from tvbo.results.result import Result
from tvbo.tensors import TINY

# The final integral's work, as samples times events times instants: about a minute. Drawing a
# sample costs as much as some more instants.
_MOST_WORK, _WORK_OF_A_DRAW = 2e8, 100
_SAMPLE_CAPS = 6e4, 1.5e6  # whatever the work, the cap on samples lies between these
_SAMPLES_PER_MODE, _PATHS_PER_MODE = 200_000, 6_000  # at most: no verdict rests on these modes
_CERTAIN = 0.999  # a failure so likely has no design point, and no input matters to it


@dataclass(frozen=True)
class Assessment:
    """All tensors are by event."""

    estimate: Estimate
    integrals: Integrals
    passage: Passage | None
    pf: Tensor
    lower: Tensor
    upper: Tensor
    grid_error: Tensor  # the probability between the instants, which `pf` includes
    crash_region: Tensor  # the probability of the region where runs fail

    @cached_property
    def curve(self) -> LifeCurve:
        """The system's, over the life and given any evidence."""
        estimate, times = self.estimate, self.estimate.sampler.latent.times
        if estimate.fitted.task.given:
            return estimate.life.curve()
        assert times is not None
        pf = float(self.pf[estimate.events.index(None)])
        return estimate.life.curve(pf) if pf > FLOOR else LifeCurve.empty(times)

    def shortfall(self, tolerance: float, scale: Tensor) -> str | None:
        """Why an interval is wider than `tolerance · scale`, if one is."""
        excess = (self.upper - self.lower) / 2 / scale.clamp(min=TINY)
        event = excess.argmax()
        if excess[event] <= tolerance:
            return None
        causes = {
            self.crash_region[event] / 2: crash_reason(float(self.crash_region[event])),
            self.grid_error[event] / 2: "failures slip between the instants of the finest grid",
            Z95 * self.integrals.std_error[event]: "the failure region is too hard to sample",
        }
        return f"the interval is wider than the tolerance, because {causes[max(causes)]}"


def crash_reason(probability: float) -> str:
    return f"runs keep failing in a region of probability {probability:.2g}"


def assess(estimate: Estimate, precision: float | Tensor) -> Assessment:
    """Integrate the surrogate's mean until the sampling's 95 % half-width is `precision`."""
    task, limit_state = estimate.fitted.task, estimate.limit_state
    latent, crash_region = estimate.sampler.latent, task.observed.crash_region
    # The probability inside the crash region: a row for predicted failure, and one for safety.
    unknown = estimate.pf.new_zeros(2, len(estimate.pf))
    passage = None
    if isinstance(limit_state, SurrogateMargins):
        passage = Passage(limit_state.plug_in, limit_state.rough_index, task.stream)

    def visit(population: Population) -> None:
        count = len(population.log_p)
        if passage is not None:
            passage.add(population, count // 2 if latent.instants == 1 else max(8, count // 32))
        if crash_region is not None:
            inside = crash_region(limit_state.predictive.points(population.draw)).any(1)
            p = population.log_p.exp()
            unknown.add_(population.log_weights.exp() * inside * count @ torch.stack([p, 1 - p]))

    affordable = _MOST_WORK / (latent.instants + _WORK_OF_A_DRAW) / len(estimate.events)
    most = int(task.sampling_effort * min(max(affordable, _SAMPLE_CAPS[0]), _SAMPLE_CAPS[1]))
    found = integrate(estimate.sampler, limit_state.plug_in, precision / Z95, most, visit)
    unknown /= found.samples

    on_grid = task.is_continuous and not isinstance(latent, BlockExtremes)
    missed = found.pf * (passage.grid_error if passage and on_grid else 0)
    pf = (found.pf + missed).clamp(max=1)
    # The surrogate's error was found around a rougher pf, so it is rescaled to the precise one.
    scale = torch.where(estimate.pf > 0, pf / estimate.pf, 1).clamp(0.5, 2)
    other = torch.hypot(Z95 * found.std_error, missed / 2)
    below, above = (torch.hypot((end - estimate.pf) * scale, other) for end in estimate.interval)
    lower, upper = (pf - below - unknown[0]).clamp(min=0), (pf + above + unknown[1]).clamp(max=1)
    if task.observed.errors_are_failures:
        pf = (pf + unknown[1]).clamp(max=1)
    upper = upper.clamp(min=FLOOR)
    return Assessment(estimate, found, passage, pf, lower, upper, missed, unknown.sum(0))


def result_of(assessment: Assessment) -> Result:
    estimate, passage = assessment.estimate, assessment.passage
    task, latent = estimate.fitted.task, estimate.sampler.latent
    pf = dict(zip(estimate.events, assessment.pf.tolist(), strict=True))
    main = max(reported_events(task), key=lambda event: pf[event])
    row = estimate.events.index(main)
    if task.given:
        return _result_given(assessment, row)
    influence = assessment.integrals.influence[row]
    shares = (influence / influence.sum().clamp(min=TINY)).tolist()
    importance: Counter[str] = Counter()
    for name, share in zip([*latent.variables, *latent.processes], shares, strict=True):
        importance[latent.inputs.owner(name)] += share  # a field's terms count together
    is_uncertain = FLOOR < pf[main] < _CERTAIN
    result = Result(
        pf=pf[main],
        interval=(float(assessment.lower[row]), float(assessment.upper[row])),
        importance=dict(importance.most_common()) if is_uncertain else {},
        explanation_source=Deferred(partial(check_only, estimate.fitted)),
    )
    if passage is None:
        return replace(result, pf_by_mode={str(name): value for name, value in pf.items()})
    modes = list(estimate.fitted.predictors)
    pf |= {modes[0]: result.pf} if len(modes) == 1 else _other_modes(estimate, modes)
    first = (result.pf * passage.first_modes[row]).tolist()
    result = replace(
        result,
        pf_by_mode={mode: pf[mode] for mode in modes},
        pf_first_by_mode=dict(zip(modes, first, strict=True)),
    )
    if is_uncertain:
        result = replace(result, explanation_source=Deferred(partial(explain, estimate)))
    if latent.times is None:
        return result
    return with_curve(result, assessment.curve, task.is_continuous)


def _result_given(assessment: Assessment, row: int) -> Result:
    """The probability after inspections. It comes from the curve, which is weighted by them."""
    fitted, curve = assessment.estimate.fitted, assessment.curve
    task, whole = fitted.task, assessment.pf[row].clamp(min=TINY)
    result = updated(curve, float(assessment.grid_error[row] / whole))
    if math.isnan(result.pf):
        return result
    (lower, upper), unknown = result.interval, float(assessment.crash_region[row])
    result = replace(
        result,
        interval=(max(lower - unknown, 0), min(max(upper + unknown, FLOOR), 1)),
        explanation_source=Deferred(partial(check_only, fitted)),
    )
    if len(fitted.predictors) == 1:
        by_mode = dict.fromkeys(fitted.predictors, result.pf)
        result = replace(result, pf_by_mode=by_mode, pf_first_by_mode=by_mode)
    return result if task.latent.times is None else with_curve(result, curve, task.is_continuous)


def conclude(fitted: Fitted, design: Design) -> Result:
    """The answer that a surrogate gives, with no verdict on it yet."""
    estimator = Estimator(fitted.task)
    estimator(fitted, design)
    estimate = estimator.on_fine_grid(estimator(fitted, design))
    return result_of(assess(estimate, fitted.task.sampling_tolerance))


def as_converged(task: Task, result: Result) -> Result:
    reason = f"the 95 % interval is within {task.tolerance:.1%} of the estimate"
    return replace(result, converged=True, reason=reason)


def published_verdict(task: Task, result: Result, rule: str) -> Result:
    """The result of a published method whose stopping `rule` is met."""
    low, high = result.interval
    if task.observed.crash_region is not None and high - low > 2 * task.tolerance * result.pf:
        return replace(result, reason=f"{rule}, but runs keep failing in a region that matters")
    return replace(result, converged=True, reason=rule)


def _other_modes(estimate: Estimate, modes: Sequence[str]) -> dict[Event, float]:
    """Modes on their own, which may fail far from where the system does."""
    task = estimate.fitted.task
    events = [mode for mode in modes if mode not in estimate.events]
    if not events:
        return {}
    other = Estimator(task, events)(estimate.fitted, estimate.design)
    most = _SAMPLES_PER_MODE if task.latent.instants == 1 else _PATHS_PER_MODE
    found = integrate(other.sampler, other.limit_state.plug_in, task.tolerance / 4, most)
    return dict(zip(events, found.pf.tolist(), strict=True))
