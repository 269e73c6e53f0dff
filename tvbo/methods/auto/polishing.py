"""The last corrections to a design, on precise probabilities."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch

from tvbo.learning.conclusion import Assessment, assess
from tvbo.learning.costing import costed_result, unmet_bound
from tvbo.learning.search.descent import SLIGHT, penalty
from tvbo.learning.search.roughness import kinked_rule
from tvbo.learning.task import Task
from tvbo.methods.auto.local_cost import NOISE, LocalCost
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result
from tvbo.tensors import TINY

_ROUNDS = 4  # of integrating and descending; the second nearly always confirms the first
_GAP = 0.1  # of the tolerance: the share of the cost that may be left unsaved
_MISS_NOISE = 0.1  # of a large penalty, which rests on a roughly known scatter
_RADIUS = 0.05  # of a range
# The sampling error that an event may have, in multiples of the usual: the least of all, and the
# most for one that bears on nothing and is under a tenth of the likeliest.
_TIGHTEST, _LOOSEST = 0.3, 20.0
_WITH_CRASHES = 1.5  # tolerances that an interval may span where runs keep failing


@dataclass(frozen=True)
class Polished:
    local: LocalCost
    assessment: Assessment
    is_settled: bool  # whether a fresh descent from it gained nothing

    @property
    def ratio(self) -> float:
        """The largest probability, over its bound."""
        return _ratio(self.local, self.assessment)

    def result(self) -> Result:
        local = self.local
        holding = local.is_sharp & (local.excess(local.design) > -1)
        result = costed_result(local.goal, self.assessment, local.landscape, holding)
        assert result.cost_interval is not None
        (lower, upper), error = result.cost_interval, local.cost_width * local.scale
        return replace(result, cost_interval=(lower - error, upper + error))

    def fault(self, task: Task) -> str | None:
        """Why this is not the answer, if it is not."""
        local, estimate = self.local, self.local.estimate
        fault = unmet_bound(local.goal, self.assessment.pf.cpu().numpy(), task.tolerance)
        if task.observed.crash_region is not None:
            scales = local.scales(estimate.pf, estimate.interval[1])
            fault = fault or self.assessment.shortfall(_WITH_CRASHES * task.tolerance, scales)
        if fault:
            return fault
        stall = local.stall or ("" if self.is_settled else "each new one still gains")
        if rule := kinked_rule(local.goal.space, local.design):
            stall = f"the constraint {rule!r} has a kink there; give its parts separately"
        return f"the descent may have ended short of the optimum: {stall}" if stall else None


def polish(task: Task, design: Design, local_cost: Callable[[Design], LocalCost]) -> Polished:
    for attempt in range(_ROUNDS):
        local = local_cost(design)
        if not attempt and not local.goal.max_pf:  # a price alone needs no precision to descend on
            design = local.descend(design, _RADIUS)
            continue
        assessment = _assess(task, local)
        local.anchor(assessment.pf)
        better, scale = local.descend(design, _RADIUS), local.scale
        # Between the aim and the bound itself, a design needs no correction.
        forgiven = np.inf if _ratio(local, assessment) <= 1 and not local.is_sharp.any() else 0.0
        gain = local.merit(design, scale, 0, forgiven) - local.merit(better, scale, 0, SLIGHT)
        if better == design or gain < least_gain(task, local.miss(better)) / 2:
            return Polished(local, assessment, is_settled=True)
        design = better
    saving = (local.total(local.design) - local.total(better)) / scale
    return Polished(local, assessment, is_settled=saving < least_gain(task, local.miss(better)))


def least_gain(task: Task, miss: float = 0.0) -> float:
    """A smaller gain in merit is not pursued."""
    # Where a bound is missed, the penalty's noise is far larger than any saving.
    noise = penalty(miss + NOISE) - (1 - _MISS_NOISE) * penalty(miss) if miss > NOISE else 0.0
    return _GAP * task.tolerance + noise


def _ratio(local: LocalCost, assessment: Assessment) -> float:
    targets = local.goal.targets
    return float((assessment.pf[: len(targets)].cpu().numpy() / targets * (targets < 1)).max())


def _assess(task: Task, local: LocalCost) -> Assessment:
    estimate, pf = local.estimate, local.estimate.pf
    slack = (local.scales(pf, estimate.interval[1]) / pf.clamp(min=TINY)).clamp(min=_TIGHTEST)
    slack = slack.minimum(torch.where(pf > pf.max() / 10, 1.0, _LOOSEST))
    return assess(estimate, slack * task.sampling_tolerance)
