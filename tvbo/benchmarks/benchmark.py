"""A problem together with its right answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvbo.problem import Problem, SpectralProblem
from tvbo.results.result import Result
from tvbo.study.solve import failure_probability, optimize

Values = float | NDArray[np.float64]  # an argument of a model: for one run, or for many


@dataclass(frozen=True, kw_only=True)
class Reference:
    """Computed without a surrogate. With a `design`, `pf` and `cost` are those at the optimum."""

    pf: float
    design: dict[str, float] | None = None
    cost: float | None = None


@dataclass(frozen=True, kw_only=True)
class Benchmark:
    """A `problem`, its `reference`, and the arguments that `solve` passes to `optimize`."""

    problem: Problem | SpectralProblem
    reference: Reference
    cost: Callable[..., float] | None = None
    failure_cost: Any = None
    discount_rate: float = 0.0
    period: float = 1.0
    charge: str = "first-failure"
    max_pf: Any = None

    @property
    def arguments(self) -> dict[str, Any]:
        """For `optimize(benchmark.problem, **benchmark.arguments)`; empty without a cost."""
        names = ("cost", "failure_cost", "discount_rate", "period", "charge", "max_pf")
        return {name: getattr(self, name) for name in names} if self.cost else {}

    def solve(self, **options: Any) -> Result:
        """Optimize, or find the failure probability if there is no cost or `at=` is given."""
        if self.cost is None or "at" in options:
            return failure_probability(self.problem, **options)
        return optimize(self.problem, **(self.arguments | options))
