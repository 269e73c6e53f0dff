"""The columns of the tables, which are those of `tvbo.compare`."""

from tvbo.comparison.columns import (
    DESIGN,
    PROBABILITY,
    USAGE,
    Column,
    by_name,
    count,
    design,
    least,
    mean,
    median,
    number,
    percent,
    precise,
    probabilities,
    scientific,
    span,
    statistic,
    text,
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

DESIGN_NOTES = (
    "The true cost and probabilities are those of the returned design, on the true model. At 95 % "
    "confidence a true cost is within 0.3 % (0.7 % where it is nearly all failure cost), and a "
    "probability within 2 %. Errors are the true cost's, against the reference. Designs "
    "and true probabilities are medians over seeds."
)
