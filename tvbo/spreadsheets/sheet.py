"""A grid of cells, from whichever kind of file, and how large it may be."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass

from tvbo.spreadsheets.cells import Cell, is_empty

MAX_BYTES = 50_000_000  # room for the most runs of the most inputs, with every digit
MAX_ROWS = 20_000  # twice the most states
MAX_CELLS = 5_000_000
_GRID = 1_048_576, 16_384  # the rows and columns of a spreadsheet, filled or not

Row = tuple[int, list[Cell]]  # its number, as a spreadsheet shows it, and its cells


@dataclass(frozen=True)
class Sheet:
    name: str  # for messages
    read: Callable[[], Iterable[list[Cell]]]
    separator: str | None = None  # a workbook has none

    def rows(self) -> Iterator[Row]:
        """Those that hold anything. They are read only as far as they are asked for."""
        rows = size = 0
        for number, cells in enumerate(self.read(), 1):
            if (size := size + len(cells)) > MAX_CELLS:
                raise too_large(self.name, f"{MAX_CELLS:,} cells")
            if number > _GRID[0] or len(cells) > _GRID[1]:
                raise too_large(self.name, f"{_GRID[0]:,} lines of {_GRID[1]:,} columns")
            if cells and not all(map(is_empty, cells)):
                if (rows := rows + 1) > MAX_ROWS:
                    raise too_large(self.name, f"{MAX_ROWS:,} rows")
                yield number, cells


def check_bytes(name: str, size: int) -> None:
    if size > MAX_BYTES:
        raise too_large(name, f"{MAX_BYTES // 10**6} MB")


def too_large(name: str, limit: str) -> ValueError:
    return ValueError(
        f"{name} is too large: tvbo reads at most {limit}. "
        "Save only the rows and columns that are needed."
    )


def column_letters(index: int) -> str:
    """A for 0, and AA for 26."""
    return (column_letters(index // 26 - 1) if index >= 26 else "") + chr(ord("A") + index % 26)
