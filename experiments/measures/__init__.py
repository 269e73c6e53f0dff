"""What a row can measure. A method on a problem is judged as by `tvbo.compare`."""

from tvbo.comparison.judging import (
    Counter,
    Source,
    curve,
    estimate,
    estimate_at,
    optimize,
    study_options,
    summary,
)

__all__ = [
    "Counter",
    "Source",
    "curve",
    "estimate",
    "estimate_at",
    "optimize",
    "study_options",
    "summary",
]
