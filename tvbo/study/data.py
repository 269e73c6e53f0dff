"""Earlier runs, read from the table given as `data=`."""

import math
from collections.abc import Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np

from tvbo.learning.task import Task
from tvbo.limits import check_limit
from tvbo.notices import warn
from tvbo.problem import checks
from tvbo.problem.base import MARGIN
from tvbo.problem.outputs import Shapes
from tvbo.results.result import Result
from tvbo.storage.run import Run
from tvbo.study.data_arrays import arrays_in, joined_entries, path_columns
from tvbo.study.data_file import DataFile
from tvbo.study.outcomes import flaw_in, named_outputs

_ROWS_LISTED = 10  # in a warning


class Data:
    """Attributes: `runs`. They keep every numeric column, since any may prove to be an output."""

    def __init__(self, data: Any, task: Task) -> None:
        self._task, self._left_out, named = task, 0, named_outputs(task)
        self._file = DataFile(data, task) if isinstance(data, str | PathLike) else None
        table = self._file.columns(named) if self._file else _table(data)
        self._read(table)
        if self._has_values and not self._outputs and not named:
            raise ValueError(
                f"data has no column of outputs. Add {MARGIN!r}, or one for each failure mode."
            )
        self._check(named or [MARGIN] * (MARGIN in table or MARGIN in self._shapes))

    def check(self, needed: Sequence[str], shapes: Shapes) -> None:
        """Refuse a table without the `needed` outputs, and warn of rows that will not be used.

        A file may spell those otherwise, so that `runs` have their names only after this.
        """
        if self._file:
            self._read(self._file.columns(needed))
        self._check(needed)
        for name in needed:
            if self._shapes.get(name, shapes[name]) != shapes[name]:
                raise ValueError(
                    f"In data, {name!r} has shape {self._shapes[name]}, but the model returns "
                    f"shape {shapes[name]}."
                )

    def _read(self, table: dict[str, list[Any]]) -> None:
        task, self._rows = self._task, max(map(len, table.values()), default=0)
        check_limit("runs", self._rows)
        errors = [_message(cell) for cell in table.pop("error", [None] * self._rows)]
        columns = task.problem.columns
        for name, path in columns.paths.items():
            table |= path_columns(table, name, path, task.latent.times)
        terms = {term for names in columns.fields.values() for term in names}
        inputs = {name: self._argument(table, name) for name in columns.names if name not in terms}
        for name in columns.fields:
            inputs |= self._terms(table, name, inputs)
        inputs = {name: inputs[name] for name in columns.names}
        named = named_outputs(task)
        others = table.keys() - {*inputs, *columns.fields, *columns.paths}
        outputs: dict[str, list[Any]] = {
            name: arrays_in(column, name) or _numbers(column, name, name in (MARGIN, *named))
            for name, column in table.items()
            if name in others
        }
        outputs |= joined_entries(outputs)
        self._shapes = {n: max(map(np.shape, column), default=()) for n, column in outputs.items()}
        self._outputs = [
            name
            for name, column in outputs.items()
            if name in (MARGIN, *named) or any(map(_is_whole, column))
        ]
        self._by_row: dict[int, Run] = {}
        for row, error in enumerate(errors):
            point = {name: column[row] for name, column in inputs.items()}
            values = {n: column[row] for n, column in outputs.items() if _is_whole(column[row])}
            if all(map(math.isfinite, point.values())) and (values or error):
                self._by_row[row] = Run(0, point, {}, None if error else values, error, True)
        self.runs = list(self._by_row.values())
        self._has_values = not all(errors)

    def _check(self, needed: Sequence[str]) -> None:
        for name in needed:
            if self._has_values and name not in self._outputs:
                hint = checks.suggest(name, self._outputs)
                raise ValueError(f"data has no column for the output {name!r}. {hint}")
        unused = [
            number
            for row, number in enumerate(self._file.rows if self._file else range(self._rows))
            if (run := self._by_row.get(row)) is None
            or (run.outputs and flaw_in(run.outputs, needed, self._task))
        ]
        if len(unused) > self._left_out:
            self._left_out = len(unused)
            listed = ", ".join(map(str, unused[:_ROWS_LISTED])) + ", …" * (
                len(unused) > _ROWS_LISTED
            )
            warn(
                f"{len(unused)} of the {self._rows} rows of data lack a value: left out ({listed})."
            )

    def _argument(self, table: Mapping[str, list[Any]], name: str) -> list[float]:
        if name in table and name in self._task.problem.columns.labels:
            return _positions(table[name], name, self._task.problem.columns.labels[name])
        if name in table:
            return _numbers(table[name], name, strict=True)
        if name in self._task.latent.inputs.seeds:  # only that they differ matters
            return [-1.0 - row for row in range(self._rows)]
        if name in self._task.space.constants:
            return [self._task.space.constants[name]] * self._rows
        raise ValueError(f"data has no column {name!r}. {checks.suggest(name, table)}")

    def _terms(
        self, table: Mapping[str, list[Any]], name: str, known: Mapping[str, list[float]]
    ) -> dict[str, list[float]]:
        """A field's terms: from its arrays, as a result has them, or as a store exports them."""
        columns = self._task.problem.columns
        names = columns.fields[name]
        if names[0] in table:
            return {term: self._argument(table, term) for term in names}
        if name not in table and any(column.startswith(f"{name}[") for column in table):
            raise ValueError(
                f"data has the terms of another field than {name!r} is now: its points, marginal "
                "or correlation differ. Those runs cannot be used."
            )
        if name not in table:
            raise ValueError(f"data has no column {name!r}. {checks.suggest(name, table)}")
        terms = columns.terms(name, table[name], known)
        if strange := int(np.isnan(terms[:, 0]).sum()):
            warn(f"In {strange} rows of data, {name!r} is no field that its expansion can give.")
        return dict(zip(names, terms.T.tolist(), strict=True))


