"""The default method for a design.

The `Incumbent` descends on the surrogate, which is enriched where it stands. It meets a `Challenge`
from other designs when it is roughly known, and again when it is trusted. The winner is polished,
and must be known well where it ends up.

upset   a challenge that another design wins
"""

import copy
from collections.abc import Generator
from dataclasses import replace
from enum import IntEnum
from functools import partial

from tvbo.learning.acquiring import Acquisition
from tvbo.learning.estimate import Estimator, reported_events
from tvbo.learning.goal import Goal
from tvbo.learning.initial import first_runs
from tvbo.learning.search.descent import SLIGHT
from tvbo.learning.search.space import Pieces
from tvbo.learning.task import Learning, Request, Step, Task, finish_pending, requests
from tvbo.methods.auto.challenge import Challenge
from tvbo.methods.auto.cost_estimator import CostEstimator
from tvbo.methods.auto.enrichment import enrich, is_trusted
from tvbo.methods.auto.incumbent import Incumbent
from tvbo.methods.auto.local_cost import LocalCost
from tvbo.methods.auto.polishing import Polished, least_gain, polish
from tvbo.results.result import Result

_OPTIMISM = 1.5  # standard deviations by which the surrogate may be wrong in a rival's favour
_ROUGHLY_KNOWN = 0.3  # a relative half-width at which the best design is worth challenging
_MOST_UPSETS = 6  # designs that keep overtaking each other are as good as each other
_UPSET_ASTRAY = 0.25  # the weight of an upset far from the feasible set, where they are expected
_SCAN_GROWTH = 1.4  # before any challenge, the box is scanned whenever the runs have grown so much
# Runs that are spread over the box before giving up, and more for each variable.
_SEARCH_RUNS, _SEARCH_RUNS_EACH = 30, 10
_STILL_KNOWN = 1.5  # tolerances: a polished design with a wider interval needs more runs
_MOST_POLISHES = 3  # that may end unsettled
# Entries of catalogues just miss a bound if a descent over this share of the ranges leaves a miss
# below this multiple of the estimate's noise.
_NEARBY, _JUST = 0.1, 3.0


class Knowledge(IntEnum):
    """How well the best design is known."""

    VAGUE = 0
    ROUGH = 1
    TRUSTED = 2


