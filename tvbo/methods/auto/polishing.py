"""The last corrections to a design, on precise probabilities."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from tvbo.learning.conclusion import Assessment, assess
from tvbo.learning.costing import costed_result, unmet_bound
from tvbo.learning.estimate import Estimator
from tvbo.learning.search.descent import SLIGHT, penalty
from tvbo.learning.search.roughness import shortfall_of_descent
from tvbo.learning.task import Task
from tvbo.methods.auto.local_cost import NOISE, LocalCost
from tvbo.problem import Problem
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result
from tvbo.tensors import TINY

_ROUNDS = 6  # of integrating and descending; the second nearly always confirms the first
_GAP = 0.1  # of the tolerance: the share of the cost that may be left unsaved
_MISS_NOISE = 0.1  # of a large penalty, which rests on a roughly known scatter
_RADIUS = 0.05  # of a range
# A descent must gain the least gain over this for another round. One that its radius cut short is
# in a long valley, where small gains add up.
_FINER, _FINER_IN_A_VALLEY = 2, 5
# The sampling error that an event may have, in multiples of the usual: the least of all, and the
# most for one that bears on nothing and is under a tenth of the likeliest.
_TIGHTEST, _LOOSEST = 0.3, 20.0
_FEW_EVENTS = 2  # so few are integrated together
_SHARE_IF_MANY = 0.5  # of the tolerance: sampling may take so much where there are more
_NEAR_BOUND = 0.3  # of its bound: a rough probability above this may truly be at it
_WITH_CRASHES = 1.5  # tolerances that an interval may span where runs keep failing


@dataclass(frozen=True)
class Polished:
    local: LocalCost
    assessment: Assessment
    is_settled: bool  # whether a fresh descent from it gained nothing

    @property
    def ratio(self) -> float:
        """The largest probability, over its bound."""
        return _ratio(self.local, self.assessment.pf)

    def result(self) -> Result:
        local = self.local
        holding = local.is_sharp & (local.excess(local.design) > -1)
        result = costed_result(local.goal, self.assessment, local.landscape(), holding)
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
        return shortfall_of_descent(local.goal.space, local.design, stall)


def polish(task: Task, design: Design, local_cost: Callable[[Design], LocalCost]) -> Polished:
    estimators: dict[int, Estimator] = {}
    for attempt in range(_ROUNDS):
        local = local_cost(design)
        if not attempt and not local.goal.max_pf:  # a price alone needs no precision to descend on
            design = local.descend(design, _RADIUS)
            continue
        integrals = _PreciseIntegrals(task, local, estimators)
        local.anchor(integrals.pf)
        better, scale = local.descend(design, _RADIUS), local.scale
        # Between the aim and the bound itself, a design needs no correction.
        is_met = _ratio(local, integrals.pf) <= 1 and not local.is_sharp.any()
        here = local.total(design) / scale if is_met else local.merit(design, scale)
        gap = least_gain(task, local.miss(better))
        move = abs(local.goal.unit(better) - local.goal.unit(design)).max()
        least = gap / (_FINER_IN_A_VALLEY if move > 0.99 * _RADIUS else _FINER)
        if better == design or here - local.merit(better, scale, 0, SLIGHT) < least:
            return Polished(local, integrals.assessment, is_settled=True)
        design = better
    saving = (local.total(local.design) - local.total(better)) / scale
    return Polished(local, integrals.assessment, is_settled=saving < gap)


def least_gain(task: Task, miss: float = 0.0) -> float:
    """A smaller gain in merit is not pursued."""
    # Where a bound is missed, the penalty's noise is far larger than any saving.
    noise = penalty(miss + NOISE) - (1 - _MISS_NOISE) * penalty(miss) if miss > NOISE else 0.0
    return _GAP * task.tolerance + noise


def _ratio(local: LocalCost, pf: Tensor) -> float:
    targets = local.goal.targets
    return float((pf[: len(targets)].cpu().numpy() / targets * (targets < 1)).max())


class _PreciseIntegrals:
    """Each event's probability, as precisely as the choice of design needs it.

    In one integral every mode is evaluated at the samples of all events, so the work grows as the
    square of their number. Many are therefore integrated one by one, each with its own estimator.
    """

    def __init__(self, task: Task, local: LocalCost, estimators: dict[int, Estimator]) -> None:
        self._estimate = estimate = local.estimate
        pf, targets = estimate.pf, local.goal.targets
        slack = (local.scales(pf, estimate.interval[1]) / pf.clamp(min=TINY)).clamp(min=_TIGHTEST)
        slack = slack.minimum(torch.where(pf > pf.max() / 10, 1.0, _LOOSEST))
        rows = [
            i for i, bound in enumerate(targets) if slack[i] <= 1 or pf[i] > _NEAR_BOUND * bound
        ]
        slack[rows] = slack[rows].clamp(max=1)
        are_many = len(rows) > _FEW_EVENTS and isinstance(task.problem, Problem)
        usual = max(task.sampling_tolerance, _SHARE_IF_MANY * task.tolerance if are_many else 0)
        self._precision = slack * usual
        self._apart: dict[int, Assessment] = {}
        for row in rows if are_many else ():
            estimator = estimators.setdefault(row, Estimator(task, [estimate.events[row]]))
            own = estimator(estimate.fitted, estimate.design)
            self._apart[row] = assess(own, float(self._precision[row]))
            self._precision[row] = torch.inf

    @property
    def pf(self) -> Tensor:
        return self._merged(self._estimate.pf, "pf") if self._apart else self.assessment.pf

    @cached_property
    def assessment(self) -> Assessment:
        joint = assess(self._estimate, self._precision.clamp(max=1))
        pf, lower, upper = (self._merged(getattr(joint, x), x) for x in ("pf", "lower", "upper"))
        return replace(joint, pf=pf, lower=lower, upper=upper)

    def _merged(self, values: Tensor, name: str) -> Tensor:
        values = values.clone()
        for row, own in self._apart.items():
            values[row] = getattr(own, name)[0]
        return values
