"""What an experiment is made of.

row           one method on one problem, labelled `problem/method`
replication   one row at one seed
record        what a replication measured, as plain data
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field

from matplotlib.figure import Figure

from tvbo.comparison.columns import Column
from tvbo.comparison.records import Kept, Record
from tvbo.comparison.replications import Replication
from tvbo.comparison.tables import Line, line_of


@dataclass(frozen=True)
class Row:
    """Attributes:
    measure: Runs one replication. It is sent to a worker, so it must be a module's function,
        or a `functools.partial` of one.
    seeds: How many it gets by default.
    quick: Whether `--quick` runs it.
    needs_gpu: Whether it is left out on the CPU.
    """

    label: str
    measure: Callable[[Replication], Record]
    seeds: int = 1
    quick: bool = False
    needs_gpu: bool = False


@dataclass(frozen=True)
class Quoted:
    """A line of figures that are not measured here: a paper's, or the reference."""

    label: str
    cells: Line


@dataclass(frozen=True)
class Table:
    """A line for each row, with each column computed from that row's records."""

    title: str
    columns: Mapping[str, Column]
    rows: Sequence[Row | Quoted]
    notes: str = ""

    def lines(self, kept: Kept) -> list[Line]:
        if not any(kept[row.label] for row in self.rows if isinstance(row, Row)):
            return []
        return [
            {"row": f"*{row.label}*", "seeds": ""} | dict.fromkeys(self.columns, "") | {**row.cells}
            if isinstance(row, Quoted)
            else {"row": row.label} | line_of(kept[row.label], self.columns)
            for row in self.rows
        ]


@dataclass(frozen=True)
class Digest:
    """A table whose lines compare or pool the records of several rows."""

    title: str
    lines: Callable[[Kept], list[Line]]
    notes: str = ""
    rows: Sequence[Row] = ()  # those that no other table runs


@dataclass(frozen=True)
class Experiment:
    """`figures` draws each picture by its file's name, or gives None if nothing is kept for it."""

    name: str
    title: str
    tables: Sequence[Table | Digest]
    figures: Mapping[str, Callable[[Kept], Figure | None]] = field(default_factory=dict)

    @property
    def rows(self) -> list[Row]:
        rows = [row for table in self.tables for row in table.rows if isinstance(row, Row)]
        return list({row.label: row for row in rows}.values())
