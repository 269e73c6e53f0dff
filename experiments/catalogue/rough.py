"""Margins as real solvers return them: the worst member, a verdict, a jump, or few digits."""

import copy
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from experiments import columns, suite
from experiments.catalogue.suite import drawn_afresh, shares
from experiments.measures import estimate
from experiments.runner import Digest, Experiment, Record, Replication, Row, Table
from experiments.suite.engineering import ENGINEERING, KEPT_ASIDE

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
    Row(f"{report}/{name}", partial(reported_as, report, name), 10, name == SMOOTH[0])
    for report in REPORTS
    for name in SMOOTH
]
STRUCTURES = [
    Row(
        f"{'kept-aside' if name in KEPT_ASIDE else 'engineering'}/{name}",
        partial(drawn_afresh, name),
        10,
    )
    for name in ENGINEERING
]
EXPERIMENT = Experiment(
    "rough",
    'Rough margins, by `"auto"` with default options',
    [
        Digest("Shares of all runs", shares),
        Table(
            "Structures and soils",
            columns.PROBABILITY,
            STRUCTURES,
            "Each seed draws another problem, whose true probability is known to about 0.5 %. "
            "The default was not tuned on the families that were kept aside.",
        ),
        Table(
            "Smooth problems of the suite, reported roughly",
            columns.PROBABILITY,
            ROWS,
            "Each seed draws another problem. A rounded margin has five steps from the medians to "
            "failure.",
        ),
    ],
)
