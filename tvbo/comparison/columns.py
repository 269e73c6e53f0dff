"""The columns of the tables: statistics of one measured value over seeds."""

import re
from collections.abc import Callable
from functools import partial

import numpy as np

from tvbo.comparison.records import Record

Column = Callable[[list[Record]], str]


def number(value: float) -> str:
    """Three digits, or whole numbers in full up to ten million."""
    if 100 <= abs(value) < 1e7:
        return f"{value:,.0f}"
    return scientific(value) if abs(value) >= 1e7 or 0 < abs(value) < 0.01 else f"{value:.3g}"


def scientific(value: float, digits: int = 3) -> str:
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.{digits - 1}e}") if value else "0"


def percent(value: float) -> str:
    return f"{100 * value:.{2 if abs(value) < 0.01 else 1}f} %"


def column_of(key: str, cell: Callable[[list], str]) -> Column:
    """The `cell` of the values that the records have under `key`; empty if none has."""

    def column(records: list[Record]) -> str:
        values = [record[key] for record in records if record.get(key) is not None]
        return cell(values) if values else ""

    return column


def mean(key: str, form: Callable[[float], str] = number) -> Column:
    """The mean, with the standard deviation if there are several seeds."""

    def cell(values: list[float]) -> str:
        has_spread = len(values) > 1 and np.isfinite(values).all()
        spread = f" ± {number(float(np.std(values, ddof=1)))}" if has_spread else ""
        return form(float(np.mean(values))) + spread

    return column_of(key, cell)


def statistic(
    of: Callable[[np.ndarray], float], key: str, form: Callable[[float], str] = number
) -> Column:
    return column_of(key, lambda values: form(of(np.array(values, dtype=float))))


median = partial(statistic, lambda values: np.median(np.abs(values)))  # in size
worst = partial(statistic, lambda values: values[np.abs(values).argmax()])  # with its sign


def span(key: str, form: Callable[[float], str] = number) -> Column:
    return column_of(key, lambda values: " to ".join(dict.fromkeys(map(form, _ends(values)))))


def count(key: str) -> Column:
    return column_of(key, lambda values: f"{sum(map(bool, values))}/{len(values)}")


def _ends(values: list[float]) -> tuple[float, float]:
    return min(values), max(values)
