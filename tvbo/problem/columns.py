"""The boundary between tvbo's points, which hold only numbers, and the model's arguments.

In a point, a `Choice` is the position of its label, and a field is the terms of its expansion.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch

from tvbo.problem.inputs.joint import CPU, Inputs
from tvbo.problem.marginals import Marginal
from tvbo.tensors import tensor

Point = Mapping[str, float]

_FIELD_ERROR = 1e-5  # in standard deviations: what a field may differ by, and still be the same


class Columns:
    """Translates points.

    Attributes:
        names: Those of a point's numbers.
        labels: Those of each `Choice` among them.
        fields: The names of each field's terms.
        paths: With `history=True`, the names of each changing argument's values.
        size: About how many numbers the model gets in one run.
    """

    def __init__(self, inputs: Inputs, arguments: Sequence[str]) -> None:
        self._inputs, self._arguments = inputs, list(arguments)
        self.names = inputs.columns(arguments)
        self.labels = {name: inputs.labels[name] for name in self.names if name in inputs.labels}
        self.fields = {name: inputs.terms[name] for name in arguments if name in inputs.terms}
        self.paths: dict[str, list[str]] = {}
        points = (len(inputs.given[name].distribution.points) for name in self.fields)
        self.size = len(self._arguments) + sum(points)
        self._restricted = [
            name
            for name in inputs.order
            if name in self.names and (name in inputs.broken or name in inputs.parents)
        ]

    def arguments(self, point: Point) -> dict[str, Any]:
        """What the model gets for one run."""
        return {
            name: self._field(name, {n: np.array([x]) for n, x in point.items()})[0]
            if name in self.fields
            else self._inputs.as_argument(name, point[name])
            for name in self._arguments
        }

    def arrays(self, table: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """What a vectorized model gets for the runs in a table of points."""
        return {name: self._array(name, table) for name in self._arguments}

    def for_user(self, table: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """A table of runs, with the model's arguments in place of the points' numbers."""
        shown = {}
        for column in table:
            name = self._inputs.owner(column) if column in self.names else column
            if name not in shown:
                values = self._array(name, table) if column in self.names else table[name]
                # With an array in each cell, the table still makes a DataFrame.
                is_field = column != name
                shown[name] = np.fromiter(values, object, len(values)) if is_field else values
        return shown

    def possible(self, point: Point) -> dict[str, float]:
        """The nearest point whose values can occur. A method may propose one between two others."""
        point = dict(point)
        for name in self._restricted:
            value = point[name]
            if (marginal := self._marginal(name, point)) is not None:
                nearest = float(marginal.nearest(tensor([value], CPU)))
                exact = not marginal.is_continuous
                point[name] = nearest if exact or not math.isclose(nearest, value) else value
            elif name in self._inputs.counts or name in self.labels:
                point[name] = float(round(value))
        return point

    def terms(self, name: str, cells: Sequence[Any], table: Mapping[str, Any]) -> np.ndarray:
        """The terms of each run's array. They are NaN where the expansion cannot give it."""
        field, fields = self._inputs.given[name].distribution, []
        for row, cell in enumerate(cells):
            if np.shape(cell) != (len(field.points),):
                raise ValueError(
                    f"Row {row} of the column {name!r} in data must be an array of "
                    f"{len(field.points)} values, one for each point of the field."
                )
            fields.append(tensor(cell, CPU))
        scores = np.full((len(cells), len(field.points)), np.nan)
        for row, marginal in enumerate(self._field_marginals(name, table, len(cells))):
            if marginal is not None and fields[row].isfinite().all():
                scores[row] = marginal.to_normal(fields[row]).numpy()
        terms = field.expansion.terms(np.nan_to_num(scores))
        terms[~(np.abs(field.expansion.scores(terms) - scores).max(1) <= _FIELD_ERROR)] = np.nan
        return terms

    def _array(self, name: str, table: Mapping[str, np.ndarray]) -> np.ndarray:
        if name in self.fields:
            return self._field(name, table)
        column = np.ascontiguousarray(table[name])
        if name in self.labels:
            labels = self.labels[name]
            is_mixed = len(set(map(type, labels))) > 1
            return np.array(labels, dtype=object if is_mixed else None)[column.astype(int)]
        is_whole = name in self._inputs.counts and np.all(column % 1 == 0)
        return column.astype(int) if is_whole else column

    def _field(self, name: str, table: Mapping[str, np.ndarray]) -> np.ndarray:
        terms = np.column_stack([table[term] for term in self.fields[name]])
        scores = torch.from_numpy(self._inputs.given[name].distribution.expansion.scores(terms))
        if name not in self._inputs.functions:
            return self._inputs.marginals[name].from_normal(scores).numpy()
        for row, marginal in enumerate(self._field_marginals(name, table, len(terms))):
            scores[row] = marginal.from_normal(scores[row])
        return scores.numpy()

    def _field_marginals(self, name: str, table: Mapping[str, Any], runs: int) -> list[Any]:
        """Each run's, or None if the run lacks a value that it depends on."""
        inputs = self._inputs
        if name not in inputs.functions:
            return [inputs.marginals[name]] * runs
        needed = inputs.functions[name].names
        rows = [tuple(float(table[key][row]) for key in needed) for row in range(runs)]
        marginals = {
            row: inputs.resolve(name, dict(zip(needed, row, strict=True))).marginal(
                CPU, inputs.start
            )
            for row in set(rows)
            if all(map(math.isfinite, row))
        }
        return list(map(marginals.get, rows))

    def _marginal(self, name: str, point: Point) -> Marginal | None:
        """The input's law at a point, if that holds all that the law depends on."""
        inputs, part = self._inputs, self._inputs.given[name]
        needed = inputs.functions[name].names if name in inputs.functions else []
        if part.accumulated or part.drifts or not all(key in point for key in needed):
            return None
        if not needed:
            return inputs.marginals[name]
        return inputs.resolve(name, point).marginal(CPU, inputs.start)
