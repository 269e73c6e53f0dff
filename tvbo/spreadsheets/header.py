"""Finding the row that names a table's columns, and the column of each name."""

import difflib
import re
from collections import Counter
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from itertools import islice

from tvbo.spreadsheets.cells import as_text, folded, readings
from tvbo.spreadsheets.sheet import Row, Sheet, column_letters

_DEPTH = 100  # filled rows among which the header is sought
_LISTED = 20  # headings in a message
# As in "load [kN]", "load (kN)", "load / kN" and "load, kN". The 17 of "stress[17]" is no unit.
_UNIT = re.compile(r"(?:\s\[[^][]*\]|\[(?!\d+\])[^][]*\]|\([^()]*\)|(?:\s/|,|\sin)\s\S+)$")


def without_unit(heading: str) -> str:
    return _UNIT.sub("", heading).strip() or heading


# From strict to lenient, so that "E" and "e" each find their own column.
_LIKENESSES: list[tuple[Callable[[str], str], Callable[[str], str]]] = [
    (str, str),
    (str, without_unit),
    (folded, str),
    (folded, without_unit),
]


@dataclass(frozen=True)
class Header:
    sheet: Sheet
    row: Row
    headings: list[str]

    def matches(self, names: Sequence[str]) -> dict[str, list[int]]:
        """The columns that each name could mean, for the names that have any."""
        found: dict[str, list[int]] = {}
        free = {index: heading for index, heading in enumerate(self.headings) if heading}
        for spell, trim in _LIKENESSES:
            spelt: dict[str, list[int]] = {}
            for index, heading in free.items():
                spelt.setdefault(spell(trim(heading)), []).append(index)
            for name in names:
                if name not in found and spell(name) in spelt:
                    found[name] = spelt.pop(spell(name))
                    for index in found[name]:
                        del free[index]
        return found

    def columns(self, names: Sequence[str]) -> dict[str, int]:
        """The column of each name that has one."""
        found = self.matches(names)
        for name, (first, *others) in found.items():
            if others:
                both = (f"{column_letters(i)} ({self.headings[i]!r})" for i in (first, others[0]))
                raise ValueError(
                    f"{self.sheet.name}, row {self.row[0]}: the columns {' and '.join(both)} "
                    f"could both be {name!r}. Rename one."
                )
        return {name: found[name][0] for name in names if name in found}

    def others(self, taken: Container[int]) -> dict[str, int]:
        """The remaining columns, named without their units where that keeps them apart."""
        short = list(map(without_unit, self.headings))
        uses = Counter(short)
        return {
            short[index] if uses[short[index]] == 1 else heading: index
            for index, heading in enumerate(self.headings)
            if heading and index not in taken
        }

    def lacks(self, name: str) -> ValueError:
        headings = [heading[:40] for heading in self.headings if heading]
        close = difflib.get_close_matches(name, headings, n=1)
        listed = ", ".join(map(repr, headings[:_LISTED])) + ", …" * (len(headings) > _LISTED)
        return ValueError(
            f"{self.sheet.name} has no column {name!r}. "
            + (f"Did you mean {close[0]!r}? " if close else "")
            + f"Its header seems to be row {self.row[0]}: {listed}."
        )


def find_header(sheets: Sequence[Sheet], names: Sequence[str], optional: Sequence[str]) -> Header:
    """The first row with the most of the names; or failing those, with the most text."""

    def named(header: Header) -> tuple[int, int]:
        found = header.matches([*names, *optional])
        return sum(name in found for name in names), len(found)

    def merit(header: Header) -> tuple[int, ...]:
        return *named(header), sum(bool(text) and not readings(text) for text in header.headings)

    best, faults = [], []
    for sheet in sheets:
        try:
            rows = list(islice(sheet.rows(), _DEPTH))
        except ValueError as fault:  # with a wrong separator, quotes need not pair up
            faults.append(fault)
        else:
            best += sorted((_header(sheet, row) for row in rows), key=merit, reverse=True)[:1]
    header = max(best, key=merit, default=None)
    if faults and (header is None or named(header)[0] < max(len(names), 1)):
        raise faults[0]
    if header is None:
        raise ValueError(f"{sheets[0].name} is empty.")
    if header.sheet.separator is None and named(header)[0] == len(names):
        rivals = [other for other in best if other is not header and named(other) == named(header)]
        if rivals:
            raise ValueError(
                f"Both {header.sheet.name} and {rivals[0].sheet.name} have the columns. "
                "Name one after the file's name, as in book.xlsx#Sheet1."
            )
    found = header.matches([*names, *optional])
    for name in names:
        if name not in found:
            raise header.lacks(name)
    return header


def _header(sheet: Sheet, row: Row) -> Header:
    headings = list(map(as_text, row[1]))
    headings[0] = headings[0].removeprefix("# ")  # as numpy writes it
    return Header(sheet, row, headings)
