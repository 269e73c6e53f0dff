"""Can `"auto"` be trusted? Many kinds of problem, each with a known answer."""

from collections import defaultdict
from functools import partial

import numpy as np

from experiments import columns, figures, suite
from experiments.measures import Source, estimate
from experiments.runner import Digest, Experiment, Kept, Record, Replication, Row, Table
from experiments.suite import rescaled
from tvbo.comparison.records import succeeded
from tvbo.comparison.tables import Line

BENCHMARKS = ["four-branch", "bridge", "bridge-live-load", "sine-chirp"]
HARD = [
    "rare-plane",
    "hidden-branch",
    "two-of-two",
    "correlated-lognormals",
    "long-storm",
    "never",
    "always",
]
QUICK_ROWS = {"wavy-2", "uq-hypersphere", "never", "two-of-two,input=1e-12"}


def row(kind: str, name: str, source: Source, seeds: int = 5) -> Row:
    return Row(f"{kind}/{name}", partial(estimate, source, "auto"), seeds, name in QUICK_ROWS)


def drawn_afresh(name: str, replication: Replication) -> Record:
    return estimate(partial(suite.benchmark, name, replication.seed), "auto", replication)


CASES = [
    Row(f"{kind}/{name}", partial(drawn_afresh, name), 5, name in QUICK_ROWS)
    for name, kind in suite.KINDS.items()
]
KNOWN = [
    *(row("benchmark", name, name) for name in BENCHMARKS),
    *(row("hard", name, name, 10 if name == "hidden-branch" else 5) for name in HARD),
]
RESCALED = [
    row("rescaled", f"{name},{what}={factor}", partial(rescale, name, float(factor)), seeds=1)
    for name in HARD
    for what, rescale in (
        ("margin", rescaled.with_margin_times),
        ("input", rescaled.with_input_times),
    )
    for factor in ("1e-12", "1e12")
]


def shares(kept: Kept) -> list[Line]:
    by_kind = defaultdict(list)
    for label, records in kept.items():
        by_kind[label.split("/")[0]] += records
    unscaled = [record for kind in by_kind.keys() - {"rescaled"} for record in by_kind[kind]]
    groups = {"**all**": unscaled + by_kind["rescaled"], "**all but rescaled**": unscaled} | by_kind
    return [{"kind": kind} | _shares(records) for kind, records in groups.items() if records]


def _shares(records: list[Record]) -> Line:
    good = succeeded(records)
    errors = [abs(record["error"]) for record in good if record["converged"]]
    counts = {
        "interval holds": sum(record["holds"] for record in good),
        "converged, within 10 %": sum(error <= 0.1 for error in errors),
        "converged, over 20 % wrong": sum(error > 0.2 for error in errors),
        "not converged": len(records) - len(errors),
    }
    return {
        "runs": str(len(records)),
        **{name: f"{100 * count / len(records):.1f} %" for name, count in counts.items()},
        "median calls": columns.median("calls")(good),
        "mean calls": columns.statistic(np.mean, "calls")(good),
        "median seconds": columns.median("seconds")(good),
    }


def _found(records: list[Record]) -> str:
    return columns.count("found")([{"found": abs(record["error"]) <= 0.1} for record in records])


COLUMNS = {"true pf": columns.median("true_pf", columns.scientific), "within 10 %": _found}
COLUMNS |= columns.PROBABILITY

EXPERIMENT = Experiment(
    "suite",
    'The development suite, by `"auto"` with default options',
    [
        Digest("Shares of all runs", shares, "A run that raised counts as a miss, not converged."),
        Table(
            "Benchmarks and hard cases",
            COLUMNS,
            KNOWN,
            "Where the true probability is zero, the error is the estimate itself.",
        ),
        Table(
            "Published and generated cases",
            COLUMNS,
            CASES,
            "Each seed draws another problem from a generated case's family.",
        ),
        Table("Hard cases, with the margin or the first input times a factor", COLUMNS, RESCALED),
    ],
    {"errors": figures.errors_by_kind},
)
