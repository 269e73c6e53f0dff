"""Margins as real solvers return them: only a verdict, a jump, a plateau, or few digits."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from experiments import columns, suite
from experiments.measures import estimate
from experiments.runner import Experiment, Record, Replication, Row, Table

# Each keeps the sign of a smooth margin, given in units of its size at the inputs' medians.
REPORTS: dict[str, Callable[[np.ndarray], np.ndarray]] = {
    "pass-fail": lambda g: g > 0,
    "jump": lambda g: np.where(g > 0, 2 + np.tanh(g), np.tanh(g) - 5),
    "clipped": lambda g: np.maximum(g, 0),
    "rounded": lambda g: np.ceil(5 * g),
}
SMOOTH = ["paraboloid-3", "beta-product-3", "tolerance-stack-4", "fatigue-5"]


def reported_as(report: str, name: str, replication: Replication) -> Record:
    benchmark = suite.benchmark(name, replication.seed)
    problem, model = copy.copy(benchmark.problem), benchmark.problem.model
    size = abs(model(**{n: np.array([law.median()]) for n, law in problem.inputs.items()}))
    problem.model = lambda **x: REPORTS[report](model(**x) / size)
    return estimate(lambda: replace(benchmark, problem=problem), "auto", replication)


ROWS = [
    Row(f"{name}/{report}", partial(reported_as, report, name), 10, name == SMOOTH[0])
    for report in REPORTS
    for name in SMOOTH
]
EXPERIMENT = Experiment(
    "rough",
    'Rough margins, by `"auto"` with default options',
    [
        Table(
            "Smooth problems of the suite, reported roughly",
            columns.PROBABILITY,
            ROWS,
            "Each seed draws another problem. A rounded margin has five steps from the medians to "
            "failure.",
        )
    ],
)
