"""What the two kinds of problem share: a simulator, its inputs, and the names it takes."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from tvbo.problem import checks
from tvbo.problem.columns import Columns
from tvbo.problem.design import DesignVariables
from tvbo.problem.inputs.joint import CPU, Design, Inputs
from tvbo.problem.latent import LatentSpace
from tvbo.tensors import tensor

MARGIN = "margin"  # the name of the output of a model that returns a bare number


class BaseProblem(ABC):
    """Attributes: `model`, `inputs`, `design` and `vectorized` as given, and `arguments`, the
    names that the model is called with."""

    history = False  # whether one run is the whole life

    def __init__(
        self,
        model: Callable[..., Any] | None,
        inputs: Mapping[str, Any],
        correlation: Any,
        design: DesignVariables | None,
        vectorized: bool,
        copula: Any = None,
        start: float = 0.0,
    ) -> None:
        self.joint_inputs = Inputs(inputs, correlation, design, copula, start)
        self.model, self.vectorized = model, bool(vectorized)
        self.inputs, self.design = (
            dict(inputs),
            self.joint_inputs.bounds | self.joint_inputs.catalogues,
        )
        self.correlation = self.joint_inputs.correlation
        self.copula = dict(copula or {})
        self.arguments: list[str] = []

    @property
    def columns(self) -> Columns:
        """The numbers of a point, and their translation to the model's arguments."""
        return self._columns

    @property
    def is_quasi_static(self) -> bool:
        """Whether the arguments at one instant decide the outputs, with no past and no seed."""
        return not (self.history or self.joint_inputs.seeds)

    @abstractmethod
    def latent_space(
        self, device: torch.device, tolerance: float, refinement: int = 0
    ) -> LatentSpace:
        """The latent space. Continuous time gets a grid, halved `refinement` times over."""

    @abstractmethod
    def modelled_outputs(self, outputs: Sequence[str]) -> list[str]:
        """Which of the model's outputs need a surrogate. Raises if one that is needed lacks."""

    @abstractmethod
    def _setting(self) -> dict[str, Any]:
        """The part of the description that is this kind of problem's own."""

    def check_values(self, outputs: Mapping[str, Any]) -> None:  # noqa: B027
        """Raise if a finite output is impossible."""

    def _bind(self, columns: Iterable[str], used_elsewhere: Iterable[str] = ()) -> None:
        """Find the model's arguments among the inputs, the design and the table's `columns`."""
        offered = [*self.inputs, *self.design, *columns]
        for name in offered:
            if offered.count(name) > 1:
                raise ValueError(f"The name {name!r} is used twice. Rename the input or variable.")
        self.arguments = (
            offered if self.model is None else checks.names_taken(self.model, offered, "The model")
        )
        for name in {MARGIN, "error"}.intersection(self.arguments):
            raise ValueError(f"{name!r} names a column of a result's runs. Rename that input.")
        joint = self.joint_inputs
        used = {
            other for name in (*self.arguments, *used_elsewhere) for other in joint.lineage(name)
        }
        for name in self.inputs:
            if name not in used:
                raise ValueError(
                    f"Nothing uses the input {name!r}. Remove it, or add it to the model's "
                    "arguments."
                )
        self._columns = Columns(joint, self.arguments)

    def checked_design(self, design: Design | None, what: str) -> dict[str, float]:
        if design is None and self.design:
            raise ValueError(
                f"The problem has design variables, so pass {what}= with a value for each of "
                f"{', '.join(map(repr, self.design))}."
            )
        design = {} if design is None else design
        if not isinstance(design, Mapping):
            raise TypeError(f"{what}= must be a dict of design variables by name.")
        for name in design:
            checks.one_of(name, self.design, f"design variable in {what}=,")
        checked = {}
        for name, (low, high) in self.joint_inputs.bounds.items():
            if name not in design:
                raise ValueError(f"{what}= lacks the design variable {name!r}.")
            checked[name] = checks.finite(design[name], f"{name!r} in {what}=")
            if not low <= checked[name] <= high:
                raise ValueError(
                    f"{name!r} in {what}= is {design[name]}, outside its bounds ({low}, {high})."
                )
            if listed := self.joint_inputs.catalogues.get(name):
                checked[name] = nearest = listed.nearest(checked[name])
                if not math.isclose(nearest, design[name]):
                    raise ValueError(
                        f"{name!r} in {what}= is {design[name]}, which is not in its catalogue. "
                        f"The nearest entry is {nearest}."
                    )
        return checked

    def description(self) -> dict[str, Any]:
        """Plain data that tells this problem from another. The model's code is no part of it."""
        joint, scores = self.joint_inputs, tensor([-2, 0, 1], CPU)
        inputs = {
            name: {
                "quantiles": joint.marginals[name].from_normal(scores).tolist(),
                "rhythm": list(part.rhythm or ()),
                "accumulated": part.accumulated,
            }
            for name, part in joint.given.items()
        }
        return {
            "inputs": inputs,
            "correlation": {repr(pair): value for pair, value in self.correlation.items()},
            "design": {name: list(pair) for name, pair in joint.bounds.items()},
            **({"labels": self.columns.labels} if self.columns.labels else {}),
            **({"seeds": joint.seeds} if joint.seeds else {}),
            **self._setting(),
        }


def summary_of(column: np.ndarray) -> list[float]:
    return [len(column), float(column[0]), float(column[-1]), float(np.abs(column).mean())]
