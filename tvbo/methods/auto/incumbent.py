"""The best design so far, and its descent in a trust region."""

from collections.abc import Collection

import numpy as np

from tvbo.learning.estimate import Estimator
from tvbo.learning.search.space import Pieces
from tvbo.methods.auto.cost_estimator import CostEstimator
from tvbo.methods.auto.local_cost import LocalCost
from tvbo.methods.auto.polishing import least_gain
from tvbo.problem.inputs.joint import Design

WIDEST_STEP = 0.25  # of a variable's range: further off, the samples miss the failures
TRIES = 8  # of other entries of the catalogues, in a row and in vain
_SHORTEST_STEP = 0.01  # of a range
_GROWTH, _SHRINKAGE = 1.5, 3.0  # of the trust region, after a step that held and one that did not
_MOVES = 4  # between two runs
_SMALL_MOVE = 0.3  # in log pf: what is known at a design holds so far from it
_SMALL_GAIN = 4.0  # times the least gain: after a small move, polishing can collect so much
_OTHER_ENTRIES = 0.25  # likewise, what a move to other entries must gain: polishing makes none


class Incumbent:
    """Attributes: the `design`, and the `estimator` whose sampler is adapted to it."""

    def __init__(self, costs: CostEstimator, design: Design, estimator: Estimator) -> None:
        self._costs, self._task, self._radius = costs, costs.task, WIDEST_STEP
        self.design, self.estimator = design, estimator

    def advance(self, excluded: Collection[Pieces]) -> tuple[LocalCost, bool]:
        """Descend while the steps are long. Gives the cost around the last design that was
        estimated, and whether that is as good as the optimum."""
        local = self._with_best_pieces(self._costs(self.estimator, self.design), excluded)
        for moves_left in reversed(range(_MOVES)):
            # Where nearly every sample fails, the samples are the inputs' own and serve anywhere.
            is_far = local.is_lost and local.misses_by_far
            self.design = there = local.descend(local.design, 1.0 if is_far else self._radius)
            gain = _merit(local, local.design, local) - _merit(local, there, local)
            gap, moved = least_gain(self._task, local.sure_miss(there)), _distance(local, there)
            if gain < gap * (_SMALL_GAIN if moved < _SMALL_MOVE else 1):
                return local, True
            # There is no point in following a surrogate more closely than it is known.
            if not moves_left or (moved < local.widths.max() and not is_far):
                break
            trial = self._costs(self.estimator, there)
            if is_far or self._step_holds(local, trial, gap):
                local, self._radius = trial, self._wider_radius
            else:
                self._radius = max(_SHORTEST_STEP, self._radius / _SHRINKAGE)
        return local, False

    @property
    def _wider_radius(self) -> float:
        return min(WIDEST_STEP, _GROWTH * self._radius)

    def _step_holds(self, start: LocalCost, end: LocalCost, gap: float) -> bool:
        """Whether a step is no loss, when it is judged by a fresh estimate at its end."""
        design = end.design
        # A long step may overshoot a bound, and still be the way to a better design.
        if end.sure_miss(design) and not start.sure_miss(start.design):
            design = end.descend(design, self._wider_radius)
        return _merit(end, design, start) < _merit(start, start.design, start) + gap

    def _with_best_pieces(self, local: LocalCost, excluded: Collection[Pieces]) -> LocalCost:
        """Move to better entries of the catalogues, each confirmed by an estimate of its own."""
        goal, refused = local.goal, set(excluded)
        space = goal.space
        # A merit that rests on the probabilities is noisy. Without that, any saving counts.
        is_exact = not space.steps(local.design) and not goal.prices(local.design).any()
        gap = 0 if is_exact else _OTHER_ENTRIES * least_gain(self._task)
        for _ in range(TRIES if space.has_pieces else 0):
            design, own = local.search(WIDEST_STEP, TRIES, refused), space.pieces_of(local.design)
            if space.pieces_of(design) in (own, *refused):
                break
            trial = self._costs(self.estimator, design)
            old, new = (_merit(x, x.descend(x.design, WIDEST_STEP), local) for x in (local, trial))
            local, loser = (trial, local) if own in excluded or new < old - gap else (local, trial)
            refused.add(space.pieces_of(loser.design))
        return local


def _merit(local: LocalCost, design: Design, standard: LocalCost) -> float:
    """On the scale of the `standard`, and with a miss within its noise forgiven."""
    return local.merit(design, standard.scale, allowance=standard.noise)


def _distance(local: LocalCost, design: Design) -> float:
    """The largest change from the estimated design in a log probability that matters."""
    matters = local.widths.cpu().numpy() > 0
    return float(np.abs(local.log_pf(design) - local.log_pf_here)[matters].max(initial=0))
