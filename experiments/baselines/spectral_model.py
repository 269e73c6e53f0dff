"""The constraints of an oscillator benchmark in numpy, as expectations and as margins."""

import inspect
from functools import lru_cache
from typing import Any

import numpy as np
import torch
from scipy import special

from experiments.baselines.standard_space import Margin, from_normal
from tvbo import Extreme
from tvbo.benchmarks import Benchmark

Point = tuple[float, ...]  # a design, in the unit cube
Outputs = dict[str, np.ndarray]  # each `samples × states`

_LIMIT_SCORES = np.linspace(-7, 7, 29)


class SpectralModel:
    """For Gumbel maxima about a zero mean, and integrals without scatter of their own."""

    def __init__(self, benchmark: Benchmark) -> None:
        self.benchmark, self.problem = benchmark, benchmark.problem
        self.names = list(self.problem.constraints)
        self._durations = self.problem.duration * self.problem.weights
        self._laws = lru_cache(maxsize=8)(self._laws_at)  # freezing a scipy law is slow

    def design(self, point: Point) -> dict[str, float]:
        pairs = zip(self.problem.design.items(), np.clip(point, 0, 1).tolist(), strict=True)
        return {name: low + share * (high - low) for (name, (low, high)), share in pairs}

    def cost(self, point: Point) -> float:
        return at_design(self.benchmark.cost, self.design(point))

    def log_probabilities(self, point: Point, u: np.ndarray) -> np.ndarray:
        """Each constraint's mean over samples of the inputs, with its limit integrated out."""
        outputs, logs = self._simulate(point, u), []
        for constraint in self.problem.constraints.values():
            if isinstance(constraint, Extreme):
                scores = np.zeros(1) if np.isscalar(constraint.limit) else _LIMIT_SCORES
                limits = from_normal(constraint.limit, scores)
                counts = [self._log_count(constraint, outputs, limit) for limit in limits]
                chances = -np.expm1(-np.exp(np.clip(counts, -700, 10)))
                log_p = np.log(special.softmax(-(scores**2) / 2) @ chances)
            else:
                log_p = constraint.limit.logcdf(self._integral(constraint, outputs))
            logs.append(special.logsumexp(log_p) - np.log(len(u)))
        return np.array(logs)

    def dim(self, name: str) -> int:
        """A margin's variables: the inputs, the limit if it is random, and an extreme's own."""
        constraint = self.problem.constraints[name]
        extra = (not np.isscalar(constraint.limit)) + isinstance(constraint, Extreme)
        return len(self.problem.inputs) + extra

    def margin(self, name: str, point: Point) -> Margin:
        """A function of standard normals that is at or below zero as often as `name` fails."""
        constraint, inputs = self.problem.constraints[name], len(self.problem.inputs)

        def margin(u: np.ndarray) -> np.ndarray:
            outputs = self._simulate(point, u[:, :inputs])
            limit = from_normal(constraint.limit, u[:, inputs])
            if not isinstance(constraint, Extreme):
                # Wear spans many decades, and asinh evens them out without moving the zero.
                return np.arcsinh(limit) - np.arcsinh(self._integral(constraint, outputs))
            # The limit is passed if a unit exponential variable is below the expected count.
            exponential = -special.log_ndtr(-u[:, -1].clip(-30, 30))
            return np.log(exponential) - self._log_count(constraint, outputs, limit[:, None])

        return margin

    def _laws_at(self, point: Point) -> dict[str, Any]:
        design = self.design(point)
        return {name: at_design(law, design) for name, law in self.problem.inputs.items()}

    def _simulate(self, point: Point, u: np.ndarray) -> Outputs:
        pairs = zip(self._laws(tuple(point)).items(), u.T, strict=True)
        inputs = {name: from_normal(law, scores)[:, None] for (name, law), scores in pairs}
        return self.problem.model(**inputs, **self.problem.states)

    def _log_count(self, constraint: Extreme, outputs: Outputs, limit: Any) -> np.ndarray:
        m0, m2 = outputs[constraint.m0], outputs[constraint.m2]
        typical = np.sqrt(2 * np.log(self._durations * np.sqrt(m2 / m0) / (2 * np.pi)))
        return np.logaddexp.reduce(typical * (typical - limit / np.sqrt(m0)), axis=1)

    def _integral(self, constraint: Any, outputs: Outputs) -> np.ndarray:
        names = inspect.signature(constraint.rate).parameters
        rate = constraint.rate(**{name: torch.from_numpy(outputs[name]) for name in names})
        return rate.numpy() @ self._durations


def at_design(value: Any, design: dict[str, float]) -> Any:
    """A function of some design variables, called with those; anything else, as it is."""
    if not callable(value):
        return value
    return value(**{name: design[name] for name in inspect.signature(value).parameters})
