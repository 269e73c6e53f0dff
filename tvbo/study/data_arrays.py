"""Arrays in a table of earlier runs: one in each cell, or a column for each entry."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from tvbo.problem.modes import parse_entry


def arrays_in(column: Sequence[Any], name: str) -> list[Any] | None:
    """The cells as arrays, with NaN for one that is missing. None if they are no arrays."""
    try:
        cells = [np.array(cell, float) if np.ndim(cell) else math.nan for cell in column]
    except (TypeError, ValueError):
        return None
    shapes = {np.shape(cell): row for row, cell in enumerate(cells) if np.size(cell) > 1}
    if len(shapes) > 1:
        rows = " and ".join(f"row {row} has {shape}" for shape, row in list(shapes.items())[:2])
        raise ValueError(f"The arrays of {name!r} in data must have one shape, but {rows}.")
    return cells if shapes else None


def joined_entries(outputs: Mapping[str, Sequence[Any]]) -> dict[str, list[np.ndarray]]:
    """The arrays that have a column for every entry, as in `stress[0]`, `stress[1]` and so on."""
    entries: dict[str, dict[tuple[int, ...], Sequence[Any]]] = defaultdict(dict)
    for name, column in outputs.items():
        if (entry := parse_entry(name)) and entry[0] not in outputs:
            entries[entry[0]][entry[1]] = column
    joined = {}
    for name, columns in entries.items():
        shape = tuple(i + 1 for i in max(columns))
        if 1 < len(columns) == math.prod(shape) and columns.keys() == set(np.ndindex(shape)):
            rows = np.array([columns[index] for index in sorted(columns)], float).T
            joined[name] = list(rows.reshape(-1, *shape))
    return joined


def path_columns(
    table: Mapping[str, Sequence[Any]], name: str, path: Sequence[str], times: np.ndarray | None
) -> dict[str, list[float]]:
    """A column for each instant of a history's argument, unless the table has those."""
    rows = max(map(len, table.values()), default=0)
    if path[0] in table or (name not in table and name != "t"):
        return {}
    cells = table.get(name, [times] * rows)
    for row, cell in enumerate(cells):
        if np.shape(cell) != (len(path),):
            raise ValueError(
                f"Row {row} of the column {name!r} in data must be an array of {len(path)} values, "
                "one for each instant."
            )
    return dict(zip(path, np.array(cells, float).reshape(rows, len(path)).T.tolist(), strict=True))
