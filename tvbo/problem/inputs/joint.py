"""The user's inputs: checked once, and resolved to marginals at each design.

A field is replaced by the terms of its expansion, which are standard normal inputs like any other.
"""

import hashlib
from collections.abc import Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

import numpy as np
import torch
from scipy import stats
from scipy.stats import qmc

from tvbo.limits import check_limit
from tvbo.problem.design import Catalogue, DesignVariables, box_corners, checked_bounds
from tvbo.problem.inputs.dependence import checked_copulas, checked_pairs
from tvbo.problem.inputs.fields import RandomField
from tvbo.problem.inputs.functions import InputFunction
from tvbo.problem.inputs.nataf import nataf_mixing
from tvbo.problem.inputs.parts import Input
from tvbo.problem.inputs.seed import Seed
from tvbo.problem.marginals import Marginal, Piecewise, is_constant
from tvbo.tensors import tensor

Design = Mapping[str, float]
CPU = torch.device("cpu")
_STANDARD_NORMAL = stats.norm()


class Inputs:
    """Inputs, their dependence, and the design variables that they may depend on.

    Attributes:
        given: Each of the user's inputs at the middle design and at its parents' medians.
        typical: The same, with each field replaced by its terms.
        marginals: Those of `given` at the first instant.
        functions: The inputs that are functions of design variables or of other inputs.
        order: The names in `given`, each after its parents.
        terms: The names of each field's terms.
        labels: Those of each `Choice`. Its value is a position among them.
        seeds: The names of the inputs that are a `Seed`.
    """

    def __init__(
        self,
        inputs: Mapping[str, Any],
        correlation: Any,
        design: DesignVariables | None,
        copula: Any = None,
        start: float = 0.0,
    ) -> None:
        design = {} if design is None else design
        _check_names(inputs, design)
        self.bounds, self.start = checked_bounds(design), start
        self.catalogues = {n: x for n, x in design.items() if isinstance(x, Catalogue)}
        self.middle = self._listed({name: sum(pair) / 2 for name, pair in self.bounds.items()})
        parts = {name: Input.of(name, value) for name, value in inputs.items()}
        found = {name: InputFunction.of(part, self.bounds, parts) for name, part in parts.items()}
        self.functions = {name: function for name, function in found.items() if function}
        self.parents = {name: f.parents for name, f in self.functions.items() if f.parents}
        self.order = _parents_first(parts, self.parents)

        self.given, self.marginals = parts, dict[str, Marginal]()
        self.labels: dict[str, list[Any]] = {}
        # The inputs and the design variables whose values are whole numbers.
        self.counts = {name for name, listed in self.catalogues.items() if listed.is_whole}
        self.seeds = [name for name, value in inputs.items() if isinstance(value, Seed)]
        self.counts.update(self.seeds)
        self._medians: dict[str, float] = {}
        for name in self.order:
            self._settle(name)
        self.terms = {name: self._terms(name) for name in parts if self._is_field(name)}
        self.typical: dict[str, Input] = {}
        self.amplitudes: dict[str, float] = {}
        for name, part in parts.items():
            if name not in self.terms:
                self.typical[name] = part
                continue
            terms, expansion = self.terms[name], part.distribution.expansion
            self.typical |= {n: Input(n, _STANDARD_NORMAL, part.process, False) for n in terms}
            self.amplitudes |= dict(zip(terms, expansion.amplitudes.tolist(), strict=True))
        self.random = [name for name, part in self.typical.items() if part.is_random]
        self.correlation = checked_pairs({} if correlation is None else correlation, parts)
        self.copulas = checked_copulas({} if copula is None else copula, parts, self.correlation)
        self._correlated = sorted({name for pair in self.correlation for name in pair})
        self._last_mixing: tuple[Any, np.ndarray] | None = None
        self._check_designs()

    def resolve(self, name: str, values: Mapping[str, Any]) -> Input:
        """The input at these values of the design and of its parents, by default their medians."""
        if name not in self.functions:
            return self.given.get(name) or self.typical[name]
        function, values = self.functions[name], self._medians | dict(values)
        part = function({key: self.as_argument(key, values[key]) for key in function.names})
        self._check_kind(part, function.parents)
        return part

    def as_argument(self, name: str, value: Any) -> Any:
        """What the user's functions get for a value: a label, a whole number, or the value."""
        if name in self.labels:
            return self.labels[name][int(value)]
        return int(value) if name in self.counts and float(value).is_integer() else value

    def columns(self, arguments: Iterable[str]) -> list[str]:
        """The numbers that fix these arguments: for a field its terms, and what it depends on."""
        arguments = list(arguments)
        fields = [name for name in arguments if name in self.terms and name in self.functions]
        needed = [key for name in fields for key in self.functions[name].names]
        own = [column for name in arguments for column in self.terms.get(name, [name])]
        return list(dict.fromkeys([*own, *needed]))

    def owner(self, name: str) -> str:
        """The user's input that a score belongs to: for a field's term, the field."""
        return next((field for field, terms in self.terms.items() if name in terms), name)

    def lineage(self, name: str) -> list[str]:
        """The input and all that it depends on, each after its parents."""
        above = [n for parent in self.parents.get(name, ()) for n in self.lineage(parent)]
        return list(dict.fromkeys([*above, name]))

    def changes(self, name: str) -> bool:
        """Whether an argument changes over time: an input, a design variable, or `t`."""
        if name not in self.given:
            return name not in self.bounds
        return any(self.given[n].process or self.given[n].accumulated for n in self.lineage(name))

    def corners(self) -> list[Design]:
        """The middle of the design box, and its corners."""
        return [self.middle, *map(self._listed, box_corners(self.bounds))]

    @property
    def broken(self) -> dict[str, Piecewise]:
        """The typical marginals that have gaps or atoms."""
        pairs = self.marginals.items()
        return {n: m for n, m in pairs if isinstance(m, Piecewise) and not m.is_continuous}

    def mixing(self, design: Design) -> np.ndarray:
        """The matrix that turns independent scores into those of the `random` inputs."""
        moving = [self.functions[name] for name in self._correlated if name in self.functions]
        key = [design[variable] for function in moving for variable in function.names]
        if self._last_mixing is None or self._last_mixing[0] != key:
            laws = {n: self.resolve(n, design).marginal(CPU, self.start) for n in self._correlated}
            matrix = np.eye(len(self.random))
            if rows := [self.random.index(name) for name in laws]:
                matrix[np.ix_(rows, rows)] = nataf_mixing(laws, self.correlation)
            self._last_mixing = key, matrix
        return self._last_mixing[1]

    def _listed(self, values: Design) -> dict[str, float]:
        """The values, with those of catalogues moved to the nearest entry."""
        return {
            n: self.catalogues[n].nearest(x) if n in self.catalogues else x
            for n, x in values.items()
        }

    def _settle(self, name: str) -> None:
        """Find an input's typical form, once its parents have theirs."""
        if function := self.functions.get(name):
            values = self._medians | self.middle
            typical = {key: self.as_argument(key, values[key]) for key in function.names}
            self.given[name] = function.settle(typical, self.given)
        part = self.given[name]
        self.marginals[name] = marginal = part.marginal(CPU, self.start)
        self._medians[name] = float(marginal.from_normal(tensor([0.0], CPU)))
        if (labels := part.labels(self.start)) is not None:
            self.labels[name] = labels
        elif part.is_discrete(self.start) and isinstance(marginal, Piecewise):
            self.counts |= set() if marginal.values.frac().any() else {name}
        if part.accumulated and (labels or self._is_field(name)):
            kind = "labels. For numbers, use stats.rv_discrete" if labels else "a field"
            raise ValueError(f"{part.what} cannot accumulate {kind}.")
        for other in self.lineage(name)[:-1] if part.accumulated else ():
            if self.given[other].accumulated:
                raise ValueError(
                    f"{part.what} cannot accumulate a rate that depends on {other!r}, which is "
                    "accumulated itself."
                )
        if self._is_field(name) and (is_constant(marginal) or not marginal.is_continuous):
            raise ValueError(f"{part.what} is a field, so it needs a continuous marginal.")

    def _is_field(self, name: str) -> bool:
        return isinstance(self.given[name].distribution, RandomField)

    def _terms(self, name: str) -> list[str]:
        """Their names end in a digest of the field, so that no store or table of runs made under
        one expansion is ever read under another."""
        field = self.given[name].distribution
        try:
            count = len(field.expansion.amplitudes)
        except ValueError as error:
            raise ValueError(f"Input {name!r} cannot be expanded: {error}") from None
        parts = (self.resolve(name, values) for values in self._spread_of_arguments(name))
        marginals = [part.marginal(CPU, self.start) for part in parts]
        z = tensor(np.arange(-5.9, 6), CPU)
        quantiles = " ".join(f"{x:.7g}" for m in marginals for x in m.from_normal(z).tolist())
        digest = hashlib.sha256(f"{field.geometry} {count} {quantiles}".encode()).hexdigest()
        return [f"{name}[{i}]@{digest[:8]}" for i in range(count)]

    def _spread_of_arguments(self, name: str) -> list[Design]:
        """Some values of all that an input is a function of."""
        if name not in self.functions:
            return [{}]
        spread = self.corners()
        for shares in qmc.Halton(len(self.functions[name].names), scramble=False).random(8):
            spread.append(
                {
                    key: np.interp(share, [0, 1], self.bounds[key]).item()
                    if key in self.bounds
                    else self.marginals[key].from_normal(tensor([5 * share - 2.5], CPU)).item()
                    for key, share in zip(self.functions[name].names, shares, strict=True)
                }
            )
        return list(map(self._listed, spread))

    def _check_kind(self, part: Input, parents: tuple[str, ...]) -> None:
        kind, typical = part.kind(self.start), self.given[part.name].kind(self.start)
        for trait in (trait for trait in kind if kind[trait] != typical[trait]):
            cause = " or ".join(map(repr, parents)) or "the design"
            raise ValueError(
                f"{part.what} changes {trait} with {cause}. Only its distribution may change."
            )

    def _check_designs(self) -> None:
        """Try every input across the design box, so that no study fails midway."""
        for design in self.corners():
            for name in () if design is self.middle else self.functions:
                self.resolve(name, design).marginal(CPU, self.start)
            self.mixing(design)


def _check_names(inputs: Any, design: Any) -> None:
    for what, given in (("inputs", inputs), ("design", design)):
        if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
            raise TypeError(f"{what} must be a dict whose keys are names.")
    check_limit("inputs", len(inputs))
    check_limit("design variables", len(design))
    for name in inputs.keys() & design.keys():
        raise ValueError(f"{name!r} is both an input and a design variable. Rename one.")


def _parents_first(names: Iterable[str], parents: Mapping[str, tuple[str, ...]]) -> list[str]:
    try:
        return list(TopologicalSorter({n: parents.get(n, ()) for n in names}).static_order())
    except CycleError as error:
        circle = " is given ".join(map(repr, reversed(error.args[1])))
        raise ValueError(
            f"These inputs depend on each other in a circle: {circle}. Give one of them a "
            "distribution of its own."
        ) from None
