"""How far the limit theorems are from simulated paths of `oscillator-7`."""

from dataclasses import astuple
from functools import partial

from experiments.references import oscillator_paths
from experiments.references.oscillator_paths import Estimate
from experiments.runner import Digest, Experiment, Kept, Record, Replication, Row
from tvbo.comparison.records import succeeded
from tvbo.comparison.tables import Line

DESIGNS = {"gumbel-optimum": oscillator_paths.OPTIMUM, "rice-optimum": (5.0, 34.47)}


def compare(design: tuple[float, float], replication: Replication) -> Record:
    table = oscillator_paths.compare(design, quick=replication.quick, seed=replication.seed)
    return {"pf": {method: {c: astuple(row[c]) for c in row} for method, row in table.items()}}


def lines(label: str, kept: Kept) -> list[Line]:
    return [
        {"method": method, "seed": str(record["seed"])}
        | {constraint: str(Estimate(*pair)) for constraint, pair in row.items()}
        for record in succeeded(kept[label])
        for method, row in record["pf"].items()
    ]


EXPERIMENT = Experiment(
    "limit-theorems",
    "The limit theorems against simulated paths",
    [
        Digest(
            f"Failure probabilities at {design}",
            partial(lines, label),
            "Here a ± is one standard error.",
            [Row(label, partial(compare, design), quick=label == "gumbel-optimum")],
        )
        for label, design in DESIGNS.items()
    ],
)
