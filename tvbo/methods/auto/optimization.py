"""The default method for a design.

It descends on the surrogate and enriches it at the best design so far. Once that is known well, it
challenges it: any design that could be cheaper, were the surrogate wrong in its favour, gets runs
until it wins or is ruled out. The winner is polished, and must be known well where it ends up.
"""

import copy
from collections.abc import Generator
from dataclasses import replace
from functools import partial

import numpy as np

from tvbo.learning.acquiring import Acquisition
from tvbo.learning.cost_outputs import CostOutputs
from tvbo.learning.estimate import Estimator, reported_events
from tvbo.learning.goal import Goal
from tvbo.learning.initial import first_runs
from tvbo.learning.search.descent import SLIGHT, penalty
from tvbo.learning.search.roughness import split_at_steps
from tvbo.learning.search.space import Pieces
from tvbo.learning.surrogates import Surrogates
from tvbo.learning.task import Learning, Request, Step, Task, finish_pending, requests
from tvbo.methods.auto.enrichment import enrich, is_trusted
from tvbo.methods.auto.influence import Influence
from tvbo.methods.auto.local_cost import LocalCost
from tvbo.methods.auto.polishing import Polished, least_gain, polish
from tvbo.methods.auto.rivals import WIDEST_STEP, allowance, most_promising, spread_of_designs
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result

_OPTIMISM = 1.5  # standard deviations by which the surrogate may be wrong in a rival's favour
_ROUGHLY_KNOWN = 0.3  # a relative half-width at which the best design is worth challenging
_MOST_RIVALS = 6  # in one challenge; a scan without optimism, which makes no runs, tries two
_MOST_UPSETS = 6  # designs that keep overtaking each other are as good as each other
_SCAN_GROWTH = 1.4  # until then, the box is scanned whenever the runs have grown by this factor
_MOVES = 4  # of the best design, between two runs
_SHORTEST_STEP = 0.01  # of a range
_RIVAL_STEP = 0.1  # of a range, between two runs; a win must lie within half of it
_SMALL_MOVE = 0.3  # in log pf: what is known at a design holds so far from it
_TRIES = 8  # of other entries of the catalogues, in a row and in vain
_SEARCH_RUNS, _SEARCH_RUNS_EACH = 30, 10  # spread over the box before giving up: and by variable
_SAFE = 0.01  # a probability at which a price on failure has a slope again
_POLISHING_EFFORT = 3  # times the usual samples
_STILL_KNOWN = 1.5  # tolerances: a polished design with a wider interval needs more runs
_MOST_POLISHES = 3  # that may end unsettled


