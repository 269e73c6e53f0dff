"""The default method's next runs: to refine an estimate, to probe around it, or to confirm it."""

from collections.abc import Callable, Generator, Mapping

from torch import Tensor

from tvbo.learning.estimate import Estimate
from tvbo.learning.task import Request, Step, Task, requests
from tvbo.methods.auto.acquisition import best_runs
from tvbo.methods.auto.crashes import follow_ups
from tvbo.methods.auto.form_steps import form_steps
from tvbo.methods.auto.probing import confirmation, found_nothing, probes
from tvbo.results.result import Result

_ROUGHLY_KNOWN = 0.5
_CONFIRMATIONS = 2  # runs that must have been asked for when the estimate was already nearly tight
_NEARLY = 1.5
_MOST_ANCHORS = 6  # a plane in many dimensions would otherwise cost as much again as the first runs


def enrich(
    task: Task,
    estimate: Estimate,
    widths: Tensor,
    conclude: Callable[[], Result],
    progress: Mapping[str, float],
    explore: bool = True,
) -> Generator[Step, None, None]:
    """Propose runs for an estimate whose events have these relative half-`widths`."""
    width = float(widths.max())
    urgency = (widths / max(width, 1e-300)).clamp(min=0.01)
    waiting: list[Request] = []

    def propose(count: int) -> list[Request]:
        checks = _checks(task, estimate) if explore and width < _ROUGHLY_KNOWN else []
        chosen, waiting[:] = checks[:count], checks[count:]
        if len(chosen) < count:
            best = best_runs(estimate, count - len(chosen), urgency, None)
            in_parallel = count + len(task.observed.pending) > 1
            purpose = "spare" if in_parallel and width <= task.tolerance else "refine"
            chosen += requests(best, purpose=purpose, width=min(width, 1e9))
        return chosen

    yield Step(propose, conclude, progress)
    # Probes that find nothing would leave the estimate as it is, so the rest need not wait for one.
    while waiting and found_nothing(estimate):
        yield Step(propose, conclude)
    # With many runs a fit costs more and each run changes less, so one estimate serves several.
    fitted = estimate.fitted.runs
    while width > 2 * task.tolerance and fitted < len(task.observed) < fitted + (fitted - 50) / 20:
        yield Step(propose, conclude)


def is_trusted(task: Task, estimate: Estimate, widths: Tensor) -> bool:
    """Whether the estimate is tight, has stayed so through new runs, and has been probed."""
    if widths.max() > task.surrogate_tolerance:
        return False
    earlier = [note["width"] for note in task.observed.notes if "width" in note]
    held = sum(w <= _NEARLY * task.tolerance for w in earlier[-_CONFIRMATIONS - task.batch + 1 :])
    exhausted = not task.observed.worth_running(estimate.uncertainty.points).any()
    confirmed = held >= _CONFIRMATIONS and _is_anchored(task)
    return (confirmed or exhausted) and not _checks(task, estimate)


def _is_anchored(task: Task) -> bool:
    """Whether enough runs were aimed at the limit state to fix a plane there. With fewer, its
    slopes are known only from the first runs and the probes, which lie far from it."""
    observed = task.observed
    aimed = len(observed) - observed.count("start") - observed.count("probe")
    return aimed >= min(task.space.dim + 1, _MOST_ANCHORS)


def _checks(task: Task, estimate: Estimate) -> list[Request]:
    """Runs that test the surrogate's assumptions, where others only narrow its interval."""
    return [
        *form_steps(task, estimate),
        *probes(task, estimate),
        *requests(confirmation(task, estimate), purpose="witness"),
        *requests(follow_ups(task, estimate), purpose="follow-up"),
    ]
