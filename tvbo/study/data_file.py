"""Earlier runs in a CSV file or a workbook."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

from tvbo.learning.task import Task
from tvbo.problem.base import MARGIN
from tvbo.problem.modes import parse_entry
from tvbo.spreadsheets.cells import folded, is_missing
from tvbo.spreadsheets.table import Table

_ALL_IS_WELL = {"0", "0.0", "false", "no", "ok"}  # what people write for "no error"


class DataFile:
    """Attributes: `rows`, the number of each run's row in the file."""

    def __init__(self, path: str | PathLike[str], task: Task) -> None:
        columns = task.problem.columns
        terms = [term for names in columns.fields.values() for term in names]
        terms += columns.paths.get("t", [])
        optional = [name for name in columns.names if name in (*terms, *task.space.constants)]
        names = [name for name in columns.names if name not in optional]
        self._inputs, self._labels = columns.names, columns.labels
        self._table = Table(path, names, [*optional, MARGIN, "error"], [*self._labels, "error"])
        self.rows = self._table.rows
        if not self.rows:
            raise ValueError(f"{path} has no runs below its header.")

    def columns(self, outputs: Sequence[str]) -> dict[str, list[Any]]:
        """All of them. Those of the `outputs` get these very names, and must hold numbers."""
        table = self._table
        # The index of an array's entry would pass for a unit.
        arrays = {entry[0] for entry in map(parse_entry, table.others) if entry and 0 in entry[1]}
        table.look_for([name for name in outputs if name not in arrays])
        errors = errors_in(table)
        failed = {row for row, error in enumerate(errors) if error}
        return {
            name: table.labels(name, self._labels[name])
            if name in self._labels
            else table.numbers(name, () if name in self._inputs else failed)
            for name in table.names + table.others
            if name != "error"
        } | {"error": errors}


def errors_in(table: Table) -> list[str]:
    """Each row's error, which is empty for a run that worked."""
    texts = table.texts("error") if "error" in table.names else [""] * len(table.rows)
    return ["" if is_missing(text) or folded(text) in _ALL_IS_WELL else text for text in texts]
