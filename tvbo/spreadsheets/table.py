"""A table in a file, whose columns are read as numbers, text or labels."""

import math
from collections.abc import Collection, Container, Iterable, Sequence
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

from tvbo.spreadsheets.body import data_rows
from tvbo.spreadsheets.cells import Cell, Unreadable, as_text, folded, is_missing, readings
from tvbo.spreadsheets.delimited import delimited_sheets
from tvbo.spreadsheets.header import find_header
from tvbo.spreadsheets.sheet import MAX_BYTES, Sheet, check_bytes, column_letters
from tvbo.spreadsheets.workbook import workbook_sheets

_ZIP, _OLD_OFFICE = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"  # how such files begin


class Table:
    """Finds the table that has the columns `names`, and perhaps the `optional` ones.

    Args:
        path: A CSV file or an xlsx workbook. `book.xlsx#runs` names a sheet.
        text: The names of the columns that hold no numbers.

    Attributes:
        names: Those of the wanted columns that it has.
        others: The names of its other columns.
        rows: The number of each row of data, as a spreadsheet shows it.
    """

    def __init__(
        self,
        path: str | PathLike[str],
        names: Iterable[str],
        optional: Iterable[str] = (),
        text: Collection[str] = (),
    ) -> None:
        names, optional = list(names), list(optional)
        self._header = find_header(_sheets(Path(path).expanduser()), names, optional)
        self.names: list[str] = []
        self.look_for([*names, *optional])
        numeric = [name for name in self.names or self.others if name not in text]
        rows = data_rows(
            self._header,
            [self._columns[name] for name in numeric],
            [index for name, index in self._columns.items() if name in text],
        )
        self.rows = [number for number, _ in rows]
        self._cells = [cells for _, cells in rows]

    def look_for(self, optional: Iterable[str]) -> None:
        """Add to the wanted columns those of these that it has."""
        wanted = self._header.columns([*self.names, *optional])
        others = self._header.others(set(wanted.values()))
        self.names, self.others = list(wanted), [name for name in others if name not in wanted]
        self._columns = others | wanted

    def numbers(self, name: str, excused: Container[int] = ()) -> list[float]:
        """NaN where a value is missing.

        A cell that is no number is refused if the column is a wanted one, unless its position is
        among the `excused`. Otherwise it counts as missing.
        """
        strict = name in self.names
        cells = self._column(name)
        column = list(map(readings, cells))
        marks = _decimal_marks(column)
        numbers = []
        for row, (cell, found) in enumerate(zip(cells, column, strict=True)):
            values = set(found.values())
            if len(values) > 1:
                values = {found[mark] for mark in marks or self._usual_marks or self._marks(cell)}
            if len(values) != 1 and strict and row not in excused and not is_missing(cell):
                raise self.fault(name, row, _why_no_number(cell, values))
            numbers.append(float(values.pop()) if len(values) == 1 else math.nan)
        return numbers

    def texts(self, name: str) -> list[str]:
        for row, cell in enumerate(cells := self._column(name)):
            if isinstance(cell, Unreadable):
                raise self.fault(name, row, f"The cell {cell.why}.")
        return list(map(as_text, cells))

    def labels(self, name: str, labels: Sequence[Any]) -> list[Any]:
        """The label that each cell spells, or NaN where it is missing."""
        column = []
        cells = zip(self.texts(name), self.numbers(name, range(len(self.rows))), strict=True)
        for row, (text, number) in enumerate(cells):
            meant = (
                [label for label in labels if text == str(label)]
                or [label for label in labels if folded(text) == folded(str(label))]
                or [label for label in labels if number == label or (label is None and not text)]
            )
            if len(meant) != 1 and not is_missing(text):
                listed = ", ".join(map(repr, labels))
                raise self.fault(name, row, f"{text!r:.60} is none of its labels: {listed}.")
            column.append(meant[0] if meant else math.nan)
        return column

    def fault(self, name: str, row: int, cause: str) -> ValueError:
        """An error about a cell. `row` counts the rows of data from zero."""
        return ValueError(
            f"{self._header.sheet.name}, row {self.rows[row]}, "
            f"column {column_letters(self._columns[name])} ({name!r}): {cause}"
        )

    def _column(self, name: str) -> list[Cell]:
        return [cells[self._columns[name]] for cells in self._cells]

    def _marks(self, cell: Cell) -> str:
        """Where no number shows the decimal mark: between commas, a point is one."""
        return "." if self._header.sheet.separator == "," and "." in str(cell) else ".,"

    @cached_property
    def _usual_marks(self) -> set[str]:
        """For a column that does not show its own: those of the wanted columns, or else of all."""
        for names in (self.names, self.others):
            cells = (cell for name in names for cell in self._column(name))
            if marks := _decimal_marks(map(readings, cells)):
                return marks
        return set()


def _decimal_marks(column: Iterable[dict[str, float]]) -> set[str]:
    """Those of the numbers that can be read in one way only."""
    return {mark for found in column if len(found) == 1 for mark in found}


def _why_no_number(cell: Cell, values: Collection[float]) -> str:
    if isinstance(cell, Unreadable):
        return f"The cell {cell.why}."
    text = as_text(cell)
    if values:
        return (
            f"{text!r} could be {min(values, key=abs):g} or {max(values, key=abs):g}. "
            "Save the numbers without thousands separators, or with four decimals."
        )
    what = "an error of the spreadsheet" if text.startswith(("#", "Err:")) else "no number"
    return f"{text!r:.60} is {what}. Correct it, or empty the cell."


def _sheets(path: Path) -> list[Sheet]:
    book, _, title = path.name.partition("#")
    if book and title and not path.exists():
        path = path.with_name(book)
    else:
        title = ""
    with path.open("rb") as file:
        content = file.read(MAX_BYTES + 1)
    check_bytes(path.name, len(content))
    if content.startswith(_OLD_OFFICE):
        raise ValueError(
            f"{path.name} is an old xls workbook, or has a password. Save it as xlsx or CSV."
        )
    if not content.startswith(_ZIP):
        return delimited_sheets(content, path.name)
    sheets = workbook_sheets(content, path.name)
    chosen = [sheet for name, sheet in sheets.items() if title.lower() in ("", name.lower())]
    if not chosen:
        raise ValueError(f"{path.name} has no sheet {title!r}, only {list(sheets)}.")
    return chosen
