"""What a design is judged by: its costs, and the bounds on its probabilities."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from tvbo.estimators.integrand import Event
from tvbo.problem import Problem, SpectralProblem, checks
from tvbo.problem.inputs.joint import Design


class Goal:
    def __init__(
        self,
        problem: Problem | SpectralProblem,
        cost: Callable[..., float],
        failure_cost: Any,
        discount_rate: float,
        period: float,
        charge: str,
        max_pf: Any,
    ) -> None:
        if not problem.design:
            raise ValueError("The problem has no design variables. Give it design={name: bounds}.")
        if failure_cost is None and max_pf is None:
            raise ValueError("Failure is neither priced nor bounded. Pass failure_cost or max_pf.")
        self.bounds = problem.design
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
        self._cost = checks.ByName(cost, self.bounds, "cost")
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
        inside = np.random.default_rng(0).random((32, len(self.bounds)))
        designs = [*problem.joint_inputs.corners(), *map(self.design, inside)]
        self._samples = [[self.cost(design), *self.prices(design)] for design in designs]
        self.cost_range = float(np.ptp([row[0] for row in self._samples]))

    def check_modes(self, modes: Sequence[str]) -> None:
        for what, events in (("failure_cost", self._prices), ("max_pf", self.max_pf)):
            for event in events:
                if event is not None:
                    checks.one_of(event, modes, f"mode in {what},")

    def design(self, unit: np.ndarray) -> dict[str, float]:
        """The design at a point of the unit cube."""
        return {
            name: float(np.clip(low * (1 - share) + high * share, low, high))
            for (name, (low, high)), share in zip(self.bounds.items(), unit, strict=True)
        }

    def unit(self, design: Design) -> np.ndarray:
        return np.array(
            [(design[n] - low) / (high - low) for n, (low, high) in self.bounds.items()]
        )

    def cost(self, design: Design) -> float:
        return _amount(self._cost(design), "cost", design)

    def prices(self, design: Design) -> np.ndarray:
        """The cost of each event, should it happen."""
        prices = []
        for event in self.events:
            price = self._prices.get(event, 0.0)
            what = "failure_cost" if event is None else f"failure_cost of {event!r}"
            prices.append(_amount(price(design) if callable(price) else price, what, design))
            if prices[-1] < 0:
                raise ValueError(f"{what} must not be negative, but is {prices[-1]} at {design}.")
        return np.array(prices)

    @property
    def targets(self) -> np.ndarray:
        """Each event's bound; 1 where it has none."""
        return np.array([self.max_pf.get(event, 1.0) for event in self.events])

    def present_values(self, times: np.ndarray | None) -> np.ndarray:
        """What a first failure at each instant is charged, per unit of its cost."""
        if times is None:
            return np.ones(1)
        periods = np.ceil((times - times[0]) / self.period - 1e-9).clip(1).astype(int)
        factors = (1 + self.discount_rate) ** -np.arange(1.0, periods[-1] + 1)
        if self.charge == "cumulative":
            factors = factors[::-1].cumsum()[::-1]
        return factors[periods - 1]

    def description(self) -> list[Any]:
        """Plain data that tells this goal from another."""
        timing = [self.discount_rate, self.period, self.charge]
        return [self.events, self.targets.tolist(), np.array(self._samples).tolist(), *timing]


def _by_event(value: Any) -> dict[Event, Any]:
    if isinstance(value, Mapping):
        return dict(value)
    return {} if value is None else {None: value}


def _amount(value: Any, what: str, design: Design) -> float:
    number = value.item() if getattr(value, "shape", None) in ((), (1,)) else value
    return checks.finite(number, f"{what} at {dict(design)}")
