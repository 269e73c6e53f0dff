"""The cheapest design from scattered runs, by a descent on β within move limits."""

from dataclasses import replace

import numpy as np

from tvbo.learning.costing import unmet_bound, unmet_hazard
from tvbo.learning.emulated.emulators import emulator_of
from tvbo.learning.emulated.estimate import emulator_tolerance
from tvbo.learning.goal import Goal
from tvbo.learning.search.roughness import shortfall_of_descent
from tvbo.learning.task import Learning, Task, finish_pending
from tvbo.methods.auto.influence import cut_at_steps
from tvbo.methods.auto.scattered.local_problem import LocalProblem
from tvbo.methods.auto.scattered.probability import HARD_TO_SAMPLE, is_tested, progress_of
from tvbo.methods.auto.scattered.runs import enrich
from tvbo.results.result import Result

_WIDEST_STEP, _SHORTEST_STEP = 0.3, 0.01  # of a range
_MOVES, _FINAL_MOVES = 3, 2  # between two fits, and on precise probabilities at the end
_NEGLIGIBLE = 0.1  # of the tolerance: an event with so small an error needs no failed run


class Descent:
    """Attributes: `local`, the problem at the best design so far; and why the last move may have
    ended short, as `stall`."""

    def __init__(self, task: Task, goal: Goal) -> None:
        self._task, self._goal = task, goal
        self._radius, self._last_move = _WIDEST_STEP, np.zeros(len(task.design))
        self.local = LocalProblem(emulator_of(task, None), goal, task.design, None)
        self.stall = ""

    def advance(self) -> bool:
        """Refit and descend. Tells whether the design has stayed where its runs are."""
        self._refit()
        for moves in range(_MOVES):
            if self._move():
                return not moves
        return False

    def polish(self) -> bool:
        """As `advance`, on precise probabilities."""
        self._refit()
        is_near = True
        for _ in range(_FINAL_MOVES):
            self.local.refine()
            is_near &= self._move()
        return is_near

    def result(self) -> Result:
        self.polish()
        return self.local.result()

    def _refit(self) -> None:
        local = self.local
        if (emulator := emulator_of(self._task, local.emulator)) is not local.emulator:
            self.local = LocalProblem(emulator, self._goal, local.design, local)

    def _move(self) -> bool:
        """Tells whether the move was short, and ended within its limits."""
        local, goal = self.local, self._goal
        design, self.stall = local.best(self._radius)
        move = goal.unit(design) - goal.unit(local.design)
        is_short = local.is_near(design) and np.abs(move).max() < 0.9 * self._radius
        # A descent that turns back has overshot.
        radius = self._radius * (0.5 if move @ self._last_move < 0 else 1.5)
        self._radius, self._last_move = min(max(radius, _SHORTEST_STEP), _WIDEST_STEP), move
        if move.any():
            self.local = LocalProblem(local.emulator, goal, design, local)
        return is_short


def learn_design(task: Task, goal: Goal) -> Learning:
    goal, _, steps_fault = cut_at_steps(task, goal)
    descent, was_settled = Descent(task, goal), False
    while True:
        is_settled, local = descent.advance(), descent.local
        widths = local.widths.tolist()
        mattering = [
            e for e, w in zip(local.own, widths, strict=True) if w > _NEGLIGIBLE * task.tolerance
        ]
        is_known = max(widths) <= emulator_tolerance(task) and all(map(is_tested, mattering))
        if was_settled and is_settled and is_known:
            if (yield from finish_pending(task, descent.result)):
                continue
            if descent.polish():
                return _verdict(task, descent, steps_fault)
        was_settled = is_settled
        progress = progress_of(local.estimates[None]) | {"cost": local.total}
        yield from enrich(local.own, widths, descent.result, progress)


def _verdict(task: Task, descent: Descent, steps_fault: str | None) -> Result:
    local, goal = descent.local, descent.local.goal
    result = local.result()
    fault = (
        result.reason
        or steps_fault
        or unmet_bound(goal, local.pf, task.tolerance)
        # Only the bound on the hazard makes a target tighter than the goal's.
        or unmet_hazard(float((local.pf / local.targets).max()), task.tolerance)
        or shortfall_of_descent(goal.space, local.design, descent.stall)
    )
    pairs = zip(local.own, local.widths, strict=True)
    if any(width and own.sampling_width > task.tolerance for own, width in pairs):
        fault = fault or HARD_TO_SAMPLE
    reason = fault or "no design nearby can be cheaper by more than the tolerance allows"
    return replace(result, converged=not fault, reason=reason)
