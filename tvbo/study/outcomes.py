"""What a model should return, and what becomes of a run when it does not."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from tvbo.learning.task import Task
from tvbo.problem import Problem
from tvbo.problem.base import MARGIN
from tvbo.problem.outputs import read_outputs
from tvbo.simulators.faults import message_of
from tvbo.storage.run import Run


class Judge:
    """Finishes runs. The first one that works settles which outputs the model has."""

    def __init__(self, task: Task, on_error: str, outputs: Sequence[str]) -> None:
        self._task, self._on_error, self.outputs = task, on_error, list(outputs)

    def returned(self, run: Run, value: Any) -> Run:
        """The run with the model's `value`. Raises if that has the wrong type, shape or names."""
        outputs = {name: float(column[0]) for name, column in read_outputs(value).items()}
        # A model with several outputs may still return one bare NaN, to say that it failed.
        if not isinstance(value, Mapping) and not math.isfinite(outputs[MARGIN]):
            return self.failed(run, ValueError(f"The model returned {outputs[MARGIN]}."))
        if self.outputs and set(outputs) != set(self.outputs):
            raise ValueError(f"The model returned {list(outputs)}, but earlier {self.outputs}.")
        if flaw := flaw_in(outputs, modelled_outputs(self._task, list(outputs)), self._task):
            return self.failed(run, ValueError(flaw))
        self.outputs = self.outputs or list(outputs)
        return replace(run, outputs={name: outputs[name] for name in self.outputs})

    def failed(self, run: Run, error: BaseException | str) -> Run:
        if self._on_error == "raise":
            raise error if isinstance(error, BaseException) else RuntimeError(error)
        text = error if isinstance(error, str) else message_of(error)
        return replace(run, error=text if text.strip() else "failed")


def flaw_in(outputs: Mapping[str, float], needed: Sequence[str], task: Task) -> str | None:
    """Why a surrogate cannot learn from these outputs, if it cannot."""
    for name in needed:
        if not math.isfinite(outputs.get(name, math.nan)):
            return f"The model returned {outputs.get(name)} for {name!r}."
    try:
        task.problem.check_values(outputs)
    except ValueError as impossible:
        return str(impossible)
    return None


def modelled_outputs(task: Task, outputs: Sequence[str]) -> list[str]:
    """Which of a model's outputs need a surrogate. Raises if they do not fit the task."""
    for name in outputs:
        if name in (*task.problem.arguments, *task.space.names, "error"):
            raise ValueError(f"The output {name!r} has the name of another column. Rename it.")
    if task.goal is None:
        return task.problem.modelled_outputs(outputs)
    modes = task.goal.modes_among(outputs)
    if isinstance(task.problem, Problem):
        task.goal.check_modes(outputs := modes)
    return list(dict.fromkeys([*task.problem.modelled_outputs(outputs), *task.goal.outputs]))


def named_outputs(task: Task) -> list[str]:
    """The outputs that constraints, cut sets and costs name, so that the model must have them."""
    problem, in_cost = task.problem, task.goal.outputs if task.goal else []
    if not isinstance(problem, Problem):
        return list(dict.fromkeys([*problem.needed_outputs, *in_cost]))
    cut_sets = [] if isinstance(problem.system, str) else problem.system
    priced = [event for event in task.goal.events if event is not None] if task.goal else []
    return list(dict.fromkeys([*(mode for cut in cut_sets for mode in cut), *priced, *in_cost]))


def presumed_outputs(task: Task) -> list[str]:
    """The outputs to go by until the model has run. Empty, if only a run can tell."""
    named = named_outputs(task)
    if isinstance(task.problem, Problem) and isinstance(task.problem.system, str):
        return [] if named else [MARGIN]  # modes that nothing names belong to the system too
    return named
