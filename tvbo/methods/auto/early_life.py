"""Runs for the parts of the life that the whole life's probability hardly depends on."""

from collections.abc import Callable, Generator
from dataclasses import replace
from functools import partial

from torch import Tensor

from tvbo.learning.acquiring import Acquisition
from tvbo.learning.estimate import Estimate
from tvbo.learning.surrogates import Surrogates
from tvbo.learning.task import Request, Step, Task, requests
from tvbo.methods.auto.acquisition import best_runs
from tvbo.results.result import Result

# The curve may take this share of the other runs, or this many. Its band shows what is then left.
_SHARE, _LEAST = 0.3, 8
_STAGE_TOLERANCE = 3.0  # the surrogate's error in a stage may be so many tolerances
_SHARE_IF_GIVEN = 0.8  # of the surrogate's tolerance, since the curve's sampling takes more of it
_RESERVE = 2  # runs, in case the new ones unsettle the whole life's probability
_RUNS_PER_CURVE = 6  # after so many, the failures that the runs are chosen among are drawn afresh


def refine_curve(
    task: Task,
    estimate: Estimate,
    surrogates: Surrogates,
    conclude: Callable[[], Result],
    acquisition: Acquisition | None,
) -> Generator[Step, None, bool]:
    """Narrow the surrogate's error in each stage of the curve. Tells whether it made any run."""
    before, seen = len(task.observed.asked), -1
    while seen < (asked := len(task.observed.asked)) < before + _RUNS_PER_CURVE * task.batch:
        seen, spent = asked, task.observed.count("curve")
        has_budget = spent < max(_LEAST, _SHARE * (asked - spent))
        # A study that has its probability must not run out of calls over its curve.
        has_budget &= asked + task.batch + _RESERVE < task.budget
        if not (has_budget or task.given):
            break
        life, fitted = estimate.life, surrogates()
        if (uncertainty := life.uncertainty(fitted)) is None:
            break
        widths = life.widths(uncertainty)
        if task.given and life.overall(widths) > task.surrogate_tolerance * _SHARE_IF_GIVEN:
            urgency, purpose = life.shares * widths, "given"
        elif has_budget and widths.max() > _STAGE_TOLERANCE * task.tolerance:
            urgency, purpose = widths, "curve"
        else:
            break
        if not task.observed.worth_running(uncertainty.points).any():
            break
        staged = replace(estimate, fitted=fitted, uncertainty=uncertainty)
        propose = partial(_runs, staged, urgency / urgency.max(), acquisition, purpose)
        yield Step(propose, conclude)
    return len(task.observed.asked) > before


def _runs(
    estimate: Estimate, urgency: Tensor, acquisition: Acquisition | None, purpose: str, count: int
) -> list[Request]:
    return requests(best_runs(estimate, count, urgency, acquisition), purpose=purpose)
