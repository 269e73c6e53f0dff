"""Runs that find out what the failed ones mean: a mishap, or a region that cannot be simulated."""

import torch
from torch import Tensor

from tvbo.learning.estimate import Estimate
from tvbo.learning.task import Task

_CLOSE = 0.3  # in standard deviations: a good run this near shows that a failed one was a mishap
_NEGLIGIBLE = 0.25  # of the tolerance: a less likely region hardly widens the interval
_MOST_RUNS = 24  # about what a whole study takes, so crashes at most double its cost


def follow_ups(task: Task, estimate: Estimate) -> Tensor:
    """The next such run, or none."""
    observed = task.observed
    if not len(observed.failed) or observed.count("follow-up") >= _MOST_RUNS:
        return observed.points[:0]
    points = torch.cat(
        [_beside_lone_failures(task, estimate), _inside_crash_region(task, estimate)]
    )
    return points[observed.worth_running(points, even_in_crash_region=True)][:1]


def _beside_lone_failures(task: Task, estimate: Estimate) -> Tensor:
    """A step towards the nearest good run, from each failed one where the answer is decided."""
    observed, view = task.observed, task.space.scores
    failed = observed.failed
    distance, nearest = torch.cdist(view(failed), view(observed.points)).min(1)
    matters = torch.cdist(view(failed), view(estimate.uncertainty.points)).amin(1) < 3 * _CLOSE
    awaited = (torch.cdist(view(failed), view(observed.pending)) < _CLOSE).any(1)
    lone = matters & ~awaited & (distance > _CLOSE)
    if observed.crash_region is not None:
        lone &= ~observed.crash_region(failed)
    share = (_CLOSE / 3 * (1 + task.stream.uniform(len(failed))) / 2 / distance).clamp(max=0.5)
    points = torch.lerp(failed, observed.points[nearest], share[:, None])
    # Between two instants, states or separate values lie some that cannot occur.
    separate = {*task.latent.table, *task.latent.inputs.broken}
    held = [i for i, name in enumerate(task.space.names) if name in separate]
    points[:, held] = failed[:, held]
    if task.goal is not None and not task.goal.space.is_box:
        lone &= _keep_designs(task, estimate, points, failed)
    return points[lone]


def _keep_designs(task: Task, estimate: Estimate, points: Tensor, failed: Tensor) -> Tensor:
    """Give the points the designs of the failed runs, since one between two allowed designs may not
    be allowed. Tells which of those are: a run from `data=` may have any design."""
    assert task.goal is not None
    names, space = task.space.names, task.goal.space
    fixed = [i for i, name in enumerate(names) if name not in task.latent.inputs.random]
    points[:, fixed] = failed[:, fixed]
    rows = (dict(zip(names, row, strict=True)) for row in failed.tolist())
    designs = ({n: row.get(n, x) for n, x in estimate.design.items()} for row in rows)
    return failed.new_tensor(list(map(space.allows, designs)), dtype=torch.bool)


def _inside_crash_region(task: Task, estimate: Estimate) -> Tensor:
    """A likely point of the region, if that widens the interval: its edge is only a guess."""
    observed, population = task.observed, estimate.population
    if observed.crash_region is None or len(observed.pending):
        return observed.points[:0]
    points = estimate.limit_state.predictive.points(population.draw)
    inside = observed.crash_region(points)
    masses = population.log_weights.exp() * inside.any(1)
    if masses.sum() < _NEGLIGIBLE * task.tolerance * estimate.pf.max():
        return observed.points[:0]
    row = task.stream.resample(masses, 1)[0]
    return points[row, inside[row].int().argmax()][None]
