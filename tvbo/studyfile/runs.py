"""Tables of runs that hold a simulator's own outputs, from which a study file makes its margins."""

import math
from collections.abc import Collection, Sequence
from os import PathLike
from typing import Any

import numpy as np

from tvbo.notices import warn
from tvbo.problem.arguments import SPREAD
from tvbo.problem.base import MARGIN
from tvbo.spreadsheets.cells import folded, is_missing
from tvbo.spreadsheets.table import Table
from tvbo.storage.run import Run, Trial
from tvbo.storage.store import Store
from tvbo.studyfile.loading import StudyFile
from tvbo.studyfile.model import Model
from tvbo.studyfile.samples import sampled_arguments

_ALL_IS_WELL = {"0", "0.0", "false", "no", "ok"}  # what people write for "no error"
_ROUNDING = 5e-3  # relative: what a spreadsheet that shows three digits may change an input by


def earlier_runs(study: StudyFile, path: str | PathLike[str]) -> Any:
    """What `data=` needs. A table that has the margins is passed on as it is."""
    model, problem = study.model, study.problem
    own = problem.arguments if model.simulator_inputs is None else model.simulator_inputs
    if model.measured in ([], [MARGIN]) and not (model.measured and model.margins):
        return path
    constants = [name for name in own if isinstance(problem.inputs.get(name), float)]
    table = _table(study, path, [name for name in own if name not in constants])
    if not _is_raw(model, table):
        return path
    for name in set(model.measured) & set(model.margins):
        raise ValueError(
            f"{name!r} names both an output and a margin, so the column of that name in {path} "
            "could be either. Rename the margin."
        )
    # The simulator never saw the inputs that only formulas use, so any values will do for those.
    rows = sampled_arguments(problem, study.design, len(table.rows), SPREAD / 2)
    for name, column in _arguments(study, table).items():
        for row, value in zip(rows, column, strict=True):
            row[name] = value
    errors = _errors(table)
    outputs = _outputs(table, model.measured, errors)
    runs = []
    for number, row, found, error in zip(table.rows, rows, outputs, errors, strict=True):
        needed = row if error else row | found
        if missing := [name for name, value in needed.items() if _is_blank(value)]:
            warn(f"Row {number} of {path} has no value for {missing[0]!r}: left out.")
        else:
            runs.append(row | model.results(row | found) | {"error": error})
    if not runs:
        raise ValueError(f"{path} has no complete run below its header.")
    return {name: [run[name] for run in runs] for name in runs[0]}


def trial_rows(study: StudyFile, trials: Sequence[Trial]) -> list[dict[str, Any]]:
    """A row for each trial, with empty cells for what is to be told."""
    blank = dict.fromkeys([*(study.model.measured or study.model.returned), "error"])
    rows = []
    for trial in trials:
        row: dict[str, Any] = {"trial": trial.id}
        for name, value in (trial.inputs | study.model.deck_values(trial.inputs)).items():
            is_field = np.ndim(value) > 0
            row |= {f"{name}[{i}]": x for i, x in enumerate(value)} if is_field else {name: value}
        rows.append(row | blank)
    return rows


def told_rows(
    study: StudyFile, path: str | PathLike[str], store: Store
) -> dict[int, dict[str, Any] | str]:
    """The results, or the error, of each pending trial whose row is filled in.

    All rows are checked first, and a row that has been told before is passed over.
    """
    model, table = study.model, _table(study, path, ["trial"])
    is_raw, errors = _is_raw(model, table), _errors(table)
    outputs = _outputs(table, model.measured if is_raw else model.returned, errors)
    arguments = _arguments(study, table)
    runs: dict[float, Run] = {run.id: run for run in store.runs() if not run.imported}
    told: dict[int, dict[str, Any] | str] = {}
    for row, number in enumerate(table.numbers("trial")):
        missing = [name for name, value in outputs[row].items() if math.isnan(value)]
        if missing and not errors[row]:
            if len(missing) == len(outputs[row]):
                continue
            raise table.fault(missing[0], row, "Fill it in, or say under error why the run failed.")
        if number in told or number not in runs:
            cause = "This trial has two rows." if number in told else "There is no such trial."
            raise table.fault("trial", row, cause)
        run = runs[number]
        inputs = study.problem.columns.arguments(run.inputs)
        for name, cells in arguments.items():
            # A result for other inputs, as after sorting one column alone, would spoil the answer.
            if not _is_blank(cells[row]) and not _agree(cells[row], inputs[name]):
                advice = "Bring in a run at other inputs with --data."
                raise table.fault(name, row, f"Trial {run.id} has {inputs[name]!r} here. {advice}")
        results = model.results(inputs | outputs[row]) if is_raw else outputs[row]
        if run.is_pending:
            told[run.id] = errors[row] or results
        elif not _is_same_outcome(run, results, errors[row]):
            raise table.fault("trial", row, "This trial has been told already, and differently.")
    return told


def _is_raw(model: Model, table: Table) -> bool:
    """Whether the table is meant to hold the measured outputs, and not the results."""
    has_some = not set(model.measured).isdisjoint(table.names)
    return has_some or (bool(model.measured) and not set(model.returned) <= set(table.names))


def _table(study: StudyFile, path: str | PathLike[str], names: Sequence[str]) -> Table:
    model, problem = study.model, study.problem
    optional = dict.fromkeys([*problem.arguments, *model.measured, *model.returned, "error"])
    others = [name for name in optional if name not in names]
    return Table(path, names, others, [*problem.columns.labels, "error"])


def _arguments(study: StudyFile, table: Table) -> dict[str, list[Any]]:
    """Those of the model's arguments that the table has."""
    labels = study.problem.columns.labels
    return {
        name: table.labels(name, labels[name]) if name in labels else table.numbers(name)
        for name in study.problem.arguments
        if name in table.names
    }


def _outputs(table: Table, names: Collection[str], errors: list[str]) -> list[dict[str, float]]:
    for name in names:
        if name not in table.names:
            raise ValueError(
                f"The table has no column {name!r}, only {table.names + table.others}."
            )
    failed = {row for row, error in enumerate(errors) if error}
    columns = {name: table.numbers(name, failed) for name in names}
    return [{name: columns[name][row] for name in names} for row in range(len(errors))]


def _errors(table: Table) -> list[str]:
    texts = table.texts("error") if "error" in table.names else [""] * len(table.rows)
    return ["" if is_missing(text) or folded(text) in _ALL_IS_WELL else text for text in texts]


def _is_blank(value: Any) -> bool:
    return isinstance(value, float) and not math.isfinite(value)


def _agree(one: Any, other: Any) -> bool:
    if isinstance(one, str) or isinstance(other, str):
        return one == other
    return math.isclose(one, other, rel_tol=_ROUNDING)


def _is_same_outcome(run: Run, results: dict[str, Any], error: str) -> bool:
    if run.outputs is None:
        return bool(error) or not all(map(math.isfinite, results.values()))
    return not error and all(_agree(results[name], x) for name, x in run.outputs.items())
