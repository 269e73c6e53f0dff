"""A frequency-domain simulator, with constraints over many stationary states."""

from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import torch

from tvbo.limits import check_limit
from tvbo.problem import checks
from tvbo.problem.base import BaseProblem, summary_of
from tvbo.problem.constraints import Extreme, Integral
from tvbo.problem.conversion import as_marginal
from tvbo.problem.design import DesignVariables
from tvbo.problem.inputs.joint import CPU, Design
from tvbo.problem.inputs.parts import is_function
from tvbo.problem.latent import LatentSpace
from tvbo.problem.marginals import Marginal
from tvbo.problem.state_file import read_states
from tvbo.tensors import tensor


class SpectralProblem(BaseProblem):
    """Extreme and fatigue constraints on a piece-wise stationary Gaussian response.

    Args:
        simulator: One simulation at one state. It is called with the inputs, design variables
            and state columns that its signature names, and returns a dict of outputs.
        inputs: As for `Problem`, without processes. One that only a rate names stays out of
            the surrogate.
        constraints: `Extreme` and `Integral` constraints by name.
        duration: The total time, in the time unit of the moments and rates.
        states: The columns of a table with a row per state, as a dict, a DataFrame, or the
            path of a CSV file or a workbook. Leave it out for a stationary response.
        weights: The share of the duration spent in each state; equal shares by default. Or the
            name of a column of `states` in proportion to it, such as hours or per cent.
        design: By design variable, its bounds or a `Catalogue`.
        correlation: As for `Problem`.
        copula: As for `Problem`.
        vectorized: As for `Problem`.
    """

    def __init__(
        self,
        simulator: Callable[..., Any] | None,
        inputs: Mapping[str, Any],
        *,
        constraints: Mapping[str, Extreme | Integral],
        duration: float,
        states: Any = None,
        weights: Any = None,
        design: DesignVariables | None = None,
        correlation: Any = None,
        copula: Mapping[tuple[str, ...], Any] | None = None,
        vectorized: bool = False,
    ) -> None:
        super().__init__(simulator, inputs, correlation, design, vectorized, copula)
        self.duration = checks.positive(duration, "duration")
        self.constraints = _checked_constraints(constraints)
        if isinstance(states, str | PathLike):
            states = read_states(
                states, weights, simulator, self.constraints, [*inputs, *self.design]
            )
        self.states = _checked_states(states)
        if isinstance(weights, str):
            weights = _shares(self.states.pop(checks.one_of(weights, self.states, "column")))
        self.weights = _checked_weights(weights, max(map(len, self.states.values()), default=1))
        for name, part in self.joint_inputs.given.items():
            if part.process or part.accumulated:
                raise ValueError(f"Input {name!r} changes over time. Use states, or a Problem.")
        known = [*self.inputs, *self.design, *self.states]
        needed, in_rates = [], []
        for name, constraint in self.constraints.items():
            for corner in self.joint_inputs.corners():
                self.limit_at(name, corner, CPU)
            if isinstance(constraint, Extreme):
                needed += constraint.outputs
                continue
            for function in constraint.functions:
                wanted = checks.required_names(function, f"A rate of {name!r}")
                needed += [word for word in wanted if word not in known]
                in_rates += checks.names_taken(function, [*known, *wanted], f"A rate of {name!r}")
        for name in set(in_rates) & {*self.joint_inputs.terms, *self.joint_inputs.labels}:
            raise ValueError(
                f"A rate takes numbers, but {name!r} is a Choice or a field. Let the simulator "
                "return what the rate needs of it."
            )
        self.needed_outputs = list(dict.fromkeys(needed))
        self._bind(self.states, in_rates)

    @property
    def durations(self) -> np.ndarray:
        """The time spent in each state that occurs at all."""
        return self.duration * self.weights[self.weights > 0]

    def limit_at(self, name: str, design: Design, device: torch.device) -> Marginal:
        limit, what = self.constraints[name].limit, f"The limit of {name!r}"
        if is_function(limit):
            limit = checks.ByName(limit, self.design, what)(design)
        return as_marginal(limit, what, device)

    def latent_space(
        self, device: torch.device, tolerance: float, refinement: int = 0
    ) -> LatentSpace:
        table = {name: column[self.weights > 0] for name, column in self.states.items()}
        return LatentSpace(self.joint_inputs, table, None, device)

    def modelled_outputs(self, outputs: Sequence[str]) -> list[str]:
        for name in self.needed_outputs:
            if name not in outputs:
                raise ValueError(
                    f"A constraint needs the output {name!r}, which the simulator does not "
                    f"return. {checks.suggest(name, outputs)}"
                )
        optional = [
            name
            for key, constraint in self.constraints.items()
            if isinstance(constraint, Integral)
            for function in constraint.functions
            for name in checks.names_taken(
                function, [*outputs, *self.inputs, *self.design, *self.states], key
            )
        ]
        return [name for name in outputs if name in self.needed_outputs or name in optional]

    def check_values(self, outputs: Mapping[str, float]) -> None:
        for constraint in self.constraints.values():
            if isinstance(constraint, Extreme):
                for name in (constraint.m0, constraint.m2):
                    checks.positive(outputs[name], f"The spectral moment {name!r}")

    def _setting(self) -> dict[str, Any]:
        return {
            "states": {name: summary_of(column) for name, column in self.states.items()},
            "weights": summary_of(self.weights.cumsum()),
            "duration": self.duration,
            "constraints": {name: self._constraint_summary(name) for name in self.constraints},
        }

    def _constraint_summary(self, name: str) -> list[Any]:
        constraint = self.constraints[name]
        limit = self.limit_at(name, self.joint_inputs.middle, CPU).from_normal(tensor([-1, 1], CPU))
        if isinstance(constraint, Extreme):
            return [*limit.tolist(), *constraint.outputs, constraint.side, constraint.law]
        return [*limit.tolist(), len(constraint.functions)]


