"""What a design is judged by: its costs, its constraints, and the bounds on its probabilities."""

import copy
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tvbo.estimators.integrand import Event
from tvbo.learning.search.pieces import any_allowed, nearest_allowed
from tvbo.learning.search.space import DesignSpace, amount
from tvbo.problem import Problem, SpectralProblem, checks
from tvbo.problem.design import Constraints
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import TINY

# The least scale of a cost, as a share of its range: if it can change sign, and if it cannot.
_NEAR_ZERO, _FAR_SMALLER = 0.02, 0.02**3
_ROUNDING = 1e-9  # of a constant cost: on a smaller scale, a penalty added to it would be lost
_MOST_PERIODS = 10_000_000  # of a cumulative charge, which sums over them at every design

# A design → each output that the cost names, with the standard deviation of its error.
OutputModel = Callable[[Design], Mapping[str, tuple[float, float]]]


class Goal:
    """Attributes:
    space: The allowed designs.
    outputs: The simulator's outputs that the cost names. It then needs an `output_model`.
    events: Those that are priced or bounded.
    price_factor: Multiplies every price.
    """

    price_factor = 1.0

    def __init__(
        self,
        problem: Problem | SpectralProblem,
        cost: Callable[..., float],
        failure_cost: Any,
        discount_rate: float,
        period: float,
        charge: str,
        max_pf: Any,
        constraints: Constraints | None = None,
    ) -> None:
        if not problem.design:
            raise ValueError("The problem has no design variables. Give it design={name: bounds}.")
        if failure_cost is None and max_pf is None:
            raise ValueError("Failure is neither priced nor bounded. Pass failure_cost or max_pf.")
        self.bounds = problem.joint_inputs.bounds
        self.discount_rate = checks.finite(discount_rate, "discount_rate")
        self.period = checks.positive(period, "period")
        self.charge = checks.one_of(charge, ("first-failure", "cumulative"), "charge")
        if self.discount_rate <= -1:
            raise ValueError(f"discount_rate must be above -1, not {discount_rate}.")
        if isinstance(problem, SpectralProblem):
            if not isinstance(failure_cost, Mapping | None) or discount_rate:
                raise ValueError(
                    "A SpectralProblem takes failure_cost as a dict by constraint, "
                    "and no discount_rate."
                )
            if not isinstance(max_pf, Mapping | None):
                max_pf = dict.fromkeys(problem.constraints, max_pf)
        elif charge == "cumulative" and problem.time is not None:
            periods = np.ptp(problem.time) / self.period
            if periods > _MOST_PERIODS:
                raise ValueError(
                    f'charge="cumulative" would sum over {periods:.3g} periods. Pass period=, '
                    "such as the length of a year in the unit of time."
                )
        self.space = DesignSpace(self.bounds, problem.joint_inputs.catalogues, constraints)
        self._fallback = any_allowed(self.space, problem.joint_inputs.middle)
        self.outputs = _outputs_named(cost, problem)
        self.output_model: OutputModel | None = None
        self._cost = checks.ByName(cost, [*self.bounds, *self.outputs], "cost")
        self._prices = {
            event: checks.ByName(price, self.bounds, "failure_cost") if callable(price) else price
            for event, price in _by_event(failure_cost).items()
        }
        self.max_pf = {e: checks.positive(p, "max_pf") for e, p in _by_event(max_pf).items()}
        if any(target >= 1 for target in self.max_pf.values()):
            raise ValueError(f"max_pf is a probability, so it must be below 1: {max_pf!r}.")
        self.events: list[Event] = list(dict.fromkeys([*self._prices, *self.max_pf]))
        if not self.events:
            raise ValueError("failure_cost and max_pf are empty. Name at least one mode.")
        if isinstance(problem, SpectralProblem):
            self.check_modes(list(problem.constraints))
        elif both := [name for name in self.outputs if name in self.events]:
            raise ValueError(
                f"cost names the output {both[0]!r}, so that cannot be a failure mode."
            )
        self._designs = [*problem.joint_inputs.corners(), *self.space.samples()]
        self._costs = [0.0 if self.outputs else self.cost(design) for design in self._designs]
        self._sampled_prices = [self.prices(design) for design in self._designs]

    def but(self, **changes: Any) -> "Goal":
        """A copy with other values of these attributes."""
        other = copy.copy(self)
        vars(other).update(changes)
        if "output_model" in changes:
            other._costs = list(map(other.cost, self._designs))  # noqa: SLF001
        return other

    def check_is_plain(self, method: str) -> None:
        """Refuse what the papers' methods have no provision for."""
        if self.outputs or not self.space.is_box:
            raise ValueError(
                f'The method "{method}" takes no constraints and no Catalogue, and its cost may '
                f'name only design variables: {", ".join(map(repr, self.bounds))}. Use "auto".'
            )

    def modes_among(self, outputs: Sequence[str]) -> list[str]:
        """The outputs that the cost does not name. Raises if it names one that is missing."""
        for name in self.outputs:
            if name not in outputs:
                raise ValueError(
                    f"cost has the argument {name!r}, which is neither a design variable nor an "
                    f"output of the model. {checks.suggest(name, [*self.bounds, *outputs])}"
                )
        return [name for name in outputs if name not in self.outputs]

    def check_modes(self, modes: Sequence[str]) -> None:
        if not modes:
            raise ValueError("cost names every output of the model, so none is left as a margin.")
        for what, events in (("failure_cost", self._prices), ("max_pf", self.max_pf)):
            for event in events:
                if event is not None:
                    checks.one_of(event, modes, f"mode in {what},")

    def design(self, unit: np.ndarray) -> dict[str, float]:
        """The design at a point of the unit cube. It may break constraints."""
        return self.space.design(unit)

    def unit(self, design: Design) -> np.ndarray:
        return self.space.unit(design)

    def allowed(self, design: Design) -> dict[str, float]:
        """A design that meets the constraints: this one, or else one as near as can be found."""
        nearest = nearest_allowed(self.space, design)
        return dict(nearest if self.space.allows(nearest) else self._fallback)

    def cost(self, design: Design, optimism: float = 0.0) -> float:
        """The design's own cost, less so many standard deviations of its error."""
        if self.output_model is None:
            return amount(self._cost(design), "cost", design)
        outputs = self.output_model(design)
        means = {**design, **{name: mean for name, (mean, _) in outputs.items()}}
        cost = amount(self._cost(means), "cost", means)
        if optimism:
            shifted = ({**means, name: mean + std} for name, (mean, std) in outputs.items())
            errors = [amount(self._cost(values), "cost", values) - cost for values in shifted]
            cost -= optimism * float(np.linalg.norm(errors))
        return cost

    def cost_error(self, design: Design) -> float:
        """A standard deviation, which is zero unless the cost names outputs."""
        return self.cost(design) - self.cost(design, optimism=1.0)

    @property
    def cost_range(self) -> float:
        return float(np.ptp(self._costs))

    def scale(self, design: Design, failure: float) -> float:
        """What a change in cost is measured against, at a design with this cost of failure.

        It is the total, unless that is mostly a constant, or happens to be near zero.
        """
        cost = self.cost(design)
        least = self.cost_range * (_NEAR_ZERO if min(self._costs) < 0 else _FAR_SMALLER)
        least = max(least, _ROUNDING * abs(cost), TINY)
        return max(min(abs(cost + failure), self.cost_range + failure), least)

    def prices(self, design: Design) -> np.ndarray:
        """The cost of each event, should it happen."""
        prices = []
        for event in self.events:
            price = self._prices.get(event, 0.0)
            what = "failure_cost" if event is None else f"failure_cost of {event!r}"
            prices.append(amount(price(design) if callable(price) else price, what, design))
            if prices[-1] < 0:
                raise ValueError(f"{what} must not be negative, but is {prices[-1]} at {design}.")
        return self.price_factor * np.array(prices)

    @property
    def targets(self) -> np.ndarray:
        """Each event's bound; 1 where it has none."""
        return np.array([self.max_pf.get(event, 1.0) for event in self.events])

    def present_values(self, times: np.ndarray | None) -> np.ndarray:
        """What a first failure at each instant is charged, per unit of its cost."""
        if times is None:
            return np.ones(1)
        periods = np.ceil((times - times[0]) / self.period - 1e-9).clip(1).astype(int)
        if self.charge == "first-failure":  # a life in seconds has too many periods to list
            return (1 + self.discount_rate) ** -periods.astype(float)
        factors = (1 + self.discount_rate) ** -np.arange(1.0, periods[-1] + 1)
        return factors[::-1].cumsum()[::-1][periods - 1]

    def description(self) -> list[Any]:
        """Plain data that tells this goal from another."""
        timing = [self.discount_rate, self.period, self.charge]
        rules = [self.space.rules(design) for design in self._designs]
        samples = np.column_stack([self._costs, self._sampled_prices, rules])
        return [self.events, self.targets.tolist(), samples.tolist(), *timing, *self.outputs]


def _by_event(value: Any) -> dict[Event, Any]:
    if isinstance(value, Mapping):
        return dict(value)
    return {} if value is None else {None: value}


def _outputs_named(cost: Callable[..., float], problem: Problem | SpectralProblem) -> list[str]:
    """The cost's arguments that are no design variables. Only a run can show that they exist."""
    names = [name for name in checks.required_names(cost, "cost") if name not in problem.design]
    for name in names:
        if name in (*problem.inputs, *problem.arguments):
            raise ValueError(
                f"cost has the argument {name!r}, which is an input of the model. It takes only "
                "design variables and the model's outputs."
            )
    return names
