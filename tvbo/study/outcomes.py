"""What a model should return, and what becomes of a run when it does not."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tvbo.learning.task import Task
from tvbo.problem import Problem
from tvbo.problem.base import MARGIN
from tvbo.problem.modes import Modes, entry_name
from tvbo.problem.outputs import Shapes, check_numbers, check_shape, read_outputs, shapes_of
from tvbo.simulators.faults import message_of
from tvbo.storage.run import Run


class Judge:
    """Finishes runs. The first one that works settles which outputs the model has."""

    def __init__(self, task: Task, on_error: str, outputs: Shapes) -> None:
        self._task, self._on_error, self.outputs = task, on_error, outputs

    def returned(self, run: Run, value: Any) -> Run:
        """The run with the model's `value`. Raises if that has the wrong type, shape or names."""
        rows = read_outputs(value).items()
        outputs = {name: row[0] if row.ndim > 1 else float(row[0]) for name, row in rows}
        shapes = shapes_of(outputs)
        # A model with several outputs may still return one bare NaN, to say that it failed.
        if not (isinstance(value, Mapping) or shapes[MARGIN] or math.isfinite(outputs[MARGIN])):
            return self.failed(run, ValueError(f"The model returned {outputs[MARGIN]}."))
        if self.outputs and set(outputs) != set(self.outputs):
            raise ValueError(f"The model returned {list(outputs)}, but earlier {[*self.outputs]}.")
        # A run that ended early may have a bare NaN in place of any of its arrays.
        for name, earlier in self.outputs.items():
            if shapes[name] or math.isfinite(outputs[name]):
                check_shape(name, shapes[name], earlier)
        # Until the shapes are known, a bare NaN may stand in place of a history.
        lost = (not shapes[name] and math.isnan(y) for name, y in outputs.items())
        if self._task.problem.history and any(lost):
            return self.failed(run, ValueError(flaw_in(outputs, list(outputs), self._task)))
        needed = modelled_outputs(self._task, self.outputs or shapes)
        if flaw := flaw_in(outputs, needed, self._task):
            return self.failed(run, ValueError(flaw))
        self.outputs = self.outputs or shapes
        return replace(run, outputs={name: outputs[name] for name in self.outputs})

    def failed(self, run: Run, error: BaseException | str) -> Run:
        if self._on_error == "raise":
            raise error if isinstance(error, BaseException) else RuntimeError(error)
        text = error if isinstance(error, str) else message_of(error)
        return replace(run, error=text if text.strip() else "failed")


def flaw_in(
    outputs: Mapping[str, Any], needed: Sequence[str], task: Task, shapes: Shapes | None = None
) -> str | None:
    """Why a surrogate cannot learn from these outputs, if it cannot. `shapes` are those known."""
    for name in needed:
        values = np.asarray(outputs.get(name, math.nan))
        if len(flawed := np.flatnonzero(~np.isfinite(values))):
            entry = entry_name(name, values.shape, flawed[0])
            others = f" and {len(flawed) - 1} more entries" * (len(flawed) > 1)
            return f"The model returned {values.flat[flawed[0]]} for {entry!r}{others}."
        if task.problem.history and values.shape != (task.latent.instants,):
            return f"{name!r} has shape {values.shape}, and not a value for each instant."
        if shapes and values.shape != shapes.get(name, values.shape):
            return f"{name!r} has shape {values.shape}, but the model's has {shapes[name]}."
    try:
        task.problem.check_values(outputs)
    except ValueError as impossible:
        return str(impossible)
    return None


def modelled_outputs(task: Task, shapes: Shapes) -> list[str]:
    """Which of a model's outputs need a surrogate. Raises if they do not fit the task."""
    problem, goal, outputs = task.problem, task.goal, list(shapes)
    for name in shapes.keys() & {*problem.arguments, *problem.columns.names, "error"}:
        raise ValueError(f"The output {name!r} has the name of another column. Rename it.")
    margins, in_cost = (goal.modes_among(outputs), goal.outputs) if goal else (outputs, [])
    numbers = in_cost if isinstance(problem, Problem) else problem.modelled_outputs(outputs)
    numbers = list(dict.fromkeys([*numbers, *in_cost]))
    check_numbers({name: shapes[name] for name in numbers})
    if not isinstance(problem, Problem):
        return numbers
    modes = modes_of(task, {name: shapes[name] for name in margins}).names
    if goal is not None:
        goal.check_modes(modes)
    problem.cut_sets(modes)
    return [*margins, *in_cost]


def modes_of(task: Task, shapes: Shapes, pool_numbers: bool = False) -> Modes:
    """The modes in the outputs of a `Problem` that are margins."""
    assert isinstance(task.problem, Problem)
    return Modes(task.problem, shapes, named_modes(task), pool_numbers)


def named_modes(task: Task) -> list[str]:
    """Those that are priced or bounded."""
    return [event for event in task.goal.events if event is not None] if task.goal else []


def named_outputs(task: Task) -> list[str]:
    """The outputs that constraints, cut sets and costs name, so that the model must have them."""
    problem, in_cost = task.problem, task.goal.outputs if task.goal else []
    if not isinstance(problem, Problem):
        return list(dict.fromkeys([*problem.needed_outputs, *in_cost]))
    # Only a run can tell whether a name like an entry's is that of an output.
    modes = [mode for mode in (*problem.cut_modes, *named_modes(task)) if not mode.endswith("]")]
    return list(dict.fromkeys([*modes, *in_cost]))


def presumed_outputs(task: Task) -> list[str]:
    """The outputs to go by until the model has run. Empty, if only a run can tell."""
    problem, named = task.problem, named_outputs(task)
    if not isinstance(problem, Problem):
        return named
    if not {*problem.cut_modes, *named_modes(task)} <= set(named):
        return []
    if isinstance(problem.system, str):
        return [] if named else [MARGIN]  # modes that nothing names belong to the system too
    return named
