"""Eight runs at a time against one: what a batch saves in rounds, and costs in calls."""

from functools import partial

import numpy as np

from experiments import columns
from experiments.catalogue.kroetz import FIXED
from experiments.measures import estimate, estimate_at, optimize
from experiments.runner import Digest, Experiment, Kept, Row, Table
from tvbo.comparison.records import succeeded
from tvbo.comparison.tables import Line

ESTIMATES = {
    "four-branch": partial(estimate, "four-branch"),
    "bridge": partial(estimate, "bridge"),
    "beam-fixed@0.22": partial(estimate_at, "beam-fixed", *FIXED["beam-fixed@0.22"][:2]),
}
DESIGNS = {name: partial(optimize, name) for name in ("beam-fixed", "oscillator-7")}
ROUNDS = {"rounds": columns.mean("rounds")}


def rows(problems: dict[str, partial], seeds: int) -> list[Row]:
    return [
        Row(
            f"{name}/batch={size}", partial(solve, "auto", batch=size), seeds, name == "four-branch"
        )
        for name, solve in problems.items()
        for size in (1, 8)
    ]


def ratios(kept: Kept) -> list[Line]:
    lines: list[Line] = []
    for name in ESTIMATES | DESIGNS:
        one, eight = (succeeded(kept[f"{name}/batch={size}"]) for size in (1, 8))
        if one and eight:
            line = {"problem": name}
            for key in ("rounds", "calls"):
                means = [np.mean([record[key] for record in records]) for records in (one, eight)]
                line[f"{key}, 8 over 1"] = columns.number(means[1] / means[0])
            error = columns.median("cost_error" if name in DESIGNS else "error", columns.percent)
            lines.append(line | {"median error, 1": error(one), "median error, 8": error(eight)})
    return lines


EXPERIMENT = Experiment(
    "batch",
    'Batches, by `"auto"`',
    [
        Digest(
            "Ratios of the means",
            ratios,
            "A round is one call of the vectorized model, with up to `batch` runs in it.",
        ),
        Table("Probabilities", ROUNDS | columns.PROBABILITY, rows(ESTIMATES, 5)),
        Table("Designs", ROUNDS | columns.DESIGN, rows(DESIGNS, 3)),
    ],
)
