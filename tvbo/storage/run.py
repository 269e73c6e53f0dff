"""One simulator run, from request to outcome."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Trial:
    """A run to be made: call the simulator with `inputs`, and tell the study under `id`."""

    id: int
    inputs: dict[str, Any]


@dataclass(frozen=True)
class Run:
    id: int
    inputs: Mapping[str, float]  # a point: for a Choice a position, for a field its terms
    note: Mapping[str, Any] = field(default_factory=dict)
    outputs: Mapping[str, Any] | None = None  # each a float or an array
    error: str | None = None
    imported: bool = False  # it came from `data=`, and cost this study nothing

    @property
    def is_pending(self) -> bool:
        return self.outputs is None and self.error is None

    def point(self, arguments: Sequence[str]) -> tuple[float, ...]:
        return tuple(map(self.inputs.__getitem__, arguments))


def columns(
    runs: Iterable[Run], arguments: Sequence[str], outputs: Sequence[str]
) -> dict[str, np.ndarray]:
    """The finished runs as a table. A run that worked has an empty error."""
    finished = [run for run in runs if not run.is_pending]
    table = {name: np.array([run.inputs[name] for run in finished], float) for name in arguments}
    for name in outputs:
        cells = [(run.outputs or {}).get(name, np.nan) for run in finished]
        # With an array in each cell, the table still makes a DataFrame.
        table[name] = np.fromiter(cells, object if any(map(np.ndim, cells)) else float, len(cells))
    return table | {"error": np.array([run.error or "" for run in finished], dtype=object)}
