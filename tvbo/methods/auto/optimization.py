"""The default method for a design.

It descends on the surrogate and enriches it at the best design so far. Once that is known well, it
challenges it: any design that could be cheaper, were the surrogate wrong in its favour, gets runs
until it wins or is ruled out.
"""

from collections.abc import Generator
from dataclasses import replace

import numpy as np
import torch

from tvbo.learning.acquiring import Acquisition
from tvbo.learning.conclusion import assess
from tvbo.learning.costing import costed_result, unmet_bound
from tvbo.learning.estimate import Estimator, reported_events
from tvbo.learning.goal import Goal
from tvbo.learning.surrogates import Surrogates
from tvbo.learning.task import Learning, Step, Task, finish_pending
from tvbo.methods.auto.enrichment import enrich, is_trusted
from tvbo.methods.auto.local_cost import LocalCost
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result

_OPTIMISM = 1.5  # standard deviations by which the surrogate may be wrong in a rival's favour
_ROUGHLY_KNOWN = 0.3  # a relative half-width at which the best design is worth challenging
_WIDEST_STEP = 0.25  # of a variable's range: further off, the samples miss the failures
_MOST_RIVALS = 6  # in one challenge
_MOST_UPSETS = 6  # designs that keep overtaking each other are as good as each other


class Optimization:
    def __init__(self, task: Task, goal: Goal, acquisition: Acquisition | None) -> None:
        self.acquisition = acquisition
        self.task, self.goal, self.design = task, goal, task.design
        self.surrogates, self.estimator = Surrogates(task), Estimator(task, goal.events)
        self.gap = task.tolerance / 10  # a gain below this share of the cost is not pursued
        self.radius, self.evaluations = _WIDEST_STEP, 0

    def run(self) -> Learning:
        task, scanned_at, upsets = self.task, 0, 0
        challenges = 0  # survived by the present best: one when roughly known, one when trusted
        while True:
            local, settled = self._advance()
            trusted = settled and is_trusted(task, local.estimate, local.widths)
            due = 2 if trusted else int(settled and local.widths.max() < _ROUGHLY_KNOWN)
            if challenges < due and upsets < _MOST_UPSETS:
                upset = yield from self._challenge(local, _OPTIMISM)
                challenges, upsets = 0 if upset else due, upsets + upset
            elif not due and len(task.observed) >= 1.4 * scanned_at:
                scanned_at = len(task.observed)
                yield from self._challenge(local, optimism=0.0)
            elif not trusted:
                yield from self._enrich(local, explore=bool(due))
            elif not (yield from finish_pending(task, self._so_far)):
                result, fault = self._conclude()
                reason = "no other design can be cheaper by more than the tolerance allows"
                return replace(result, converged=fault is None, reason=fault or reason)

    def _local_cost(self, estimator: Estimator, design: Design, effort: int = 1) -> LocalCost:
        def tally() -> None:
            self.evaluations += 1

        estimate = estimator(self.surrogates(), design, effort)
        if effort > 1:
            estimate = estimator.on_fine_grid(estimate)
        return LocalCost(self.goal, estimate, 1024 * effort, tally)

    def _advance(self) -> tuple[LocalCost, bool]:
        """Descend while the steps are long. Tells whether the design is as good as the optimum."""
        local = self._local_cost(self.estimator, self.design)
        for moves_left in (3, 2, 1, 0):
            self.design = local.descend(local.design, self.radius)
            log_pf, before = local.log_pf(self.design), local.fair_merit(local.scale)
            gain = before - local.total(self.design, log_pf) / local.scale
            moved = np.abs(log_pf - local.log_pf_here)[local.widths.cpu().numpy() > 0].max(
                initial=0
            )
            if local.excess(log_pf - 0.2).max(initial=0) > 0:
                gain = local.merit(local.design, local.scale) - local.merit(
                    self.design, local.scale
                )
            if gain < self.gap or (moved < 0.3 and gain < 4 * self.gap):
                return local, True
            # There is no point in following a surrogate more closely than it is known.
            if not moves_left or moved < local.widths.max():
                break
            trial = self._local_cost(self.estimator, self.design)
            if trial.fair_merit(local.scale) < before + self.gap:
                local, self.radius = trial, min(_WIDEST_STEP, 1.5 * self.radius)
            else:
                self.radius = max(0.01, self.radius / 3)
        return local, False

    def _enrich(
        self, local: LocalCost, best: LocalCost | None = None, explore: bool = False
    ) -> Generator[Step, None, None]:
        shown = best or local
        progress = shown.estimate.progress() | {
            "cost": shown.total(shown.design, shown.log_pf_here)
        }
        yield from enrich(
            self.task,
            local.estimate,
            local.widths,
            self._so_far,
            progress,
            self.acquisition,
            explore,
        )

    def _challenge(self, best: LocalCost, optimism: float) -> Generator[Step, None, bool]:
        """Look for a better design anywhere. Tells whether one has taken the lead."""
        scale, visited = best.scale, [best]
        to_win, to_stay = (best.fair_merit(scale, shift) - self.gap for shift in (0.0, optimism))
        for _ in range(_MOST_RIVALS if optimism else 2):
            design = self._most_promising(visited, scale, to_stay, optimism)
            if design is None:
                break
            estimator = Estimator(self.task, self.goal.events)
            while True:
                local = self._local_cost(estimator, design)
                hope = local.descend(design, 0.1, optimism)
                if local.merit(local.descend(design, 0.05), scale) < to_win:
                    self.design, self.estimator = design, estimator
                    return True
                known = local.widths.max() <= 2 * self.task.surrogate_tolerance
                if not optimism or known or local.merit(hope, scale, optimism) >= to_stay:
                    break
                yield from self._enrich(local, best)
                design = hope
            visited.append(local)
        return False

    def _most_promising(
        self, visited: list[LocalCost], scale: float, bar: float, optimism: float
    ) -> Design | None:
        """The design with the best merit below `bar`, each judged from the nearest local cost."""
        goal, dim = self.goal, len(self.goal.bounds)
        centres = np.array([goal.unit(local.design) for local in visited])

        def nearest(design: Design) -> LocalCost:
            return visited[np.linalg.norm(centres - goal.unit(design), axis=1).argmin()]

        def merit(design: Design) -> float:
            return nearest(design).merit(design, scale, optimism)

        spread = self.task.stream.sobol(min(32 * dim, 256), dim).cpu().numpy()
        designs = [*self.task.designs, *map(goal.design, spread)]
        # A little over the bar still counts: a descent from there may get under it.
        designs = [d for d in designs if goal.cost(d) / scale < bar + 0.1]
        starts: list[Design] = []
        for design in sorted(designs, key=merit):
            taken = [centres[0], *map(goal.unit, starts)]
            if len(starts) < 3 and all(np.abs(goal.unit(design) - x).max() > 0.2 for x in taken):
                starts.append(design)
        found = [nearest(start).descend(start, _WIDEST_STEP, optimism) for start in starts]
        apart = [d for d in found if np.abs(centres - goal.unit(d)).max(1).min() > 0.03]
        merits = [merit(design) for design in apart]
        return apart[int(np.argmin(merits))] if merits and min(merits) < bar else None

    def _so_far(self) -> Result:
        return self._conclude()[0]

    def _conclude(self) -> tuple[Result, str | None]:
        """Polish the design on precise probabilities. Also tells what is wrong with it, if any."""
        task, goal, design = self.task, self.goal, self.design
        estimator = Estimator(task, list(dict.fromkeys([*goal.events, *reported_events(task)])))
        estimator(self.surrogates(), design)
        for attempt in range(4):
            local = self._local_cost(estimator, design, effort=3)
            estimate = local.estimate
            scales = local.scales(estimate.pf, estimate.interval[1])
            slack = (scales / estimate.pf.clamp(min=1e-300)).clamp(min=0.3)
            # What bears on nothing is still reported: roughly, unless it is among the likeliest.
            slack = slack.minimum(torch.where(estimate.pf > estimate.pf.max() / 10, 1.0, 20.0))
            if attempt or goal.max_pf:
                assessment = assess(estimate, slack * task.sampling_tolerance)
                local.anchor(assessment.pf)
                ratio = (assessment.pf[: len(goal.events)].cpu().numpy() / goal.targets).max()
            better = local.descend(design, 0.05, steps=15)
            gain = local.merit(design, local.scale) - local.merit(better, local.scale)
            if attempt and (gain < self.gap / 2 or 1 - task.tolerance < ratio <= 1):
                break
            design = better
        result = costed_result(goal, assessment, local.landscape)
        fault = unmet_bound(goal, assessment.pf.cpu().numpy(), task.tolerance)
        if task.observed.crash_region is not None:
            fault = fault or assessment.shortfall(1.5 * task.tolerance, scales)
        return replace(result, cost_evaluations=self.evaluations), fault
