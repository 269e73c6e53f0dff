"""Slow, dying and failing simulators."""

from collections.abc import Callable
from functools import partial
from typing import Any

from experiments import columns
from experiments.measures import resilience
from experiments.measures.kills import sigkill
from experiments.runner import Experiment, Record, Replication, Row, Table

METHODS = ["auto", "u", "eff", "voi", "mixed-ego", "independent-ego", "egra-ego", "ak-eco"]

OUTCOME = {
    "calls": columns.mean("calls"),
    "median error": columns.median("error", columns.percent),
    "worst error": columns.worst("error", columns.percent),
    "converged": columns.count("converged"),
    "seconds": columns.mean("seconds"),
}


def measure(trial: Callable[..., Record], replication: Replication, **options: Any) -> Record:
    return trial(replication.seed, quick=replication.quick, **options)


def killed(method: str) -> Row:
    kills = 20 if method == "auto" else 5
    return Row(f"sigkill/{method}", partial(measure, sigkill, method=method, kills=kills))


EXPERIMENT = Experiment(
    "resilience",
    "Slow, dying and failing simulators",
    [
        Table(
            "Eight workers, on runs of 1 to 5 s",
            {
                "busy, mean": columns.mean("utilisation"),
                "busy, least": columns.least("utilisation"),
            }
            | OUTCOME,
            [Row("utilisation", partial(measure, resilience.utilisation), 3)],
            "Busy is the workers' share of the whole call. The problem is `four-branch` wherever "
            "no other is named.",
        ),
        Table(
            "A stored study, killed at random moments and started again",
            {
                "benchmark": columns.text("benchmark"),
                "kills": columns.mean("kills"),
                "stored runs made again": columns.worst("stored_runs_made_again"),
                "stored runs lost": columns.worst("stored_runs_lost"),
                "calls if undisturbed": columns.mean("undisturbed_calls"),
            }
            | OUTCOME,
            [killed(method) for method in METHODS],
            "The error is the cost's where the benchmark has one.",
        ),
        Table(
            "A Dask worker killed in the middle of a run",
            {
                "worker killed": columns.count("worker_killed"),
                "results lost": columns.worst("results_lost"),
            }
            | OUTCOME,
            [Row("dask-worker-killed", partial(measure, resilience.dask_worker_killed))],
        ),
        Table(
            "Runs that fail",
            {
                "failed runs": columns.mean("failed"),
                "interval holds": columns.count("covers"),
                "says why it is wide": columns.count("says_why"),
            }
            | OUTCOME,
            [
                Row("random-failures", partial(measure, resilience.random_failures), 10, True),
                Row("failing-region", partial(measure, resilience.failing_region), 10, True),
            ],
            "One run in ten fails at random; or all fail in a region on the failure surface.",
        ),
    ],
)
