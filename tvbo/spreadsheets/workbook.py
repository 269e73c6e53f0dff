"""The sheets of an xlsx workbook, with the values that it last stored."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache, partial
from typing import Any

from tvbo.spreadsheets.cells import Cell, Unreadable
from tvbo.spreadsheets.sheet import Sheet, check_bytes

_UNCALCULATED = Unreadable(
    "is a formula without a stored value. Open the workbook in a spreadsheet, and save it"
)
_DATE = Unreadable("is a date or a time. Format the cell as a number, and type it again")


def workbook_sheets(content: bytes, name: str) -> dict[str, Sheet]:
    """By title."""
    with _reading(name):
        archive = zipfile.ZipFile(io.BytesIO(content))
    # zipfile never unpacks more than an entry declares.
    check_bytes(f"{name}, once unpacked,", sum(entry.file_size for entry in archive.infolist()))
    with _reading(name):
        # A program that cannot calculate formulas stores zeros, and asks for a calculation.
        stale = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
    try:
        from openpyxl import load_workbook
    except ImportError:
        raise ImportError(
            f'To read {name}, run pip install "tvbo[excel]", or save it as CSV.'
        ) from None

    @cache
    def book(values: bool) -> Any:
        return load_workbook(
            io.BytesIO(content), read_only=True, data_only=values, keep_links=False
        )

    def cells(title: str, values: bool) -> Iterator[tuple[Any, ...]]:
        sheet = book(values)[title]
        sheet.reset_dimensions()  # some programs state them wrongly
        return sheet.iter_rows()

    def rows(title: str) -> Iterator[list[Cell]]:
        with _reading(name):
            both = zip(cells(title, values=True), cells(title, values=False), strict=True)
            for values, formulas in both:
                yield [_cell(*cell, stale) for cell in zip(values, formulas, strict=True)]

    with _reading(name):
        titles = [sheet.title for sheet in book(True).worksheets]
    return {title: Sheet(f"{name}, sheet {title!r}", partial(rows, title)) for title in titles}


def _cell(stored: Any, written: Any, stale: bool) -> Cell:
    value = stored.value
    # A formula whose value is empty text has the type "str".
    lacks_value = (value is None and stored.data_type != "str") or (stale and value == 0)
    if written.data_type == "f" and lacks_value:
        return _UNCALCULATED
    if value is None:
        return ""
    return value if isinstance(value, str | int | float) else _DATE


@contextmanager
def _reading(name: str) -> Iterator[None]:
    """A damaged workbook can raise nearly anything, and a sound one warns of its styles."""
    warnings.filterwarnings("ignore", category=UserWarning, module="openpyxl")
    try:
        yield
    except Exception as error:
        raise ValueError(
            f"{name} is damaged, or is no xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error
