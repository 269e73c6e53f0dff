"""One input, taken apart into its distribution and its course in time."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from tvbo.problem import checks
from tvbo.problem.conversion import as_marginal
from tvbo.problem.inputs.discrete import Choice
from tvbo.problem.inputs.fields import RandomField
from tvbo.problem.inputs.processes import Accumulated, Process, rhythm
from tvbo.problem.inputs.seed import LARGEST_SEED, Seed
from tvbo.problem.laws import is_discrete, is_distribution, scipy_twin
from tvbo.problem.marginals import Marginal


@dataclass(frozen=True)
class Input:
    """One input, at one design and at given values of its `parents`."""

    name: str
    distribution: Any  # a number, a law, a Choice or a field; for a process, also a function of t
    process: Process | None
    accumulated: bool
    parents: tuple[str, ...] = ()  # the inputs that it is a function of

    @classmethod
    def of(cls, name: str, value: Any) -> "Input":
        if isinstance(value, Seed):  # to a surrogate it is a constant, since it can learn nothing
            return cls(name, LARGEST_SEED, None, False)
        accumulated = isinstance(value, Accumulated)
        value = value.rate if accumulated else value
        process = value if isinstance(value, Process) else None
        value = value if process is None else process.marginal
        is_bare_array = isinstance(value, np.ndarray) and not value.ndim  # as np.where returns
        return cls(name, value.item() if is_bare_array else value, process, accumulated)

    @property
    def what(self) -> str:
        return f"Input {self.name!r}"

    @property
    def drifts(self) -> bool:
        return self.process is not None and is_function(self.distribution)

    @property
    def is_random(self) -> bool:
        return bool(self.process or self.parents) or not checks.is_number(self.distribution)

    @cached_property
    def rhythm(self) -> tuple[float, ...] | None:
        return None if self.process is None else rhythm(self.process)

    def law(self, t: float) -> Any:
        """The distribution at this time; of a field, that at each point."""
        law = self.distribution(t) if self.drifts else self.distribution
        return law.marginal if isinstance(law, RandomField) and not self.drifts else law

    def marginal(self, device: torch.device, t: float) -> Marginal:
        return as_marginal(self.law(t), self.what, device)

    def labels(self, t: float) -> list[Any] | None:
        return law.labels if isinstance(law := self.law(t), Choice) else None

    def is_discrete(self, t: float) -> bool:
        law = scipy_twin(self.law(t), self.what)
        return not self.accumulated and (is_discrete(law) or isinstance(law, Choice))

    def kind(self, t: float) -> dict[str, Any]:
        """All that neither the design nor another input may change, by its name in errors."""
        field = self.distribution if isinstance(self.distribution, RandomField) else None
        return {
            "its kind, correlation length or period": (
                self.rhythm,
                self.accumulated,
                self.is_random,
                field is None,
            ),
            "its labels or their order": self.labels(t),
            "its points, correlation length or kernel": field and field.geometry,
        }


def is_function(value: Any) -> bool:
    return callable(value) and not is_distribution(value)
