"""A challenge to the best design: any other that could be cheaper, were the surrogate wrong in its
favour, gets runs until it wins or is ruled out."""

from collections.abc import Callable, Collection, Generator

from tvbo.learning.estimate import Estimator
from tvbo.learning.search.descent import SLIGHT, penalty
from tvbo.learning.search.space import Pieces
from tvbo.learning.task import Step
from tvbo.methods.auto.cost_estimator import CostEstimator
from tvbo.methods.auto.incumbent import TRIES
from tvbo.methods.auto.local_cost import LocalCost
from tvbo.methods.auto.polishing import least_gain
from tvbo.methods.auto.rivals import allowance, most_promising, spread_of_designs
from tvbo.problem.inputs.joint import Design

_MOST_RIVALS, _MOST_IN_A_SCAN = 6, 2
_RIVAL_STEP = 0.1  # of a range, between two runs; a win must lie within half of it
_SAFE = 0.01  # a probability at which a price on failure has a slope again
_KNOWN = 2.0  # times the usual widths: runs at a rival that is known so well would change nothing

Winner = tuple[Design, Estimator]


class Challenge:
    """Without `optimism` it is a scan of the surrogate as it stands, which makes no runs."""

    def __init__(
        self, costs: CostEstimator, best: LocalCost, optimism: float, excluded: Collection[Pieces]
    ) -> None:
        self._costs, self._task, self._best = costs, costs.task, best
        self._optimism, self._excluded, self._visited = optimism, excluded, [best]
        design, scale, miss = best.design, best.scale, best.sure_miss(best.design)
        gap = least_gain(self._task, miss)
        # The merit with which a rival wins, and the optimistic one with which it is worth runs.
        self._to_win = best.merit(design, scale, 0.0, best.noise) - gap
        self._to_stay = best.merit(design, scale, optimism, best.noise) - gap
        if miss:  # then it is worth runs if it may halve the miss
            self._to_stay = min(self._to_win, best.total(design) / scale + penalty(miss / 2))

    def run(
        self, enrich: Callable[[LocalCost], Generator[Step, None, None]]
    ) -> Generator[Step, None, Winner | None]:
        """`enrich` makes runs at a rival."""
        designs = spread_of_designs(self._task, self._best) + self._safe_designs()
        for _ in range(_MOST_RIVALS if self._optimism else _MOST_IN_A_SCAN):
            rival = most_promising(
                self._visited, designs, self._excluded, self._to_stay, self._optimism
            )
            if rival is None:
                break
            if winner := (yield from self._follow(rival, enrich)):
                return winner
        return None

    def _follow(
        self, design: Design, enrich: Callable[[LocalCost], Generator[Step, None, None]]
    ) -> Generator[Step, None, Winner | None]:
        """Descend from a rival, with runs after each step, until it wins or is ruled out."""
        estimator, scale = Estimator(self._task, self._best.goal.events), self._best.scale
        forgiven = allowance(self._best, design) + SLIGHT
        while True:
            local = self._costs(estimator, design)
            nearby = local.descend(design, _RIVAL_STEP / 2)
            if local.merit(nearby, scale, 0.0, forgiven) < self._to_win:
                return design, estimator
            if not self._optimism or self._is_known(local):
                break
            design = local.descend(design, _RIVAL_STEP, self._optimism)
            if local.merit(design, scale, self._optimism, forgiven) >= self._to_stay:
                break
            yield from enrich(local)
        self._visited.append(local)
        return None

    def _is_known(self, rival: LocalCost) -> bool:
        """Whether more runs could not change a rival's standing."""
        task, best = self._task, self._best
        # Where both nearly always fail, a narrow interval says nothing about which comes nearer.
        if rival.is_lost and best.sure_miss(best.design):
            return False
        is_tight = rival.widths.max() <= _KNOWN * task.surrogate_tolerance
        return bool(is_tight and rival.cost_width <= _KNOWN * least_gain(task))

    def _safe_designs(self) -> list[Design]:
        """Certain failure has a flat price. A bound in its place shows the way to safety."""
        best, goal = self._best, self._best.goal
        if not (best.is_lost and goal.prices(best.design).any()):
            return []
        bounded = goal.but(max_pf=dict.fromkeys(goal.events, _SAFE) | goal.max_pf)
        return [self._costs.under(bounded, best).search(1.0, TRIES, self._excluded)]