class Optimization:
    def __init__(self, task: Task, goal: Goal, acquisition: Acquisition | None) -> None:
        self._task, self._acquisition, self.costs = task, acquisition, CostEstimator(task, goal)
        self._incumbent = Incumbent(self.costs, task.design, Estimator(task, goal.events))
        self._excluded: dict[Pieces, Polished] = {}  # entries of catalogues that just miss a bound

    def run(self) -> Learning:
        polishes = 0
        while True:
            yield from self._learn()
            final, polishes = self._polish(), polishes + 1
            local, goal = final.local, final.local.goal
            self._incumbent.design, pieces = local.design, goal.space.pieces_of(local.design)
            # Any further search must not undo what polishing has found on the curve.
            self.costs.discounts_on_curve = True
            # Polishing may have led away from where the runs were made.
            if goal.max_pf and local.widths.max() > _STILL_KNOWN * self._task.tolerance:
                yield from self._enrich(local)
            elif _just_misses(final) and pieces not in self._excluded:
                self._excluded[pieces] = final
            elif final.is_settled or polishes >= _MOST_POLISHES:
                return self._verdict(final)

    def _learn(self) -> Generator[Step, None, None]:
        """Make runs until the best design is trusted, and no other can beat it."""
        task, scanned_at, upsets = self._task, 0, 0.0
        defended = Knowledge.VAGUE  # how well the incumbent was known at its last challenge
        while True:
            local, is_settled = self._incumbent.advance(self._excluded)
            known = self._knowledge(local) if is_settled else Knowledge.VAGUE
            is_vague = known is Knowledge.VAGUE
            is_astray = local.is_lost or local.misses_by_far
            if known > defended and upsets < _MOST_UPSETS:
                defended, observed = known, task.observed
                if (yield from self._challenge(local, _OPTIMISM)):
                    defended = Knowledge.VAGUE
                    upsets += _UPSET_ASTRAY if is_astray else 1
                    continue
                if task.observed is not observed:  # the rivals' runs call for a new estimate
                    continue
            if is_vague and len(task.observed) >= _SCAN_GROWTH * scanned_at:
                scanned_at = len(task.observed)
                yield from self._challenge(local, optimism=0.0)
            elif is_astray and not is_vague and (yield from self._spread_runs()):
                defended, upsets = Knowledge.VAGUE, 0.0
            elif known is not Knowledge.TRUSTED:
                yield from self._enrich(local, explore=not is_vague)
            elif not (yield from finish_pending(task, self._so_far)):
                return

    def _knowledge(self, local: LocalCost) -> Knowledge:
        task = self._task
        if is_trusted(task, local.estimate, local.widths) and local.cost_width <= least_gain(task):
            return Knowledge.TRUSTED
        return Knowledge.ROUGH if local.widths.max() < _ROUGHLY_KNOWN else Knowledge.VAGUE

    def _challenge(self, best: LocalCost, optimism: float) -> Generator[Step, None, bool]:
        """Tells whether another design has become the incumbent."""
        challenge = Challenge(self.costs, best, optimism, self._excluded)
        winner = yield from challenge.run(partial(self._enrich, best=best))
        if winner is not None:
            self._incumbent.design, self._incumbent.estimator = winner
        return winner is not None

    def _enrich(
        self, local: LocalCost, best: LocalCost | None = None, explore: bool = False
    ) -> Generator[Step, None, None]:
        """Make runs for the probabilities at a design, or for its cost if that is known less well.

        The progress that is shown is that of the `best` design, where `local` is a rival's.
        """
        task, best, outputs = self._task, best or local, self.costs.outputs
        progress = best.estimate.progress() | {"cost": best.total(best.design)}
        widest = max(float(local.widths.max()) / task.tolerance, 1)
        if outputs is None or local.cost_width / least_gain(task) <= widest:
            estimate, widths = local.estimate, local.widths
            yield from enrich(
                task, estimate, widths, self._so_far, progress, self._acquisition, explore
            )
            return

        def for_the_cost(count: int) -> list[Request]:
            points = outputs.least_known(local.design)
            return requests(points[task.observed.worth_running(points)][:count], purpose="cost")

        yield Step(for_the_cost, self._so_far, progress)

    def _spread_runs(self) -> Generator[Step, None, bool]:
        """Before giving up, look all over the box, since a flat margin gives the surrogate no
        reason for doubt. Tells whether any of those runs were still to be made."""
        task, before = self._task, self._task.observed.count("start")
        missing = _SEARCH_RUNS + _SEARCH_RUNS_EACH * len(task.design) - before
        if missing > 0:
            for step in first_runs(task, len(task.observed) + len(task.observed.pending) + missing):
                yield replace(step, conclude=self._so_far)
        return task.observed.count("start") > before

    def _polish(self) -> Polished:
        task, incumbent, goal = self._task, self._incumbent, self.costs.goal
        estimator = Estimator(task, list(dict.fromkeys([*goal.events, *reported_events(task)])))
        estimator.sampler = copy.copy(incumbent.estimator.sampler)
        if estimator.events != goal.events or estimator.sampler.is_cold:
            estimator(self.costs.surrogates(), incumbent.design)  # adapts the sampler
        return polish(task, incumbent.design, partial(self.costs.precise, estimator))

    def _so_far(self) -> Result:
        return replace(self._polish().result(), cost_evaluations=self.costs.evaluations)

    def _verdict(self, final: Polished) -> Result:
        if final.ratio > 1:
            final = min([final, *self._excluded.values()], key=lambda polished: polished.ratio)
        fault = self.costs.fault or final.fault(self._task)
        return replace(
            final.result(),
            cost_evaluations=self.costs.evaluations,
            converged=fault is None,
            reason=fault or "no other design can be cheaper by more than the tolerance allows",
        )


def _just_misses(final: Polished) -> bool:
    """Whether its entries of the catalogues were preferred only for the benefit of the doubt."""
    local = final.local
    if not local.goal.space.has_pieces or final.ratio <= 1:
        return False
    return SLIGHT < local.miss(local.descend(local.design, _NEARBY)) < _JUST * local.noise