def _positions(column: Sequence[Any], name: str, labels: Sequence[Any]) -> list[float]:
    """Of each cell among the labels, which a file may have turned into text. NaN if missing."""
    # An export puts an apostrophe before text that a spreadsheet would take for a formula.
    spellings = (lambda label: f"'{label}", str, lambda label: label)
    known = {spell(label): float(i) for spell in spellings for i, label in enumerate(labels)}
    positions = []
    for row, cell in enumerate(column):
        cell = None if cell != cell or (cell == "" and "" not in known) else cell
        if cell is not None and cell not in known:
            raise ValueError(
                f"Row {row} of the column {name!r} in data is {cell!r}, which is none of its "
                f"labels: {', '.join(map(repr, labels))}."
            )
        positions.append(known.get(cell, math.nan))
    return positions


def _table(data: Any) -> dict[str, list[Any]]:
    form = "data must be a file's path, a DataFrame, a dict of columns, or a result's runs"
    data = data.runs if isinstance(data, Result) else data
    if not hasattr(data, "keys"):
        raise TypeError(f"{form}, not a {type(data).__name__}.")
    names = [str(name) for name in data]
    if len(set(names)) < len(names):
        raise ValueError(f"data has two columns named {max(names, key=names.count)!r}.")
    try:
        table = {str(name): _cells(data[name]) for name in data}
    except TypeError:
        raise TypeError(f"{form}: each value must be a list, with an entry per run.") from None
    if len({len(column) for column in table.values()}) > 1:
        lengths = ", ".join(f"{name!r} has {len(column)}" for name, column in table.items())
        raise ValueError(f"The columns of data must be of equal length, but {lengths}.")
    return table


def _is_whole(value: Any) -> bool:
    return bool(np.isfinite(value).all())


def _cells(column: Any) -> list[Any]:
    # `DataFrame.to_dict()` gives each column as a dict by row.
    return list(column.values() if isinstance(column, Mapping) else column)


def _message(cell: Any) -> str | None:
    return str(cell) if isinstance(cell, str) and cell.strip() else None


def _numbers(column: Sequence[Any], name: str, strict: bool) -> list[float]:
    """NaN for a missing value. Text that is no number is missing too, or if `strict` refused."""
    numbers = []
    for row, cell in enumerate(column):
        try:
            numbers.append(float(cell))
        except (TypeError, ValueError):
            if strict and _message(cell):
                raise ValueError(
                    f"Row {row} of the column {name!r} in data is {cell!r}, which is no number."
                ) from None
            numbers.append(math.nan)
    return numbers
