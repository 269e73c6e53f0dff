"""The figures. Each is drawn from kept records, and is None while there are none for it."""

from experiments.figures.designs import cost_landscapes, cycles, feasible_sets
from experiments.figures.probabilities import (
    error_against_calls,
    errors_by_kind,
    failure_surface,
    probability_curves,
)

__all__ = [
    "cost_landscapes",
    "cycles",
    "error_against_calls",
    "errors_by_kind",
    "failure_surface",
    "feasible_sets",
    "probability_curves",
]
