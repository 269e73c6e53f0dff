"""Reading what a model returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from tvbo.limits import check_limit
from tvbo.problem.base import MARGIN, BaseProblem

Shapes = Mapping[str, tuple[int, ...]]  # by output; that of a number is ()

_MOST_NUMBERS = 2**23  # in the arguments of one call of a vectorized model


def read_outputs(value: Any, count: int | None = None) -> dict[str, np.ndarray]:
    """Outputs by name, with a row for each of `count` runs of a vectorized model, or for one."""
    named = value if isinstance(value, Mapping) else {MARGIN: value}
    if not named or not all(isinstance(name, str) for name in named):
        raise TypeError(
            f"The model must return a number, an array, or a dict of them by name: {value!r:.200}"
        )
    outputs = {name: _rows(entry, name, count) for name, entry in named.items()}
    entries = sum(rows[0].size for rows in outputs.values() if rows.ndim > 1)
    check_limit("entries in a run's arrays", entries, "Return the least of each member's.")
    return outputs


def shapes_of(outputs: Mapping[str, Any]) -> Shapes:
    """Those of one run's outputs."""
    return {name: np.shape(value) for name, value in outputs.items()}


def evaluate(problem: BaseProblem, points: np.ndarray) -> dict[str, np.ndarray]:
    """Run a cheap model in process, at `runs × arguments` points."""
    if problem.model is None:
        raise ValueError("The problem has no model to evaluate.")
    columns = problem.columns
    if problem.vectorized:
        # A field's arrays are far larger than its terms, so they are made a block at a time.
        blocks = np.array_split(points, len(points) * columns.size // _MOST_NUMBERS + 1)
        rows = [
            read_outputs(
                problem.model(**columns.arrays(dict(zip(columns.names, block.T, strict=True)))),
                len(block),
            )
            for block in blocks
        ]
    else:
        rows = [
            read_outputs(
                problem.model(**columns.arguments(dict(zip(columns.names, x, strict=True))))
            )
            for x in points.tolist()
        ]
    for row in rows:
        if row.keys() != rows[0].keys():
            raise TypeError(
                f"The model must return the same outputs at every run, but it gave "
                f"{list(rows[0])} and then {list(row)}."
            )
        for name, first in rows[0].items():
            check_shape(name, row[name].shape[1:], first.shape[1:])
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}


def check_numbers(shapes: Shapes) -> None:
    for name, shape in shapes.items():
        if shape:
            raise TypeError(f"The model must return one number for {name!r}, not shape {shape}.")


def check_shape(name: str, shape: tuple[int, ...], earlier: tuple[int, ...]) -> None:
    if shape != earlier:
        now, then = (f"shape {each}" if each else "one number" for each in (shape, earlier))
        raise ValueError(
            f"The model returned {now} for {name!r}, but earlier {then}. Each entry must mean "
            "the same in every run: a history goes on to its last instant, and a mesh that "
            "changes gives the least margin of each member."
        )


def _rows(entry: Any, name: str, count: int | None) -> np.ndarray:
    if torch.is_tensor(entry):
        entry = entry.detach().cpu().numpy()
    try:
        array = np.asarray(entry)
    except ValueError:
        array = np.asarray(None)
    # True means that it stood, and false is a margin of zero.
    if array.dtype.kind not in "fiub" or not array.size:
        raise TypeError(
            f"The model must return a number for {name!r}, or an array of numbers, but it "
            f"returned a {type(entry).__name__}: {entry!r:.80}."
        )
    # This is a copy, since a model may write each run's margins into the same array.
    array = np.ma.filled(entry.astype(float), np.nan) if np.ma.isMA(entry) else array.astype(float)
    if array.size == (count or 1) and array.squeeze().ndim <= 1:
        return array.reshape(-1)
    if count is None:
        return array[None]
    if array.ndim < 2 or len(array) != count:
        raise TypeError(
            f"A vectorized model must return shape ({count},) for {name!r}, not {array.shape}. "
            "An array of margins has a row for each run."
        )
    return array
