"""The table of runs, cut to what fits a printed page."""

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvbo.results.fields import ResultFields

_MOST_ROWS = 300
_MOST_COLUMNS = 10
_MOST_OUTPUTS = 4  # unless the inputs leave room for more
_ENTRY = re.compile(r"(.+)\[(\d+(?:, \d+)*)\]")  # of an array, as in stress[17]


@dataclass(frozen=True)
class Column:
    name: str
    cells: list[Any]  # an array is its least and its greatest value
    is_margin: bool = False


@dataclass(frozen=True)
class RunsTable:
    total: int
    rows: list[int]  # the positions of the runs that are shown
    inputs: list[Column]
    outputs: list[Column]
    errors: list[str]
    hidden_columns: int


def runs_table(result: ResultFields, modes: Sequence[str]) -> RunsTable:
    """`modes` are those that govern, the likeliest first."""
    runs = {name: column for name, column in result.runs.items() if name != "error"}
    total = max(map(len, result.runs.values()), default=0)
    errors = result.runs.get("error", [""] * total)
    # The last runs are the nearest to failure. Those with an error get up to half the rows.
    failed = [row for row in range(total) if errors[row]][-_MOST_ROWS // 2 :]
    rows = sorted(list(dict.fromkeys([*failed, *reversed(range(total))]))[:_MOST_ROWS])

    def column(name: str, cell: Callable[[Any], Any], source: str, is_margin: bool) -> Column:
        return Column(name, [cell(runs[source][row]) for row in rows], is_margin)

    inputs = _inputs(result, list(runs))
    outputs = [name for name in runs if name not in inputs]
    sources = _outputs(runs, outputs, modes)
    shown = min(len(inputs), _MOST_COLUMNS - min(len(sources), _MOST_OUTPUTS))
    sources, inputs = sources[: _MOST_COLUMNS - shown], inputs[:shown]
    margins = set() if "states" in result.basis else {_owner(mode) for mode in result.pf_by_mode}
    return RunsTable(
        total,
        rows,
        [column(name, _range, name, False) for name in runs if name in inputs],
        [column(name, cell, source, source in margins) for name, cell, source in sources],
        [errors[row] for row in rows],
        len(runs) - len(inputs) - len({source for *_, source in sources}),
    )


def _inputs(result: ResultFields, names: Sequence[str]) -> list[str]:
    """The design variables and `t` first, then the inputs by importance."""
    modes = {_owner(mode) for mode in result.pf_by_mode} | {"margin"}
    arguments = result.basis.get("arguments") or [name for name in names if name not in modes]
    first = {"t", *(result.design or ()), *result.basis.get("states", {}).get("columns", ())}
    inputs = [name for name in names if name in arguments]
    return sorted(inputs, key=lambda name: (name not in first, -result.importance.get(name, 0)))


def _outputs(
    runs: dict[str, np.ndarray], outputs: Sequence[str], modes: Sequence[str]
) -> list[tuple[str, Callable[[Any], Any], str]]:
    """Each column's name, how its cell follows from an output, and that output's name."""
    ranks = {_owner(mode): rank for rank, mode in reversed(list(enumerate(modes)))}
    ranks |= {mode: rank for rank, mode in enumerate(modes)}
    whole = [
        (f"least of {name}" if any(map(np.ndim, runs[name])) else name, _least, name)
        for name in sorted(outputs, key=lambda name: ranks.get(name, len(modes)))
    ]
    entries = [
        (mode, _entry(tuple(map(int, match[2].split(",")))), match[1])
        for mode in modes
        if mode not in runs and (match := _ENTRY.fullmatch(mode)) and match[1] in outputs
    ]
    return [*whole, *entries[: _MOST_OUTPUTS - 1]]


def _owner(mode: str) -> str:
    return match[1] if (match := _ENTRY.fullmatch(mode)) else mode


def _range(cell: Any) -> Any:
    if np.ndim(cell):
        return [float(np.min(cell)), float(np.max(cell))]
    return cell.item() if isinstance(cell, np.generic) else cell


def _least(cell: Any) -> Any:
    return float(np.min(cell)) if np.ndim(cell) else _range(cell)


def _entry(index: tuple[int, ...]) -> Callable[[Any], float]:
    # A run with an error has one NaN in place of its array.
    return lambda cell: float(cell[index] if np.ndim(cell) else cell)
