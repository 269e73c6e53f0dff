"""Whether an answer can be trusted, and whether it meets its targets."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy import stats

from tvbo.results import lifetime
from tvbo.results.fields import ResultFields
from tvbo.results.plots import LeaveOneOut, Limits, standardized_errors

_Z95 = 1.96
# A surrogate is doubted if fewer runs than this share lie in their band, and by more than chance.
_LEAST_COVERAGE, _CHANCE = 0.8, 0.01


@dataclass(frozen=True)
class Check:
    """How well one mode's surrogate predicts each run from the others."""

    mode: str
    runs: int
    inside: int  # their 95 % band
    worst: float  # error, in standard deviations

    @property
    def is_doubtful(self) -> bool:
        by_chance = stats.binom.cdf(self.inside, self.runs, 0.95)
        return bool(self.inside < _LEAST_COVERAGE * self.runs and by_chance < _CHANCE)


@dataclass(frozen=True)
class Target:
    what: str
    limit: float
    value: float
    interval: tuple[float, float] | None

    @property
    def is_within_interval(self) -> bool:
        return self.interval is not None and self.interval[0] <= self.limit < self.interval[1]

    @property
    def is_missed(self) -> bool:
        return self.value > self.limit and not self.is_within_interval


def surrogate_checks(leave_one_out: LeaveOneOut) -> list[Check]:
    errors = {mode: np.abs(standardized_errors(runs)) for mode, runs in leave_one_out.items()}
    return [
        Check(mode, len(z), int(np.sum(z <= _Z95)), float(z.max(initial=0)))
        for mode, z in errors.items()
    ]


def targets_of(result: ResultFields, limits: Limits) -> list[Target]:
    if math.isnan(result.pf):
        return []
    targets = []
    if limits.max_pf is not None:
        targets.append(Target("Failure probability", limits.max_pf, result.pf, result.interval))
    if limits.max_hazard is not None:
        period = limits.period or 1.0
        lower, upper = (float(end.max()) for end in lifetime.hazard_interval(result, period))
        worst = float(lifetime.hazard(result, period).max())
        what = f"Greatest hazard in a period of {period:g}"
        targets.append(Target(what, limits.max_hazard, worst, (lower, upper)))
    for mode, limit in result.basis.get("targets", {}).items():
        if (pf := result.pf_by_mode.get(mode)) is not None:
            interval = result.interval if pf == result.pf else None
            targets.append(Target(f"Probability of {mode}", limit, pf, interval))
    return targets


def cautions(result: ResultFields, checks: Sequence[Check], targets: Sequence[Target]) -> list[str]:
    """What a checker should look at, beside the study's own verdict."""
    missed = [f"{t.what} is above its target." for t in targets if t.is_missed]
    doubts = [
        f"The surrogate of {check.mode} is too sure of itself: only {check.inside} of "
        f"{check.runs} runs lie in their 95 % band. The interval may be too narrow."
        for check in checks
        if check.is_doubtful
    ]
    return [*missed, *_of_runs(result), *doubts]


def _of_runs(result: ResultFields) -> Iterator[str]:
    if result.model_changes:
        yield f"Some runs were made before a change to {', '.join(result.model_changes)}."
    errors = list(result.runs.get("error", ()))
    if failed := sum(map(bool, errors)):
        yield f"{failed} of the {len(errors)} runs ended with an error, and gave no value."
    if result.pf == 0:
        yield "No failure was found. Go by the upper end of the interval, not by zero."
