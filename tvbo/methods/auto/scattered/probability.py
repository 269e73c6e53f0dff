"""A failure probability from scattered runs."""

import math
from collections import Counter
from dataclasses import replace

import torch
from scipy import stats

from tvbo.learning.band import updated, with_curve
from tvbo.learning.conclusion import as_converged
from tvbo.learning.emulated.emulators import emulator_of
from tvbo.learning.emulated.estimate import EmulatedEstimate, emulator_tolerance
from tvbo.learning.estimate import FLOOR
from tvbo.learning.task import Learning, Task, finish_pending
from tvbo.methods.auto.scattered.runs import enrich
from tvbo.results.result import Result

_NEARLY = 1.2  # tolerances: the estimate before the last must have been so tight already
_LEAST_FAILURES = 3  # until some runs have failed, failure is only a prediction
_LEAST_AIMED = 16  # runs, from which the scatter near failure is known
_SEARCH = 60  # runs before "no failure"
_SUSPICIOUS = 0.01  # the p-value at which crashes are taken to go with low margins
HARD_TO_SAMPLE = "the interval is wider than the tolerance, because failure is hard to sample"
_CRASHES = "runs crash where the margin is low, so failures may be missed: see on_error="


def learn_probability(task: Task) -> Learning:
    estimate: EmulatedEstimate | None = None
    was_tight = False

    def now() -> EmulatedEstimate:
        emulator = emulator_of(task, estimate.emulator if estimate else None)
        if estimate is not None and emulator is estimate.emulator:
            return estimate
        return EmulatedEstimate(emulator, task.design, None, estimate)

    def so_far() -> Result:
        return result_of(now())

    while True:
        estimate = now()
        if was_tight and estimate.width <= emulator_tolerance(task) and is_tested(estimate):
            if (yield from finish_pending(task, so_far)):
                continue
            return verdict(task, result_of(estimate))
        was_tight = estimate.width <= _NEARLY * task.tolerance
        yield from enrich([estimate], [estimate.width], so_far, progress_of(estimate))


def progress_of(estimate: EmulatedEstimate) -> dict[str, float]:
    return {"pf": estimate.pf, "lower": estimate.interval[0], "upper": estimate.interval[1]}


def is_tested(estimate: EmulatedEstimate) -> bool:
    """Whether enough runs have been made at the predicted failures, or in search of any."""
    observed = estimate.emulator.observed
    if estimate.interval[1] <= FLOOR:
        return len(observed) >= _SEARCH
    aimed = len(observed) - observed.count("start") - observed.count("search")
    return aimed >= _LEAST_AIMED and _failures(estimate) + len(observed.failed) >= _LEAST_FAILURES


def interval_of(estimate: EmulatedEstimate) -> tuple[float, float]:
    """With the sampling error, and with what runs that crashed may hide."""
    pf, (lower, upper) = estimate.pf, estimate.interval
    below, above = (math.hypot(end - pf, estimate.sampling_width * pf) for end in (lower, upper))
    crashed = len(estimate.emulator.observed.failed) * _crashes_matter(estimate)
    hidden = crashed / max(_failures(estimate), 1)
    return max(pf - below, 0.0), min((pf + above) * (1 + hidden), 1.0)


def result_of(estimate: EmulatedEstimate) -> Result:
    """The system's. Its reason is empty, unless something is wrong whatever the tolerance."""
    emulator, task = estimate.emulator, estimate.task
    estimate.refine()
    curve = estimate.curve()
    if task.given and math.isnan((impossible := updated(curve, 0.0)).pf):
        return impossible
    by_mode = dict.fromkeys(emulator.system.modes, estimate.pf)
    if len(by_mode) > 1:
        by_mode = {mode: EmulatedEstimate(emulator, estimate.design, mode).pf for mode in by_mode}
    result = Result(
        pf=estimate.pf,
        interval=interval_of(estimate),
        reason=_CRASHES * _crashes_matter(estimate),
        pf_by_mode=by_mode,
        pf_first_by_mode={
            mode: estimate.pf * share for mode, share in estimate.mode_shares().items()
        },
        importance=_importance(estimate) if FLOOR < estimate.pf < 0.5 else {},
    )
    return result if task.latent.times is None else with_curve(result, curve, continuous=False)


def verdict(task: Task, result: Result) -> Result:
    lower, upper = result.interval
    if result.reason:
        return result
    if result.pf < FLOOR:
        return replace(result, reason=f"no failure was found: the probability is below {upper:.1g}")
    if upper - lower > 2 * task.tolerance * result.pf:
        return replace(result, reason=HARD_TO_SAMPLE)
    return as_converged(task, result)


def _failures(estimate: EmulatedEstimate) -> int:
    margins = estimate.emulator.observed_margins(estimate.event)
    return int((margins.view(len(margins), -1) <= 0).any(1).sum())


def _crashes_matter(estimate: EmulatedEstimate) -> bool:
    """A solver that crashes instead of returning a failure hides the very scatter that counts."""
    emulator = estimate.emulator
    if not len(crashed := emulator.observed.failed):
        return False
    margins = [
        emulator.margins(emulator.points_of(runs), estimate.event).amin(1).tolist()
        for runs in (crashed, emulator.observed.points)
    ]
    is_lower = stats.mannwhitneyu(*margins, alternative="less").pvalue < _SUSPICIOUS
    return bool(is_lower or (len(crashed) >= _LEAST_FAILURES and not _failures(estimate)))


def _importance(estimate: EmulatedEstimate) -> dict[str, float]:
    """Each input's share of the squared distance to the design points."""
    latent, sampler = estimate.task.latent, estimate.sampler
    squares = sampler.shares @ torch.nn.functional.normalize(sampler.points).square()
    shares: Counter[str] = Counter()
    for name, share in zip(
        [*latent.owners, *latent.inputs.seeds[:1]], squares.tolist(), strict=False
    ):
        shares[name] += share
    return {name: share / (shares.total() or 1) for name, share in shares.most_common()}
