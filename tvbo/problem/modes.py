"""The failure modes in a model's outputs.

entry   one number of an array, named as in `stress[17]` or `stress[3, 17]`
pool    entries and numbers that are learnt together as one mode, which fails when any of them does
"""

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from tvbo.limits import check_limit
from tvbo.problem.outputs import Shapes
from tvbo.problem.problem import Problem

_FEW_NUMBERS = 12  # so many named margins can afford a surrogate each
_ENTRY = re.compile(r"(.+)\[(\d+(?:, \d+)*)\]")


@dataclass(frozen=True)
class Pool:
    """The margins of some outputs, side by side."""

    shapes: Shapes
    margins: np.ndarray  # runs × entries

    def names(self, columns: Sequence[int]) -> list[str]:
        outputs = list(self.shapes.items())
        starts = np.cumsum([0, *(math.prod(shape) for _, shape in outputs)])
        owners = np.searchsorted(starts, columns, side="right") - 1
        pairs = zip(owners, columns, strict=True)
        return [entry_name(outputs[i][0], outputs[i][1], column - starts[i]) for i, column in pairs]

    @property
    def numbers(self) -> list[int]:
        """The columns of the outputs that are single numbers."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()]).tolist()
        return [end - 1 for end, shape in zip(ends, self.shapes.values(), strict=True) if not shape]


class Modes:
    """Attributes:
    own: By mode that stands alone, its output and its position in that.
    pooled: By mode that is a pool, its outputs.
    """

    def __init__(
        self, problem: Problem, shapes: Shapes, named: Sequence[str], pool_numbers: bool = False
    ) -> None:
        """`named` holds the modes that must stand alone, beside those in cut sets."""
        if problem.history:
            shapes = _without_instants(shapes, len(problem.time))
        self._shapes, named, system = shapes, [*problem.cut_modes, *named], problem.system
        self._history = problem.history
        self.own = {name: (name, 0) for name, shape in shapes.items() if not shape}
        arrays = [name for name, shape in shapes.items() if shape]
        self.pooled: dict[str, list[str]] = {}
        if system == "parallel":
            entries = [(name, i) for name in arrays for i in range(math.prod(shapes[name]))]
            check_limit("entries in a parallel system", len(entries), "Return their greatest.")
            self.own |= {entry_name(name, shapes[name], i): (name, i) for name, i in entries}
            return
        self.own |= {name: found for name in named if (found := find_entry(name, shapes))}
        # A model of scatter cannot tell entries apart, so there each array keeps its own name.
        may_pool = system == "series" and problem.is_quasi_static
        unnamed = [name for name in shapes if name not in named and may_pool]
        if not (pool_numbers and sum(name in self.own for name in unnamed) > _FEW_NUMBERS):
            unnamed = [name for name in unnamed if name in arrays]
        self.pooled = {name: [name] for name in arrays if name not in unnamed}
        self.pooled |= {_either(unnamed): unnamed} if unnamed else {}
        self.own = {name: place for name, place in self.own.items() if name not in unnamed}

    @property
    def names(self) -> list[str]:
        return [*self.own, *self.pooled]

    def margins(self, outputs: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
        """Those of the modes that stand alone, from outputs with a row for each run."""
        if self._history:
            return {mode: outputs[mode] for mode in self.own}
        return {mode: _flat(outputs[name])[:, i] for mode, (name, i) in self.own.items()}

    def pools(self, outputs: Mapping[str, np.ndarray]) -> dict[str, Pool]:
        return {
            mode: Pool(
                {name: self._shapes[name] for name in names},
                np.concatenate([_flat(outputs[name]) for name in names], 1),
            )
            for mode, names in self.pooled.items()
        }


def entry_name(output: str, shape: tuple[int, ...], position: int) -> str:
    return f"{output}{[int(i) for i in np.unravel_index(position, shape)]}" if shape else output


def parse_entry(name: str) -> tuple[str, tuple[int, ...]] | None:
    """The output and the index in a name like an entry's."""
    match = _ENTRY.fullmatch(name)
    return (match[1], tuple(map(int, match[2].split(",")))) if match else None


def find_entry(name: str, shapes: Shapes) -> tuple[str, int] | None:
    """The output and the position of the entry with this name, if it is an entry's."""
    output, index = parse_entry(name) or ("", ())
    if name in shapes or not (shape := shapes.get(output)):
        return None
    if len(index) != len(shape) or any(i >= size for i, size in zip(index, shape, strict=True)):
        raise ValueError(f"There is no mode {name!r}: the output {output!r} has shape {shape}.")
    return output, int(np.ravel_multi_index(index, shape))


def _either(names: Sequence[str]) -> str:
    return " or ".join(names if len(names) <= 3 else [names[0], "another"])


def _without_instants(shapes: Shapes, instants: int) -> Shapes:
    for name, shape in shapes.items():
        if shape != (instants,):
            raise ValueError(
                f"With history=True the model must return {name!r} at each of the {instants} "
                f"instants, not {f'shape {shape}' if shape else 'one number'}. Go on to the last "
                "instant after a failure, and of many members return the least at each instant."
            )
    return dict.fromkeys(shapes, ())


def _flat(rows: np.ndarray) -> np.ndarray:
    return rows.reshape(len(rows), math.prod(rows.shape[1:]))
