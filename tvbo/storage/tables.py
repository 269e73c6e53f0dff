"""Writing tables of runs as CSV."""

import csv
import io
import math
from collections.abc import Iterable, Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from tvbo.results.result import plain
from tvbo.spreadsheets.cells import guarded

Rows = Iterable[Mapping[str, Any]] | Iterable[Iterable[Any]]


def write_table(path: str | PathLike[str], rows: Rows) -> None:
    """Write CSV. The rows are dicts by column, or lists of which the first is the header."""
    # The byte-order mark makes spreadsheets read UTF-8.
    Path(path).write_text(csv_text(rows), "utf-8-sig", "backslashreplace", newline="")


def csv_text(rows: Rows) -> str:
    """Numbers keep every digit, and text stays text in a spreadsheet."""
    lines: list[Any] = list(rows)
    if lines and isinstance(lines[0], Mapping):
        names = list(dict.fromkeys(name for row in lines for name in row))
        lines = [names, *([row.get(name) for name in names] for row in lines)]
    text = io.StringIO()
    csv.writer(text).writerows(map(_written, line) for line in lines)
    return text.getvalue()


def _written(cell: Any) -> Any:
    if isinstance(cell, str):
        return guarded(cell)
    return cell if isinstance(cell, float) and math.isinf(cell) else plain(cell)
