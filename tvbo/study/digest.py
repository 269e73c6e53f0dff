"""From a study's runs to the observations that its method reads."""

import math
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tvbo.learning.observations import Observations
from tvbo.learning.task import Task
from tvbo.models.pooled import are_verdicts, least_of
from tvbo.problem import Problem
from tvbo.problem.histories import HistoryColumns
from tvbo.problem.modes import Pool
from tvbo.simulators.faults import is_simulators_fault
from tvbo.storage.run import Run
from tvbo.study.ledger import Ledger
from tvbo.study.outcomes import modes_of
from tvbo.tensors import tensor

_BELOW_ZERO = 1e-3  # of a usual margin: above a surrogate's rounding, and below the tolerance


def digest(
    ledger: Ledger, task: Task, errors_are_failures: bool, pool_numbers: bool
) -> Observations:
    arguments = task.problem.columns.names

    def points(runs: Sequence[Run]) -> Tensor:
        rows = [run.point(arguments) for run in runs]
        return tensor(rows, task.device).reshape(len(rows), len(arguments))

    runs = ledger.usable
    relevant = _bear_on(task, points(runs)).tolist()
    runs = [run for run, holds in zip(runs, relevant, strict=True) if holds]
    names = ledger.modelled if any(run.outputs for run in runs) else []
    in_cost = task.goal.outputs if task.goal and names else []
    margins = [name for name in names if name not in in_cost]
    if in_cost and not isinstance(task.problem, Problem):  # a constraint may name them too
        margins = task.problem.modelled_outputs(names)
    if errors_are_failures and isinstance(task.problem, Problem) and names:
        runs = _with_errors_as_failures(runs, margins)
    worked = _without_repeats([run for run in runs if run.outputs], arguments, names)
    errors = [run.error for run in runs if run.error]
    outputs, pools = _by_mode(task, {n: _column(worked, n) for n in margins}, pool_numbers)
    return Observations(
        points=points(worked),
        outputs=outputs,
        notes=[ledger.note_of(run) for run in worked],
        failed=points([run for run in runs if run.error]),
        pending=points([run for run in runs if run.is_pending]),
        asked=[*map(ledger.note_of, ledger.asked), *ledger.spared.values()],
        view=task.space.scores,
        pools=pools,
        cost_outputs={name: tensor(_column(worked, name), task.device) for name in in_cost},
        errors_are_failures=errors_are_failures and all(map(is_simulators_fault, errors)),
    )


def _bear_on(task: Task, points: Tensor) -> Tensor:
    """Which runs were made within the task's ranges, and at its own instants."""
    columns, space = task.problem.columns, task.space
    points = columns.by_instant(points) if isinstance(columns, HistoryColumns) else points[:, None]
    holds = space.holds(points)
    if "t" in columns.paths:
        holds &= torch.isclose(points[..., space.names.index("t")], task.latent.table["t"])
    return holds.all(1)


def _by_mode(
    task: Task, columns: Mapping[str, np.ndarray], pool_numbers: bool
) -> tuple[dict[str, Tensor], dict[str, Pool]]:
    if not isinstance(task.problem, Problem):
        return {name: tensor(y, task.device) for name, y in columns.items()}, {}
    # Verdicts and clipped margins repeat their values, and need models of their own.
    pool_numbers &= all(y.ndim > 1 or len(set(y)) in (1, len(y)) for y in columns.values())
    modes = modes_of(task, {name: y.shape[1:] for name, y in columns.items()}, pool_numbers)
    outputs = {name: tensor(y, task.device) for name, y in modes.margins(columns).items()}
    pools = modes.pools(columns)
    if task.latent.inputs.broken:
        outputs = {name: _with_zeros_as_failures(y) for name, y in outputs.items()}
    for name, pool in pools.items():
        margins = torch.as_tensor(pool.margins, device=task.device)
        if task.latent.inputs.broken and not are_verdicts(margins):
            margins = _with_zeros_as_failures(margins)
            pools[name] = replace(pool, margins=margins.cpu().numpy())
        outputs[name] = least_of(margins)
    return outputs, pools


def _with_errors_as_failures(runs: Sequence[Run], modes: Sequence[str]) -> list[Run]:
    """The simulator's failures get a negative margin of a usual size.

    A huge one would distort the fit. Runs that failed for another cause stay without a value.
    """
    margins = {mode: -np.median(np.abs(_column(runs, mode)), 0) / 2 for mode in modes}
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
    least_safe = margins.where(margins > 0, math.inf).amin(0)
    return margins - (_BELOW_ZERO * margins.abs().mean(0)).minimum(least_safe / 2)


def _without_repeats(
    runs: Sequence[Run], arguments: Sequence[str], names: Sequence[str]
) -> list[Run]:
    """Runs at one point become one run with their mean, which Kriging can interpolate."""
    by_point = defaultdict(list)
    for run in runs:
        by_point[run.point(arguments)].append(run)
    return [
        replace(group[0], outputs={name: _column(group, name).mean(0) for name in names})
        if len(group) > 1
        else group[0]
        for group in by_point.values()
    ]


def _column(runs: Sequence[Run], name: str) -> np.ndarray:
    return np.array([run.outputs.get(name, np.nan) for run in runs if run.outputs], float)
