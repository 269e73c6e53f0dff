"""The total cost and the bounds around one design, as the curve over the life gives them.

quantity   a probability that is bounded: that of the whole life, or the hazard in a stretch of it
ratio      a quantity over its bound
"""

from collections.abc import Collection
from dataclasses import replace

import numpy as np
from scipy import special

from tvbo.learning.conclusion import assess
from tvbo.learning.costing import ACTIVE, with_costs
from tvbo.learning.discounting import CURVE_STEP, discount_on
from tvbo.learning.estimate import FLOOR, Estimator
from tvbo.learning.goal import Goal
from tvbo.learning.search.descent import Objective
from tvbo.learning.search.pieces import best_pieces
from tvbo.learning.search.roughness import descend_past_kinks
from tvbo.learning.search.space import Pieces, Steps
from tvbo.methods.auto.cost_estimator import CostEstimator
from tvbo.methods.auto.incumbent import WIDEST_STEP
from tvbo.methods.auto.local_cost import DRAWN_AS_MET, LocalCost
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result

# The aim is so many tolerances under a bound, since the next curve will differ; at most this share.
_SHORT, _MOST_SHORT = 0.6, 0.25
_STRETCHES = 32  # each with a bound on its worst period: more would only slow the descent
_LARGEST_OFFSET = 0.5  # in β: a sample that is further from the precise curve has missed a part
_REMOTE = 1e-30  # a probability that is as good as none
_TRIES = 4  # of other entries of the catalogues, in a row and in vain
_PRECISION = 1e-4  # of a descent, as a share of the scale


