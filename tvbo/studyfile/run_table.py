"""A table of runs, with a simulator's own outputs or with the margins that are made of them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Any

from tvbo.spreadsheets.table import Table
from tvbo.study.data_file import errors_in
from tvbo.studyfile.loading import StudyFile


@dataclass(frozen=True)
class Row:
    """It leaves out the cells that are empty."""

    arguments: dict[str, Any]
    outputs: dict[str, float]
    error: str


class RunTable(Table):
    """It must have the columns `names`.

    Attributes:
        is_raw: Whether it holds the measured outputs, and not what the model returns.
        outputs: The names of the one or the other.
    """

    def __init__(self, file: StudyFile, path: str | PathLike[str], names: Sequence[str]) -> None:
        model, self._problem, self._path = file.model, file.problem, path
        known = dict.fromkeys([*self._problem.arguments, *model.measured, *model.returned, "error"])
        optional = [name for name in known if name not in names]
        super().__init__(path, names, optional, [*self._problem.columns.labels, "error"])
        has = set(self.names).issuperset
        self.is_raw = bool(model.measured) and (has(model.measured) or not has(model.returned))
        self.outputs = model.measured if self.is_raw else model.returned

    def runs(self) -> list[Row]:
        for name in (name for name in self.outputs if name not in self.names):
            raise ValueError(
                f"{self._path} has no column {name!r}, only {self.names + self.others}."
            )
        errors = errors_in(self)
        failed = {row for row, error in enumerate(errors) if error}
        outputs = {name: self.numbers(name, failed) for name in self.outputs}
        labels = self._problem.columns.labels
        arguments = {
            name: self.labels(name, labels[name]) if name in labels else self.numbers(name)
            for name in self._problem.arguments
            if name in self.names
        }
        return [Row(_cells(arguments, i), _cells(outputs, i), e) for i, e in enumerate(errors)]


def _cells(columns: dict[str, list[Any]], row: int) -> dict[str, Any]:
    cells = {name: column[row] for name, column in columns.items()}
    return {n: x for n, x in cells.items() if isinstance(x, str) or math.isfinite(x)}
