"""Runs the rows of experiments over seeds, keeps every replication, and reports them."""

from experiments.runner.experiment import (
    Digest,
    Experiment,
    Quoted,
    Row,
    Table,
)
from experiments.runner.loop import run
from experiments.runner.settings import Settings
from tvbo.comparison.records import Kept, Record
from tvbo.comparison.replications import Replication
from tvbo.comparison.usage import measured

__all__ = [
    "Digest",
    "Experiment",
    "Kept",
    "Quoted",
    "Record",
    "Replication",
    "Row",
    "Settings",
    "Table",
    "measured",
    "run",
]
