"""The user's inputs: checked once, and resolved to marginals at each design."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from tvbo.limits import check_limit
from tvbo.problem import checks
from tvbo.problem.inputs.nataf import mixing_matrix, score_correlation
from tvbo.problem.inputs.processes import Accumulated, Process, rhythm
from tvbo.problem.marginals import Marginal, as_marginal, is_constant, is_distribution

Design = Mapping[str, float]
CPU = torch.device("cpu")


@dataclass(frozen=True)
class Input:
    """One input at one design, taken apart."""

    name: str
    distribution: Any  # a number, a distribution, or for a process a function of t
    process: Process | None
    accumulated: bool

    @property
    def drifts(self) -> bool:
        return self.process is not None and is_function(self.distribution)

    @property
    def is_random(self) -> bool:
        return self.process is not None or not checks.is_number(self.distribution)

    @property
    def rhythm(self) -> tuple[float, ...] | None:
        return None if self.process is None else rhythm(self.process)

    def marginal(self, device: torch.device, t: float) -> Marginal:
        distribution = self.distribution(t) if self.drifts else self.distribution
        return as_marginal(distribution, f"Input {self.name!r}", device)


def is_function(value: Any) -> bool:
    return callable(value) and not is_distribution(value)


class Inputs:
    """Inputs, their correlations and the design variables that they may depend on."""

    def __init__(
        self,
        inputs: Mapping[str, Any],
        correlation: Mapping[tuple[str, str], float] | None,
        design: Mapping[str, tuple[float, float]] | None,
    ) -> None:
        design = {} if design is None else design
        for what, given in (("inputs", inputs), ("design", design)):
            if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
                raise TypeError(f"{what} must be a dict whose keys are names.")
        check_limit("inputs", len(inputs))
        check_limit("design variables", len(design))
        self.bounds = {
            name: checks.bounds(pair, f"design variable {name!r}") for name, pair in design.items()
        }
        for name in inputs.keys() & self.bounds.keys():
            raise ValueError(f"{name!r} is both an input and a design variable. Rename one.")
        self._given = dict(inputs)
        self.by_design = {
            name: checks.ByName(value, self.bounds, f"Input {name!r}, a function of the design,")
            for name, value in inputs.items()
            if is_function(value)
        }
        self.middle = {name: sum(pair) / 2 for name, pair in self.bounds.items()}
        self.typical = {name: self.resolve(name, self.middle) for name in inputs}
        for part in self.typical.values():
            self._check_drift(part)
        self.random = [name for name, part in self.typical.items() if part.is_random]
        self.correlation = self._checked_pairs({} if correlation is None else correlation)

    def resolve(self, name: str, design: Design) -> Input:
        value = self.by_design[name](design) if name in self.by_design else self._given[name]
        accumulated = isinstance(value, Accumulated)
        value = value.rate if accumulated else value
        if isinstance(value, Process):
            return Input(name, value.marginal, value, accumulated)
        return Input(name, value, None, accumulated)

    def corners(self) -> list[Design]:
        """The middle of the design box and its corners: a spread of them, if there are many."""
        pairs = list(self.bounds.values())
        if len(pairs) <= 4:
            corners = list(itertools.product(*pairs)) if pairs else []
        else:
            sides = np.random.default_rng(0).integers(2, size=(8, len(pairs)))
            rows = [*sides, *(1 - sides)]
            corners = [tuple(pair[i] for pair, i in zip(pairs, row, strict=True)) for row in rows]
        return [self.middle, *(dict(zip(self.bounds, c, strict=True)) for c in corners)]

    def check(self, start: float) -> None:
        """Try every input across the design box, so that no study fails midway."""
        for design in self.corners():
            for name in self.typical if design is self.middle else self.by_design:
                part, typical = self.resolve(name, design), self.typical[name]
                part.marginal(CPU, start)
                if any(
                    getattr(part, trait) != getattr(typical, trait)
                    for trait in ("rhythm", "accumulated", "is_random")
                ):
                    raise ValueError(
                        f"Input {name!r} changes its kind, correlation length or period with "
                        "the design. Only its distribution may depend on the design."
                    )
            if design is self.middle or self.mixing_depends_on_design:
                self.mixing(design, start)

    @property
    def mixing_depends_on_design(self) -> bool:
        return any(name in self.by_design for pair in self.correlation for name in pair)

    def mixing(self, design: Design, start: float) -> np.ndarray:
        """The matrix that turns independent scores into those of the `random` inputs."""
        matrix = np.eye(len(self.random))
        for pair, pearson in self.correlation.items():
            first, second = (self.resolve(name, design).marginal(CPU, start) for name in pair)
            what = f"{pair[0]!r} and {pair[1]!r}"
            if is_constant(first) or is_constant(second):
                raise ValueError(f"{what} cannot be correlated: one of them is not random.")
            i, j = map(self.random.index, pair)
            matrix[i, j] = matrix[j, i] = score_correlation(first, second, pearson, what, CPU)
        return mixing_matrix(matrix, self.random) if self.correlation else matrix

    def _check_drift(self, part: Input) -> None:
        """A process's marginal is called with the time, whatever its argument is named."""
        what = f"The marginal of input {part.name!r}"
        names = checks.required_names(part.distribution, what) if part.drifts else []
        if len(names) > 1 or self.bounds.keys() & names:
            raise ValueError(
                f"{what} may depend only on t. To make it depend on the design, wrap the whole "
                "process, as in lambda d: tvbo.RandomProcess(tvbo.normal(d, cov=0.1), 1.0)."
            )

    def _checked_pairs(self, correlation: Mapping[Any, float]) -> dict[tuple[str, str], float]:
        form = 'correlation must map pairs of inputs to numbers, as in {("a", "b"): 0.8}.'
        if not isinstance(correlation, Mapping):
            raise TypeError(form)
        pairs: dict[tuple[str, str], float] = {}
        for pair, value in correlation.items():
            if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
                raise ValueError(f"{pair!r} is no pair of two inputs: {form}")
            a, b = sorted(
                checks.one_of(n, self.random, "random input in correlation") for n in pair
            )
            if self.typical[a].rhythm != self.typical[b].rhythm:
                raise ValueError(
                    f"{a!r} and {b!r} cannot be correlated: they must both be variables, "
                    "or processes that share a kernel, length and truncation, or a period."
                )
            pearson = checks.finite(value, f"The correlation of {a!r} and {b!r}")
            if pairs.setdefault((a, b), pearson) != pearson:
                raise ValueError(f"The correlation of {a!r} and {b!r} is given twice. Keep one.")
        return pairs