def _checked_states(states: Any) -> dict[str, np.ndarray]:
    if states is None:
        return {}
    if not hasattr(states, "keys"):
        raise TypeError(
            'states must be columns by name, as in {"hs": [1, 2], "tp": [6, 8]}, or a path.'
        )
    columns = {name: _numbers(states[name], f"The state column {name!r}") for name in states}
    if len({len(column) for column in columns.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(column)}" for name, column in columns.items())
        raise ValueError(f"The columns of states must be of equal length, but {lengths}.")
    check_limit("states", max(map(len, columns.values()), default=0), "Merge similar ones.")
    return columns


def _shares(column: np.ndarray) -> np.ndarray:
    if not column.any():
        raise ValueError("The weights of the states are all zero.")
    return column / np.abs(column).sum()


def _checked_weights(given: Any, count: int) -> np.ndarray:
    weights = np.full(count, 1 / count) if given is None else _numbers(given, "weights")
    if len(weights) != count:
        raise ValueError(f"weights has length {len(weights)}, but there are {count} states.")
    if (weights < 0).any():
        raise ValueError(f"weights must not be negative, but entry {weights.argmin()} is.")
    if abs(weights.sum() - 1) > 1e-6:
        raise ValueError(f"weights must sum to 1, not {weights.sum():.7g}. Divide by their sum.")
    return weights


def _checked_constraints(constraints: Any) -> dict[str, Extreme | Integral]:
    if not isinstance(constraints, Mapping) or not constraints:
        raise ValueError("constraints must be a dict of at least one Extreme or Integral.")
    for name, constraint in constraints.items():
        if not isinstance(constraint, Extreme | Integral):
            raise TypeError(f"The constraint {name!r} must be a tvbo.Extreme or a tvbo.Integral.")
    return dict(constraints)


def _numbers(values: Any, what: str) -> np.ndarray:
    try:
        column = np.array(values, dtype=float)
    except (TypeError, ValueError):
        column = np.empty(0)
    if column.ndim != 1 or not len(column) or not np.isfinite(column).all():
        raise ValueError(f"{what} must be a list of finite numbers.")
    return column