class CurveCost:
    """Every design is judged on one sample.

    Attributes:
        curve: The system's at this design.
        plain_pf: The probability there without the evidence.
        stall: Why the last descent may have ended short of an optimum, if it may.
    """

    def __init__(
        self, costs: CostEstimator, goal: Goal, design: Design, precise: Result | None = None
    ) -> None:
        """The sample's curve is corrected to match a `precise` one at this design, if any."""
        self.goal, self.design, self.stall = goal, design, ""
        self._task, self._tally = costs.task, costs.tally
        limits = {"pf": goal.max_pf.get(None), "hazard": self._task.max_hazard}
        self._limits = {name: limit for name, limit in limits.items() if limit}
        modes = [event for event in goal.events if event is not None]
        estimator = Estimator(self._task, [*modes, None])
        estimator(costs.surrogates(), design)  # adapts the sampler
        self._modes = (
            _Modes(costs.precise(estimator, design, goal.but(events=modes))) if modes else None
        )
        estimate = (
            self._modes.local.estimate if self._modes else estimator(costs.surrogates(), design)
        )
        self._response, self.plain_pf = estimate.life.response(), float(estimate.pf[-1])
        rough = self._response(design)
        self.curve = precise or rough
        self._anchor(rough)
        failure = self._price(design) * self._loss(self.curve)
        self.scale = goal.scale(design, failure)
        self._objective = Objective(goal.space, self._values, self._slopes, _PRECISION)

    @property
    def ratios(self) -> dict[str, float]:
        """The largest for each of `"pf"` and `"hazard"` that is bounded."""
        return {name: max(self._bounded(self.curve, name)) / p for name, p in self._limits.items()}

    def best(self, excluded: Collection[Pieces] = ()) -> Design:
        """The best design nearby, in any entries of the catalogues but those `excluded`."""
        return best_pieces(self._objective, self.design, self.descend, _TRIES, 0.0, excluded)

    def descend(self, start: Design) -> Design:
        design, self.stall = descend_past_kinks(self._objective, self._own_cost, start, WIDEST_STEP)
        return design

    def miss(self, design: Design) -> float:
        return self._objective.miss(design)

    def saving(self, design: Design) -> float:
        """Against this design, as a share of the scale."""
        return self._objective.cost(self.design) - self._objective.cost(design)

    def result(self) -> Result:
        goal, curve, design = self.goal, self.curve, self.design
        system = goal.events.index(None)
        charged, probabilities = np.zeros(0), np.zeros((3, 0))
        if self._modes is not None:
            charged, probabilities = self._modes.local.charges(design), self._modes.probabilities
            curve = replace(curve, pf_by_mode=curve.pf_by_mode | self._modes.pf)
        charged = np.insert(charged, system, self._price(design) * discount_on(curve, goal))
        probabilities = np.insert(probabilities, system, [curve.pf, *curve.interval], axis=1)
        result = with_costs(curve, goal, design, charged, probabilities, self._landscape)
        holds = self.ratios.get("hazard", 0) > ACTIVE
        hazard = [f"hazard <= {self._task.max_hazard:g}"] if holds else []
        return replace(result, active=result.active + hazard)

    def _bounded(self, curve: Result, name: str) -> list[float]:
        """The quantities that the limit of this name applies to."""
        if name == "pf":
            return [curve.pf]
        hazards = curve.hazard(self.goal.period)
        return [part.max() for part in np.array_split(hazards, min(len(hazards), _STRETCHES))]

    def _quantities(self, curve: Result) -> tuple[np.ndarray, np.ndarray]:
        """Each one, and its bound."""
        pairs = [(x, p) for name, p in self._limits.items() for x in self._bounded(curve, name)]
        quantities, bounds = np.array(pairs).reshape(-1, 2).T
        return quantities, bounds

    def _anchor(self, rough: Result) -> None:
        """Find the β that each of the sample's quantities must reach, and scale its loss."""
        (found, bounds), sampled = self._quantities(self.curve), self._quantities(rough)[0]
        is_resolved = (found > FLOOR) & (sampled > FLOOR)
        offsets = (_beta(sampled) - _beta(found)).clip(-_LARGEST_OFFSET, _LARGEST_OFFSET)
        # A bound that is met within the curve's noise counts as met exactly.
        short = min(_SHORT * self._task.tolerance, _MOST_SHORT)
        is_tight = (found <= bounds) & (found > (1 - 2 * short) * bounds)
        aims = np.where(is_tight, found, (1 - short) * bounds)
        self._needed = _beta(aims) + offsets * is_resolved
        losses = self._loss(self.curve), self._loss(rough)
        self._loss_factor = losses[0] / losses[1] if min(losses) > FLOOR else 1.0

    def _loss(self, curve: Result) -> float:
        """The expected present value of the system's failure, per unit of its cost."""
        return curve.pf * discount_on(curve, self.goal)

    def _price(self, design: Design) -> float:
        return float(self.goal.prices(design)[self.goal.events.index(None)])

    def _own_cost(self, design: Design) -> float:
        return self.goal.cost(design) / self.scale

    def _values(self, design: Design) -> np.ndarray:
        """As `Objective.evaluate`."""
        self._tally()
        curve = self._response(design)
        failure = self._price(design) * self._loss(curve) * self._loss_factor
        excess = self._needed - _beta(self._quantities(curve)[0])
        if self._modes is not None:
            local = self._modes.local
            failure += local.total(design) - self.goal.cost(design)
            excess = np.r_[excess, local.excess(design)[local.goal.targets < 1]]
        return np.r_[self._own_cost(design), failure / self.scale, excess]

    def _slopes(self, design: Design, steps: Steps) -> np.ndarray:
        space = self.goal.space
        slopes = space.slopes(self._objective.values, design, space.steps(design, CURVE_STEP))
        slopes[0] = space.slopes(self._own_cost, design, steps)[0]
        return slopes

    def _landscape(self, design: Design) -> tuple[float, bool]:
        is_allowed = self.miss(design) < DRAWN_AS_MET and self.goal.space.allows(design)
        return self._objective.cost(design) * self.scale, is_allowed


class _Modes:
    """Those with a bound or a price of their own. They have no curve, so `local` judges them.

    Attributes:
        probabilities: Rows for their estimates, lower ends and upper ends.
        pf: The first of those, by name.
    """

    def __init__(self, local: LocalCost) -> None:
        self.local, modes = local, list(map(str, local.goal.events))
        found = assess(local.estimate, local.estimate.fitted.task.sampling_tolerance)
        local.anchor(found.pf)
        rows = found.pf, found.lower, found.upper
        self.probabilities = np.array([row[: len(modes)].tolist() for row in rows])
        self.pf = dict(zip(modes, self.probabilities[0].tolist(), strict=True))


def _beta(probabilities: np.ndarray) -> np.ndarray:
    return -special.ndtri(probabilities.clip(_REMOTE, 1 - 1e-15))
