"""The arguments of a model whose one run is the whole life."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvbo.problem.columns import Columns, Point
from tvbo.problem.inputs.joint import Inputs


class HistoryColumns(Columns):
    """An argument that changes with time has a number for each instant, as in `load[17]`."""

    def __init__(self, inputs: Inputs, arguments: Sequence[str], instants: int) -> None:
        self._at_one_instant = Columns(inputs, arguments).names
        changing = [n for n in arguments if inputs.changes(n)]
        for name in changing:
            if name in inputs.labels or name in inputs.terms:
                raise ValueError(
                    f"With history=True, what changes over time must be a number, but {name!r} "
                    f"is a {'Choice' if name in inputs.labels else 'field'}."
                )
        super().__init__(inputs, [name for name in arguments if name not in changing])
        self.paths = {name: [f"{name}[{k}]" for k in range(instants)] for name in changing}
        self.names = [*self.names, *(column for path in self.paths.values() for column in path)]
        self.size += len(changing) * instants
        position = {name: i for i, name in enumerate(self.names)}
        by_argument = [self.paths.get(name, [name] * instants) for name in self._at_one_instant]
        self._index = torch.tensor(
            [[position[n] for n in row] for row in by_argument], device="cpu"
        )

    def arguments(self, point: Point) -> dict[str, Any]:
        table = {name: np.array([value]) for name, value in point.items()}
        return super().arguments(point) | {n: self._path(n, table)[0] for n in self.paths}

    def arrays(self, table: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        return super().arrays(table) | {name: self._path(name, table) for name in self.paths}

    def for_user(self, table: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        in_paths = {column for path in self.paths.values() for column in path}
        rest = super().for_user({name: x for name, x in table.items() if name not in in_paths})
        paths = {name: self._path(name, table) for name in self.paths}
        inputs = {name: rest[name] for name in self._arguments}
        return inputs | {n: np.fromiter(x, object, len(x)) for n, x in paths.items()} | rest

    def by_instant(self, points: Tensor) -> Tensor:
        """Points of whole runs, as `runs × instants × arguments`."""
        return points[:, self._index.T.to(points.device)]

    def whole(self, by_instant: Tensor) -> Tensor:
        """The inverse of `by_instant`."""
        points = by_instant.new_empty(len(by_instant), len(self.names))
        points[:, self._index.T.to(points.device)] = by_instant
        return points

    def _path(self, name: str, table: Mapping[str, np.ndarray]) -> np.ndarray:
        values = np.column_stack([table[column] for column in self.paths[name]])
        is_whole = name in self._inputs.counts and np.all(values % 1 == 0)
        return values.astype(int) if is_whole else values
