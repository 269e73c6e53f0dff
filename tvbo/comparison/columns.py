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


def precise(value: float) -> str:
    return scientific(value, 4) if 0 < abs(value) < 0.01 else f"{value:.5g}"


def percent(value: float) -> str:
    return f"{100 * value:.{2 if abs(value) < 0.01 else 1}f} %"


def design(values: dict[str, float]) -> str:
    return ", ".join(f"{value:.4g}" for value in values.values())


def _column(key: str, cell: Callable[[list], str]) -> Column:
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

    return _column(key, cell)


def statistic(
    of: Callable[[np.ndarray], float], key: str, form: Callable[[float], str] = number
) -> Column:
    return _column(key, lambda values: form(of(np.array(values, dtype=float))))


median = partial(statistic, lambda values: np.median(np.abs(values)))  # in size
worst = partial(statistic, lambda values: values[np.abs(values).argmax()])  # with its sign
least = partial(statistic, np.min)


def span(key: str, form: Callable[[float], str] = number) -> Column:
    return _column(key, lambda values: " to ".join(dict.fromkeys(map(form, _ends(values)))))


def count(key: str) -> Column:
    return _column(key, lambda values: f"{sum(map(bool, values))}/{len(values)}")


def text(key: str) -> Column:
    return _column(key, lambda values: "; ".join(dict.fromkeys(values)))


def by_name(key: str, form: Callable[[dict[str, float]], str]) -> Column:
    """The median of each entry of a dict."""
    return _column(
        key, lambda dicts: form({name: np.median([d[name] for d in dicts]) for name in dicts[0]})
    )


def _ends(values: list[float]) -> tuple[float, float]:
    return min(values), max(values)


def probabilities(values: dict[str, float]) -> str:
    return ", ".join(scientific(pf) if pf > 1e-12 else "0" for pf in values.values())


USAGE = {"seconds": mean("seconds"), "longest": worst("seconds"), "peak GB": worst("memory")}

PROBABILITY = {
    "calls": mean("calls"),
    "pf": mean("pf", partial(scientific, digits=4)),
    "median error": median("error", percent),
    "worst error": worst("error", percent),
    "interval holds": count("holds"),
    "converged": count("converged"),
} | USAGE

DESIGN = {
    "calls": mean("calls"),
    "cost evaluations": mean("cost_evaluations"),
    "design": by_name("design", design),
    "true cost": mean("true_cost", precise),
    "median error": median("cost_error", percent),
    "worst error": worst("cost_error", percent),
    "worst error of reported cost": worst("report_error", percent),
    "true pf": by_name("true_pf", probabilities),
    "true pf / max_pf": span("pf_over_target"),
    "interval holds": count("holds"),
    "converged": count("converged"),
} | USAGE
