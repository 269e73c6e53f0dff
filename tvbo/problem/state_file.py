"""The states of a `SpectralProblem`, from a CSV file or a workbook."""

import math
from collections.abc import Callable, Collection, Mapping
from os import PathLike
from typing import Any

from tvbo.problem import checks
from tvbo.problem.constraints import Extreme, Integral
from tvbo.spreadsheets.table import Table

# A file with such a column hardly means its states to be equally likely.
_LIKE_WEIGHTS = ("weight", "weights", "probability", "prob", "occurrence", "share", "count")


def read_states(
    path: str | PathLike[str],
    weights: Any,
    simulator: Callable[..., Any] | None,
    constraints: Mapping[str, Extreme | Integral],
    known: Collection[str],
) -> dict[str, list[float]]:
    """The columns that `weights` and the functions name, apart from the names already `known`.

    A simulator that does not name its arguments gets every column of numbers.
    """
    rates = [f for c in constraints.values() if isinstance(c, Integral) for f in c.functions]
    own = {} if simulator is None else checks.parameters(simulator, "The model")
    needed = [] if simulator is None else checks.required_names(simulator, "The model")
    needed = [name for name in needed if name not in known] + [weights] * isinstance(weights, str)
    offered = [*own, *(name for rate in rates for name in checks.parameters(rate, "A rate"))]
    table = Table(path, needed, [name for name in offered if name not in known])
    if not table.rows:
        raise ValueError(f"{path} has no states below its header.")
    for name in table.others:
        if weights is None and name.lower() in _LIKE_WEIGHTS:
            raise ValueError(f"{path} has a column {name!r}. Pass weights={name!r}, or rename it.")
    if simulator is None or any(each.kind is each.VAR_KEYWORD for each in own.values()):
        table.look_for([name for name in table.others if _is_numeric(table.numbers(name))])
    if not table.names:
        raise ValueError(f"Nothing uses a column of {path}, which has {table.others}.")
    columns = {name: table.numbers(name) for name in table.names}
    for name, column in columns.items():
        for row, value in enumerate(column):
            if not math.isfinite(value):
                raise table.fault(name, row, "A state needs a finite number here.")
    return columns


def _is_numeric(column: list[float]) -> bool:
    """A column of notes may hold a number here and there."""
    return sum(map(math.isfinite, column)) > len(column) / 2
