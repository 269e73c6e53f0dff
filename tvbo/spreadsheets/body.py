"""Which of the rows below a header are data, and which are units, notes or mistakes."""

import re
from collections.abc import Collection, Sequence
from itertools import pairwise

from tvbo.spreadsheets.cells import Cell, as_text, folded, is_empty, readings
from tvbo.spreadsheets.header import Header
from tvbo.spreadsheets.sheet import Row

_SUMMARIES = {"total", "totals", "sum", "mean", "average", "min", "max", "summe", "mittelwert"}
_FOOTER = 5  # the last rows, where those may stand
_NO_UNIT = re.compile(r"\s*(#|-?\d(?!/))")  # an error or a value, but not 1/s


def data_rows(header: Header, numeric: Collection[int], textual: Collection[int]) -> list[Row]:
    """Each is at least as long as the header. The arguments are the columns that are wanted."""
    top, headings = header.row
    rows = [
        (number, cells)
        for number, cells in header.sheet.rows()
        # Files that were joined end to end repeat their header.
        if number > top and cells != headings and not _is_note(cells, header, textual)
    ]
    if rows and _has_units(rows[0][1], numeric):
        del rows[0]
    _check_lengths(header, rows)
    for row in rows[1:][-_FOOTER:]:
        _check_is_no_summary(header, row, textual)
    rows = [(number, cells + [""] * (len(headings) - len(cells))) for number, cells in rows]
    wanted = [*numeric, *textual]
    return [row for row in rows if not all(is_empty(row[1][index]) for index in wanted)]


def _is_note(cells: Sequence[Cell], header: Header, textual: Collection[int]) -> bool:
    """Text that has its row to itself, or that follows a # and a space."""
    first, *others = (index for index, cell in enumerate(cells) if not is_empty(cell))
    if not isinstance(text := cells[first], str) or first in textual or readings(text):
        return False
    return text.startswith("# ") or (not others and sum(map(bool, header.headings)) > 1)


def _has_units(cells: Sequence[Cell], numeric: Collection[int]) -> bool:
    units = [cells[index] for index in numeric if index < len(cells) and not is_empty(cells[index])]
    return bool(units) and all(
        isinstance(unit, str) and not readings(unit) and not _NO_UNIT.match(unit) for unit in units
    )


def _check_lengths(header: Header, rows: Sequence[Row]) -> None:
    """A cell that is split in two moves all those after it into the wrong columns."""
    width, separator = len(header.headings), header.sheet.separator
    # Some programs end every row with a separator.
    all_padded = all(len(cells) == width + 1 and is_empty(cells[-1]) for _, cells in rows)
    for number, cells in rows:
        if separator == " " and len(cells) != width:
            advice = "Separate the cells by commas, semicolons or tabs."
        elif separator == "," and len(cells) > width and not all_padded and _has_split(cells):
            advice = "If its numbers have commas, separate the cells by semicolons."
        else:
            continue
        raise ValueError(
            f"{header.sheet.name}, row {number}: there are {len(cells)} cells, but the header has "
            f"{width}. {advice}"
        )


def _has_split(cells: Sequence[Cell]) -> bool:
    """Whether two neighbours could be the halves of one number."""
    return any(readings(f"{before},{after}") for before, after in pairwise(cells) if after)


def _check_is_no_summary(header: Header, row: Row, textual: Collection[int]) -> None:
    number, cells = row
    first = next(index for index, cell in enumerate(cells) if not is_empty(cell))
    if first not in textual and folded(word := as_text(cells[first])).rstrip(":") in _SUMMARIES:
        raise ValueError(
            f"{header.sheet.name}, row {number}: {word!r} seems to sum up the rows above. "
            "Delete that row, or rename it if it is one of them."
        )
