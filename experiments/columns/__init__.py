"""The columns of the tables: those of `tvbo.compare`, and more."""

from collections.abc import Callable
from functools import partial

import numpy as np

from tvbo.comparison.columns import (
    Column,
    column_of,
    count,
    mean,
    median,
    number,
    percent,
    scientific,
    span,
    statistic,
    worst,
)

__all__ = [
    "DESIGN",
    "DESIGN_NOTES",
    "PROBABILITY",
    "USAGE",
    "Column",
    "by_name",
    "count",
    "design",
    "least",
    "mean",
    "median",
    "number",
    "percent",
    "precise",
    "probabilities",
    "scientific",
    "span",
    "statistic",
    "text",
    "worst",
]


def precise(value: float) -> str:
    return scientific(value, 4) if 0 < abs(value) < 0.01 else f"{value:.5g}"


def design(values: dict[str, float]) -> str:
    return ", ".join(f"{value:.4g}" for value in values.values())


def text(key: str) -> Column:
    return column_of(key, lambda values: "; ".join(dict.fromkeys(values)))


def by_name(key: str, form: Callable[[dict[str, float]], str]) -> Column:
    """The median of each entry of a dict."""
    return column_of(
        key, lambda dicts: form({name: np.median([d[name] for d in dicts]) for name in dicts[0]})
    )


def probabilities(values: dict[str, float]) -> str:
    return ", ".join(scientific(pf) if pf > 1e-12 else "0" for pf in values.values())


least = partial(statistic, np.min)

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

DESIGN_NOTES = (
    "The true cost and probabilities are those of the returned design, on the true model. At 95 % "
    "confidence a true cost is within 0.3 % (0.7 % where it is nearly all failure cost), and a "
    "probability within 2 %. Errors are the true cost's, against the reference. Designs "
    "and true probabilities are medians over seeds."
)
