"""From a study's runs to the observations that its method reads."""

import math
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean

import numpy as np
from torch import Tensor

from tvbo.learning.observations import Observations
from tvbo.learning.task import Task
from tvbo.problem import Problem
from tvbo.simulators.faults import is_simulators_fault
from tvbo.storage.run import Run
from tvbo.study.ledger import Ledger
from tvbo.tensors import tensor

_BELOW_ZERO = 1e-3  # of a usual margin: above a surrogate's rounding, and below the tolerance


def digest(ledger: Ledger, task: Task, errors_are_failures: bool) -> Observations:
    arguments = task.space.names

    def points(runs: Sequence[Run]) -> Tensor:
        rows = [run.point(arguments) for run in runs]
        return tensor(rows, task.device).reshape(len(rows), len(arguments))

    runs = ledger.usable
    relevant = task.space.holds(points(runs)).tolist()
    runs = [run for run, holds in zip(runs, relevant, strict=True) if holds]
    names = ledger.modelled if any(run.outputs for run in runs) else []
    in_cost = task.goal.outputs if task.goal and names else []
    modes = [name for name in names if name not in in_cost]
    if in_cost and not isinstance(task.problem, Problem):  # a constraint may name them too
        modes = task.problem.modelled_outputs(names)
    if errors_are_failures and isinstance(task.problem, Problem) and names:
        runs = _with_errors_as_failures(runs, modes)
    worked = _without_repeats([run for run in runs if run.outputs], arguments, names)
    errors = [run.error for run in runs if run.error]
    outputs = {name: tensor(_column(worked, name), task.device) for name in modes}
    if task.latent.inputs.broken and isinstance(task.problem, Problem):
        outputs = {name: _with_zeros_as_failures(y) for name, y in outputs.items()}
    return Observations(
        points=points(worked),
        outputs=outputs,
        notes=[ledger.note_of(run) for run in worked],
        failed=points([run for run in runs if run.error]),
        pending=points([run for run in runs if run.is_pending]),
        asked=[*map(ledger.note_of, ledger.asked), *ledger.spared.values()],
        view=task.space.scores,
        cost_outputs={name: tensor(_column(worked, name), task.device) for name in in_cost},
        errors_are_failures=errors_are_failures and all(map(is_simulators_fault, errors)),
    )


def _with_errors_as_failures(runs: Sequence[Run], modes: Sequence[str]) -> list[Run]:
    """The simulator's failures get a negative margin of a usual size.

    A huge one would distort the fit. Runs that failed for another cause stay without a value.
    """
    sizes = {mode: np.abs(_column(runs, mode)) for mode in modes}
    margins = {mode: -float(np.median(size)) / 2 for mode, size in sizes.items()}
    return [
        replace(run, outputs=margins, error=None)
        if run.error and is_simulators_fault(run.error)
        else run
        for run in runs
    ]


def _with_zeros_as_failures(margins: Tensor) -> Tensor:
    """With discrete inputs, a margin of exactly zero has a probability. It is a failure, but a
    surrogate through it could not tell its sign. So all are lowered a little, and keep theirs."""
    if margins.all():
        return margins
    least_safe = margins.where(margins > 0, math.inf).min()
    return margins - (_BELOW_ZERO * margins.abs().mean()).minimum(least_safe / 2)


def _without_repeats(
    runs: Sequence[Run], arguments: Sequence[str], names: Sequence[str]
) -> list[Run]:
    """Runs at one point become one run with their mean, which Kriging can interpolate."""
    by_point = defaultdict(list)
    for run in runs:
        by_point[run.point(arguments)].append(run)
    return [
        replace(group[0], outputs={name: fmean(_column(group, name)) for name in names})
        if len(group) > 1
        else group[0]
        for group in by_point.values()
    ]


def _column(runs: Sequence[Run], name: str) -> list[float]:
    return [run.outputs.get(name, np.nan) for run in runs if run.outputs]
