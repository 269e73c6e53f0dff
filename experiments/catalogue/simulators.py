"""Simulators that return arrays or histories, or have a seed of their own."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import tvbo
from experiments import columns
from experiments.measures import estimate
from experiments.runner import Experiment, Record, Replication, Row, Table
from experiments.simulators import arrays, frame, histories
from experiments.simulators.storms import SHAPES, Storm
from tvbo.benchmarks import Benchmark, Reference

Make = Callable[[], tvbo.Problem]


def one_bar() -> tvbo.Problem:
    """The Warren truss's worst bar alone, to compare times with."""
    whole = arrays.warren()
    return tvbo.Problem(lambda **x: whole.model(**x)[:, 3], whole.inputs, vectorized=True)


def real_frame() -> tvbo.Problem:
    return frame.example()["problem"]


# The references are by sampling the simulator itself: to 1 % for arrays, and plainly to 2.5 % for
# histories, at 95 % confidence. The frame's is by its twin.
ARRAYS: dict[str, tuple[Make, float]] = {
    "one-bar": (one_bar, 1.136e-3),
    "warren-23": (arrays.warren, 1.599e-3),
    "warren-2507": (partial(arrays.warren, 109), 1.599e-3),
    "tower-25": (arrays.tower, 3.781e-3),
    "tower-2500": (partial(arrays.tower, 100), 3.781e-3),
    "tower-100000": (partial(arrays.tower, 4000), 3.781e-3),
    "girder-2000": (arrays.girder, 3.629e-4),
}
HISTORIES: dict[str, tuple[Make, float]] = {
    "crack": (histories.crack, 4.421e-3),
    "softening": (histories.softening, 1.471e-3),
    "ratchet": (histories.ratchet, 1.242e-3),
    "creep": (histories.creep, 6.181e-3),
    "oscillator": (histories.oscillator, 1.126e-3),
    "random-oscillator": (partial(histories.oscillator, 0.1, 0.245), 3.227e-3),
    "frame": (real_frame, 5.916e-3),
}
# The scatter's share of the response, the inputs' spread, the strength, and the budget.
STORMS = {"inputs-decide": (0.08, 1.0, 2.9, 400), "seed-decides": (0.2, 0.3, 1.55, 1000)}


def solved(make: Make, pf: float, replication: Replication, **options: float) -> Record:
    options = {} if replication.quick else options
    benchmark = Benchmark(problem=make(), reference=Reference(pf=pf))
    record = estimate(benchmark, "auto", replication, **options)
    lower, upper = record["interval"]
    record["half_width"] = (upper - lower) / 2 / pf
    return record | {"per_call": record["seconds"] / record["calls"]}


def in_a_storm(kind: str, shape: str, replication: Replication) -> Record:
    cov, spread, strength, budget = STORMS[kind]
    storm = Storm(shape, cov, spread, strength, as_ratio=replication.seed % 2 == 1)
    # Each shape has random numbers of its own, or their errors would go together.
    own = replace(replication, seed=100 * (1 + list(SHAPES).index(shape)) + replication.seed)
    return solved(lambda: storm.problem, storm.pf, own, tolerance=0.2, max_calls=budget)


def rows(problems: dict[str, tuple[Make, float]]) -> list[Row]:
    return [
        Row(f"{name}/auto", partial(solved, *case, max_calls=150), 5, name == "one-bar")
        for name, case in problems.items()
    ]


COLUMNS = columns.PROBABILITY | {"half-width": columns.median("half_width", columns.percent)}
EXPERIMENT = Experiment(
    "simulators",
    'Arrays, histories and seeds, by `"auto"`',
    [
        Table("Arrays", COLUMNS | {"seconds a call": columns.mean("per_call")}, rows(ARRAYS)),
        Table("Histories", COLUMNS, rows(HISTORIES), "The budget is 150 calls."),
        Table(
            "Seeds",
            COLUMNS,
            [
                Row(f"{kind}/{shape}", partial(in_a_storm, kind, shape), 15)
                for kind in STORMS
                for shape in SHAPES
            ],
            "The tolerance is 0.2. At odd seeds the margin is a ratio, and not a difference.",
        ),
    ],
)