class Optimization:
    def __init__(self, task: Task, goal: Goal, acquisition: Acquisition | None) -> None:
        self.task, self.design, self.acquisition = task, task.design, acquisition
        self.surrogates, self.estimator = Surrogates(task), Estimator(task, goal.events)
        self.outputs: CostOutputs | None = None
        space, self.stepwise = goal.space, list[str]()
        if not goal.outputs:
            space, self.stepwise = split_at_steps(space, goal.cost)
        self.goal, self.influence = goal.but(space=space), Influence(task, space)
        plain = [n for n, ends in zip(space.bounds, space.pieces, strict=True) if len(ends) == 1]
        self.stepwise += [name for name in self.influence.stepwise if name in plain]
        self.radius, self.evaluations = WIDEST_STEP, 0
        self.excluded: dict[Pieces, Polished] = {}  # entries that just miss a bound

    def run(self) -> Learning:
        task, polishes = self.task, 0
        while True:
            yield from self._learn()
            final = self._polish()
            self.design, local = final.local.design, final.local
            pieces, polishes = self.goal.space.pieces_of(self.design), polishes + 1
            # Polishing may have led away from where the runs were made.
            if self.goal.max_pf and local.widths.max() > _STILL_KNOWN * task.tolerance:
                yield from self._enrich(local)
            elif self._just_misses(final) and pieces not in self.excluded:
                self.excluded[pieces] = final
            elif final.is_settled or polishes >= _MOST_POLISHES:
                return self._verdict(final)

    def _learn(self) -> Generator[Step, None, None]:
        """Make runs until the best design is known well, and no other can beat it."""
        task, scanned_at, upsets = self.task, 0, 0.0
        challenges = 0  # survived by the present best: one when roughly known, one when trusted
        while True:
            local, settled = self._advance()
            is_astray = local.is_lost or local.miss(local.design) > 1
            trusted = settled and is_trusted(task, local.estimate, local.widths)
            trusted = trusted and local.cost_width <= least_gain(task)
            due = 2 if trusted else int(settled and local.widths.max() < _ROUGHLY_KNOWN)
            if challenges < due and upsets < _MOST_UPSETS:
                upset = yield from self._challenge(local, _OPTIMISM)
                # On the way to the feasible set, one upset after another is to be expected.
                challenges, upsets = 0 if upset else due, upsets + upset / (1 + 3 * is_astray)
            elif not due and len(task.observed) >= _SCAN_GROWTH * scanned_at:
                scanned_at = len(task.observed)
                yield from self._challenge(local, optimism=0.0)
            elif due and is_astray and (yield from self._spread_runs()):
                challenges, upsets = 0, 0.0
            elif not trusted:
                yield from self._enrich(local, explore=bool(due))
            elif not (yield from finish_pending(task, self._so_far)):
                return

    def _local_cost(self, estimator: Estimator, design: Design, effort: int = 1) -> LocalCost:
        if self.goal.outputs and not (
            self.outputs and self.outputs.runs == len(self.task.observed)
        ):
            self.outputs = CostOutputs(self.task, self.outputs)
            self.goal = self.goal.but(output_model=self.outputs)
        estimate = estimator(self.surrogates(), design, effort)
        if effort > 1:
            estimate = estimator.on_fine_grid(estimate)
        return LocalCost(self.goal, estimate, effort, self._tally, self.influence.reach)

    def _tally(self) -> None:
        self.evaluations += 1

    def _advance(self) -> tuple[LocalCost, bool]:
        """Descend while the steps are long. Tells whether the design is as good as the optimum."""
        local = self._with_best_pieces(self._local_cost(self.estimator, self.design))
        for moves_left in reversed(range(_MOVES)):
            here, scale = local.design, local.scale
            # Where nearly every sample fails, the samples are the inputs' own and serve anywhere.
            is_far = local.is_lost and local.miss(here) > 1
            self.design = there = local.descend(here, 1.0 if is_far else self.radius)
            before, gap = (
                local.merit(here, scale, 0, local.noise),
                least_gain(self.task, local.sure_miss(there)),
            )
            gain = before - local.merit(there, scale, 0, local.noise)
            uncertain = local.widths.cpu().numpy() > 0
            moved = np.abs(local.log_pf(there) - local.log_pf_here)[uncertain].max(initial=0)
            if gain < gap or (moved < _SMALL_MOVE and gain < 4 * gap):
                return local, True
            # There is no point in following a surrogate more closely than it is known.
            if not moves_left or (moved < local.widths.max() and not is_far):
                break
            trial = self._local_cost(self.estimator, there)
            longer = min(WIDEST_STEP, 1.5 * self.radius)
            # A long step may overshoot a bound, and still be the way to a better design.
            if trial.sure_miss(there) and not local.sure_miss(here):
                there = trial.descend(there, longer)
            if is_far or trial.merit(there, scale, 0, local.noise) < before + gap:
                local, self.radius = trial, longer
            else:
                self.radius = max(_SHORTEST_STEP, self.radius / 3)
        return local, False

    def _with_best_pieces(self, local: LocalCost) -> LocalCost:
        """Move to better entries of the catalogues, each confirmed by an estimate of its own."""
        space, refused = self.goal.space, set(self.excluded)
        # A merit that rests on the probabilities is noisy. Without that, any saving counts.
        is_exact = not space.steps(local.design) and not self.goal.prices(local.design).any()
        for _ in range(_TRIES * space.has_pieces):
            design, own = local.search(WIDEST_STEP, _TRIES, refused), space.pieces_of(local.design)
            if space.pieces_of(design) in (own, *refused):
                break
            trial = self._local_cost(self.estimator, design)
            old, new = (
                each.merit(each.descend(each.design, WIDEST_STEP), local.scale, 0, local.noise)
                for each in (local, trial)
            )
            if own in self.excluded or new < old - (0 if is_exact else least_gain(self.task) / 4):
                local, design = trial, local.design
            refused.add(space.pieces_of(design))
        return local

    def _enrich(
        self, local: LocalCost, best: LocalCost | None = None, explore: bool = False
    ) -> Generator[Step, None, None]:
        task, shown, outputs = self.task, best or local, self.outputs
        progress = shown.estimate.progress() | {"cost": shown.total(shown.design)}
        worst = max(float(local.widths.max()) / task.tolerance, 1)
        if outputs is None or local.cost_width / least_gain(task) <= worst:
            estimate, widths = local.estimate, local.widths
            yield from enrich(
                task, estimate, widths, self._so_far, progress, self.acquisition, explore
            )
            return

        def for_the_cost(count: int) -> list[Request]:
            points = outputs.least_known(local.design)
            return requests(points[task.observed.worth_running(points)][:count], purpose="cost")

        yield Step(for_the_cost, self._so_far, progress)

    def _spread_runs(self) -> Generator[Step, None, bool]:
        """Before giving up, look all over the box, since a flat margin gives the surrogate no
        reason for doubt. Tells whether any of those runs were still to be made."""
        observed = self.task.observed
        missing = _SEARCH_RUNS + _SEARCH_RUNS_EACH * len(self.design) - observed.count("start")
        if missing > 0:
            for step in first_runs(self.task, len(observed) + len(observed.pending) + missing):
                yield replace(step, conclude=self._so_far)
        return self.task.observed.count("start") > observed.count("start")

    def _challenge(self, best: LocalCost, optimism: float) -> Generator[Step, None, bool]:
        """Look for a better design anywhere. Tells whether one has taken the lead."""
        task, scale, visited, miss = self.task, best.scale, [best], best.sure_miss(best.design)
        to_win, to_stay = (
            best.merit(best.design, scale, shift, best.noise) - least_gain(task, miss)
            for shift in (0.0, optimism)
        )
        if miss:  # then a rival is worth runs if it may halve the miss
            to_stay = min(to_win, best.total(best.design) / scale + penalty(miss / 2))
        designs = spread_of_designs(task, best) + self._safe_designs(best)
        for _ in range(_MOST_RIVALS if optimism else 2):
            design = most_promising(visited, designs, self.excluded, to_stay, optimism)
            if design is None:
                break
            estimator, forgiven = (
                Estimator(task, self.goal.events),
                allowance(best, design) + SLIGHT,
            )
            while True:
                local = self._local_cost(estimator, design)
                if local.merit(local.descend(design, _RIVAL_STEP / 2), scale, 0, forgiven) < to_win:
                    self.design, self.estimator = design, estimator
                    return True
                if not optimism or self._is_known(local, best):
                    break
                design = local.descend(design, _RIVAL_STEP, optimism)
                if local.merit(design, scale, optimism, forgiven) >= to_stay:
                    break
                yield from self._enrich(local, best)
            visited.append(local)
        return False

    def _is_known(self, rival: LocalCost, best: LocalCost) -> bool:
        """Whether more runs could not change a rival's standing. Where both it and the best nearly
        always fail, a narrow interval says nothing about which comes nearer."""
        tight = rival.widths.max() <= 2 * self.task.surrogate_tolerance
        is_open = rival.is_lost and best.sure_miss(best.design)
        return bool(tight and rival.cost_width <= 2 * least_gain(self.task) and not is_open)

    def _safe_designs(self, best: LocalCost) -> list[Design]:
        """Certain failure has a flat price. A bound in its place shows the way to safety."""
        if not (best.is_lost and self.goal.prices(best.design).any()):
            return []
        goal = self.goal.but(max_pf=dict.fromkeys(self.goal.events, _SAFE) | self.goal.max_pf)
        bounded = LocalCost(goal, best.estimate, 1, self._tally, self.influence.reach)
        return [bounded.search(1.0, _TRIES, self.excluded)]

    def _polish(self) -> Polished:
        events = list(dict.fromkeys([*self.goal.events, *reported_events(self.task)]))
        estimator = Estimator(self.task, events)
        estimator.sampler = copy.copy(self.estimator.sampler)
        if events != self.goal.events or estimator.sampler.is_cold:
            estimator(self.surrogates(), self.design)  # adapts the sampler
        local_cost = partial(self._local_cost, estimator, effort=_POLISHING_EFFORT)
        return polish(self.task, self.design, local_cost)

    def _just_misses(self, final: Polished) -> bool:
        """Whether these entries were preferred only for the benefit of the doubt."""
        local = final.local
        if not self.goal.space.has_pieces or final.ratio <= 1:
            return False
        return SLIGHT < local.miss(local.descend(local.design, _RIVAL_STEP)) < 3 * local.noise

    def _so_far(self) -> Result:
        return replace(self._polish().result(), cost_evaluations=self.evaluations)

    def _verdict(self, final: Polished) -> Result:
        if final.ratio > 1:
            final = min([final, *self.excluded.values()], key=lambda polished: polished.ratio)
        fault = final.fault(self.task)
        if self.stepwise:
            names = " and ".join(map(repr, dict.fromkeys(self.stepwise)))
            fault = f"a descent cannot follow the steps that {names} causes; use a tvbo.Catalogue"
        return replace(
            final.result(),
            cost_evaluations=self.evaluations,
            converged=fault is None,
            reason=fault or "no other design can be cheaper by more than the tolerance allows",
        )
