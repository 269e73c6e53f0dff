"""The default method's next runs: to refine an estimate, to probe around it, or to confirm it."""

from collections.abc import Callable, Generator, Mapping

from torch import Tensor

from tvbo.learning.acquiring import Acquisition
from tvbo.learning.estimate import Estimate
from tvbo.learning.task import Request, Step, Task, requests
from tvbo.methods.auto.acquisition import best_runs
from tvbo.methods.auto.crashes import follow_ups
from tvbo.methods.auto.form_steps import form_steps
from tvbo.methods.auto.probing import came_as_predicted, confirmation, probes
from tvbo.results.result import Result

_ROUGHLY_KNOWN = 0.5  # a relative half-width; until then the probes would not know how far to go
_CONFIRMATIONS = 2  # runs that must have been asked for when the estimate was already nearly tight
_NEARLY = 1.5  # times the tolerance
_MOST_AIMED = 6  # a plane in many dimensions would otherwise cost as much again as the first runs
_LEAST_URGENCY = 0.01  # keeps the weights of an event with no error above zero
# Past so many runs, one fit serves a further run for every twenty.
_MANY_RUNS, _RUNS_PER_REUSE = 50, 20


def enrich(
    task: Task,
    estimate: Estimate,
    widths: Tensor,
    conclude: Callable[[], Result],
    progress: Mapping[str, float],
    acquisition: Acquisition | None,
    explore: bool = True,
) -> Generator[Step, None, None]:
    """Propose runs for an estimate whose events have these relative half-`widths`."""
    width = float(widths.max())
    urgency = (widths / max(width, 1e-300)).clamp(min=_LEAST_URGENCY)
    waiting: list[Request] = []

    def propose(count: int) -> list[Request]:
        checks = _checks(task, estimate) if explore and width < _ROUGHLY_KNOWN else []
        chosen, waiting[:] = checks[:count], checks[count:]
        if len(chosen) < count:
            best = best_runs(estimate, count - len(chosen), urgency, acquisition)
            in_parallel = count + len(task.observed.pending) > 1
            purpose = "spare" if in_parallel and width <= task.tolerance else "refine"
            chosen += requests(best, purpose=purpose, width=min(width, 1e9))
        return chosen

    yield Step(propose, conclude, progress)
    # While the probes come out as predicted, the rest are made without a new fit.
    while waiting and came_as_predicted(estimate):
        yield Step(propose, conclude)
    # With many runs a fit costs more and each run changes less, so one estimate serves several.
    fitted = estimate.fitted.runs
    spared = (fitted - _MANY_RUNS) / _RUNS_PER_REUSE
    while width > 2 * task.tolerance and fitted < len(task.observed) < fitted + spared:
        yield Step(propose, conclude)


def is_trusted(task: Task, estimate: Estimate, widths: Tensor) -> bool:
    """Whether the estimate is tight, has stayed so through new runs, and has been probed."""
    if widths.max() > task.surrogate_tolerance:
        return False
    earlier = [note["width"] for note in task.observed.notes if "width" in note]
    held = sum(w <= _NEARLY * task.tolerance for w in earlier[-_CONFIRMATIONS - task.batch + 1 :])
    exhausted = not task.observed.worth_running(estimate.uncertainty.points).any()
    confirmed = held >= _CONFIRMATIONS and _has_aimed_enough(task)
    return (confirmed or exhausted) and not _checks(task, estimate)


def _has_aimed_enough(task: Task) -> bool:
    """Whether enough runs were aimed at the limit state to fix a plane there. With fewer, its
    slopes are known only from the first runs and the probes, which lie far from it."""
    observed = task.observed
    aimed = len(observed) - observed.count("start") - observed.count("probe")
    return aimed >= min(task.space.dim + 1, _MOST_AIMED)


def _checks(task: Task, estimate: Estimate) -> list[Request]:
    """Runs that test the surrogate's assumptions, where others only narrow its interval."""
    return [
        *form_steps(task, estimate),
        *probes(task, estimate),
        *requests(confirmation(task, estimate), purpose="witness"),
        *requests(follow_ups(task, estimate), purpose="follow-up"),
    ]
