"""Trials that are made by hand: the rows that ask for them, and the rows that come back."""

import math
from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from tvbo.storage.run import Run, Trial
from tvbo.storage.store import Store
from tvbo.studyfile.loading import StudyFile
from tvbo.studyfile.run_table import RunTable

Outcome = dict[str, Any] | str  # what the model would have returned, or the error
_ROUNDING = 5e-3  # relative: what a spreadsheet that shows three digits may change a number by


def trial_rows(file: StudyFile, trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """A row for each trial, with empty cells for what is to be told."""
    blank = dict.fromkeys([*(file.model.measured or file.model.returned), "error"])
    rows = []
    for trial in trials:
        row: dict[str, Any] = {"trial": trial.id}
        for name, value in (trial.inputs | file.model.deck_values(trial.inputs)).items():
            is_field = np.ndim(value) > 0
            row |= {f"{name}[{i}]": x for i, x in enumerate(value)} if is_field else {name: value}
        rows.append(row | blank)
    return rows


def told_outcomes(file: StudyFile, path: str | PathLike[str], store: Store) -> dict[int, Outcome]:
    """That of each pending trial whose row is filled in. A row told before is passed over."""
    table = RunTable(file, path, ["trial"])
    runs: dict[float, Run] = {run.id: run for run in store.runs() if not run.imported}
    told: dict[int, Outcome] = {}
    for i, (number, row) in enumerate(zip(table.numbers("trial"), table.runs(), strict=True)):
        if not (row.outputs or row.error):
            continue
        for name in (name for name in table.outputs if name not in row.outputs and not row.error):
            raise table.fault(name, i, "Fill it in, or say under error why the run failed.")
        if number in told or number not in runs:
            cause = "This trial has two rows." if number in told else "There is no such trial."
            raise table.fault("trial", i, cause)
        run = runs[number]
        inputs = file.problem.columns.arguments(run.inputs)
        # A result for other inputs, as after sorting one column alone, would spoil the answer.
        for name in (name for name, x in row.arguments.items() if not _agree(x, inputs[name])):
            advice = "Bring in a run at other inputs with --data."
            raise table.fault(name, i, f"Trial {run.id} has {inputs[name]!r} here. {advice}")
        outcome: Outcome = row.error or row.outputs
        if table.is_raw and not row.error:
            outcome = file.model.results(inputs | row.outputs)
        if run.is_pending:
            told[run.id] = outcome
        elif not _has_outcome(run, outcome):
            raise table.fault("trial", i, "This trial has been told already, and differently.")
    return told


def _agree(one: Any, other: Any) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return one == other
    return math.isclose(one, other, rel_tol=_ROUNDING)


def _has_outcome(run: Run, outcome: Outcome) -> bool:
    if isinstance(outcome, str) or not all(map(math.isfinite, outcome.values())):
        return run.outputs is None
    return run.outputs is not None and all(_agree(outcome[n], x) for n, x in run.outputs.items())
