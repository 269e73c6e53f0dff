"""Earlier runs that hold a simulator's own outputs, turned into margins for `data=`."""

from os import PathLike
from typing import Any

from tvbo.notices import warn
from tvbo.problem.arguments import SPREAD
from tvbo.studyfile.loading import StudyFile
from tvbo.studyfile.run_table import RunTable
from tvbo.studyfile.samples import sampled_arguments


def earlier_runs(file: StudyFile, path: str | PathLike[str]) -> Any:
    """A table of the model's own results, or of a field's terms, is passed on as it is."""
    model, problem = file.model, file.problem
    if not model.readers or problem.columns.fields:
        return path
    own = problem.arguments if model.simulator_inputs is None else model.simulator_inputs
    needed = [name for name in own if not isinstance(problem.inputs.get(name), float)]
    table = RunTable(file, path, needed)
    if not table.is_raw:
        return path
    for name in set(model.measured) & set(model.margins):
        raise ValueError(
            f"{name!r} names both an output and a margin, so the column of that name in {path} "
            "could be either. Rename the margin."
        )
    # The simulator never saw the inputs that only formulas use, so any values will do for those.
    defaults = sampled_arguments(problem, file.design, len(table.rows), SPREAD / 2)
    runs = []
    for number, row, default in zip(table.rows, table.runs(), defaults, strict=True):
        missing = [name for name in own if name in table.names and name not in row.arguments]
        missing += [name for name in model.measured if name not in row.outputs and not row.error]
        if missing:
            warn(f"Row {number} of {path} has no value for {missing[0]!r}: left out.")
            continue
        arguments = default | row.arguments
        results = {} if row.error else model.results(arguments | row.outputs)
        runs.append(arguments | results | {"error": row.error})
    if not runs:
        raise ValueError(f"{path} has no complete run below its header.")
    names = [*problem.arguments, *model.returned, "error"]
    return {name: [run.get(name) for run in runs] for name in names}
