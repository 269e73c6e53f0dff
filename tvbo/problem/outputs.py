"""Reading what a model returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from tvbo.problem.base import MARGIN, BaseProblem

_MOST_NUMBERS = 2**23  # in the arguments of one call of a vectorized model


def read_outputs(value: Any, count: int | None = None) -> dict[str, np.ndarray]:
    """Columns by output name: of `count` runs of a vectorized model, or else of one run."""
    named = value if isinstance(value, Mapping) else {MARGIN: value}
    if not named or not all(isinstance(name, str) for name in named):
        raise TypeError(f"The model must return a number, or a dict of them by name: {value!r}")
    return {name: _column(entry, name, count) for name, entry in named.items()}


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
    return {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}


def _column(entry: Any, name: str, count: int | None) -> np.ndarray:
    if torch.is_tensor(entry):
        entry = entry.detach().cpu().numpy()
    try:
        array = np.asarray(entry)
    except ValueError:
        array = np.asarray(None)
    if array.dtype.kind not in "fiub":  # true means that it stood, and false is a margin of zero
        raise TypeError(
            f"The model must return a number for {name!r}, but it returned a "
            f"{type(entry).__name__}: {entry!r:.80}."
        )
    if count is None and array.size != 1:
        raise TypeError(
            f"The model must return one number for {name!r}, not shape {array.shape}. "
            "For several outputs, return a dict of them by name."
        )
    if count is not None and (array.size != count or array.squeeze().ndim > 1):
        raise TypeError(
            f"A vectorized model must return shape ({count},) for {name!r}, not {array.shape}."
        )
    return array.astype(float, copy=False).reshape(-1)
