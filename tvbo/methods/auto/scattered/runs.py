"""Where scattered runs are made. Each is a random draw, so that together they are a fair sample."""

from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tvbo.learning.emulated.estimate import EmulatedEstimate
from tvbo.learning.task import Request, Step, Task
from tvbo.problem.histories import HistoryColumns
from tvbo.problem.inputs.seed import fresh_seeds
from tvbo.results.result import Result
from tvbo.tensors import TINY, normal_cdf

_FIRST_RUNS, _FIRST_RUNS_EACH = 12, 2  # and more for each argument; twice as many without a history
_WIDENING = 1.5  # of the inputs' scatter, so that the first runs come near failure
_GROWTH, _LEAST_GROWTH = 0.2, 4  # one fit serves until the runs have grown by this share and number
# The shares of the runs that look anywhere, and at unlikely failures such as a life's early ones.
_WIDE_SHARE, _UNLIKELY_SHARE = 0.08, 0.17
_BLUR = 0.15  # in standard deviations: runs are spread at least so far around the limit state
_NUDGE = 0.1  # likewise: a sample may be drawn twice, so each is moved a little
_DESIGN_SPREAD = 0.04  # of each range: runs around a design show how the margin changes with it


def first_runs(task: Task, size: int | None) -> Generator[Step, None, None]:
    usual = (_FIRST_RUNS + _FIRST_RUNS_EACH * task.space.dim) * (1 if task.problem.history else 2)
    size = max(size or usual, _FIRST_RUNS)

    def propose(count: int) -> list[Request]:
        missing = max(size, task.batch) - len(task.observed) - len(task.observed.pending)
        return [_request(task, _wide(task), "start") for _ in range(min(count, missing))]

    while len(task.observed) < size:
        yield Step(propose)


def enrich(
    estimates: Sequence[EmulatedEstimate],
    widths: Sequence[float],
    conclude: Callable[[], Result],
    progress: Mapping[str, float],
) -> Generator[Step, None, None]:
    """Make the runs that one fit serves. The wider an event's interval, the more it gets."""
    task, doubts = estimates[0].task, list(map(_doubt, estimates))
    random, shares = task.stream.numpy, np.clip(widths, 1e-9, 1) ** 2

    def one() -> Request:
        event, chance = random.choice(len(estimates), p=shares / shares.sum()), random.random()
        if chance < _WIDE_SHARE:
            return _request(task, _wide(task), "search")
        is_likely = task.latent.times is None or chance < 1 - _UNLIKELY_SHARE
        return _request(task, _aimed(estimates[event], doubts[event], is_likely), "refine")

    step = Step(lambda count: [one() for _ in range(count)], conclude, progress)
    fitted = len(estimates[0].emulator.observed)
    while len(task.observed) < fitted + max(_LEAST_GROWTH, _GROWTH * fitted):
        yield step
        step = replace(step, progress=None)
        if len(task.observed.asked) >= task.budget and not len(task.observed.pending):
            return  # the budget's last runs may be enough


def _doubt(estimate: EmulatedEstimate) -> Tensor:
    """By sample and instant, p (1 − p) for a chance of failure p that is blurred a little."""
    emulator, lives, sampler = estimate.emulator, estimate.lives, estimate.sampler
    blur, parts = _BLUR * sampler.shares @ sampler.slopes, []
    for points in lives.blocks(estimate.samples):
        median, upper = (emulator.margins(points, estimate.event, z) for z in (0.0, 1.0))
        parts.append((median / torch.hypot(upper - median, blur))[:, lives.first :])
    index = torch.cat(parts).amin(1, True) if estimate.task.problem.history else torch.cat(parts)
    return normal_cdf(index) * normal_cdf(-index) + TINY


def _aimed(estimate: EmulatedEstimate, doubt: Tensor, is_likely: bool) -> Tensor:
    """A run where failure is in doubt: in proportion to its probability, or else at any sample."""
    task, stream, design = estimate.task, estimate.task.stream, estimate.design
    row = stream.resample(doubt.sum(1) * estimate.weights if is_likely else doubt[:, 0] * 0 + 1, 1)
    instant = stream.resample(doubt[row[0]], 1) + estimate.lives.first
    if (goal := task.goal) is not None:
        moved = goal.unit(design) + _DESIGN_SPREAD * stream.numpy.standard_normal(len(design))
        design = goal.allowed(goal.design(moved))
    v = estimate.samples[row] + _NUDGE * stream.normal(1, task.latent.dim)
    return _run_of(task, estimate.lives.points(v, design), int(instant))


def _wide(task: Task) -> Tensor:
    """A run with more than the usual scatter, at any design."""
    latent, stream, design = task.latent, task.stream, task.design
    u = stream.normal(1, latent.dim)
    u[:, : len(latent.variables)] *= _WIDENING
    u[:, len(latent.variables) :] *= 1 + (_WIDENING - 1) * stream.uniform(1)
    if task.goal is not None:
        design = task.goal.allowed(task.goal.design(stream.numpy.random(len(design))))
    life = task.space.points(latent.values(latent.draw(u), design)).expand(1, latent.instants, -1)
    return _run_of(task, life, int(stream.numpy.integers(latent.instants)))


def _run_of(task: Task, life: Tensor, instant: int) -> Tensor:
    """Of `1 × instants × arguments`: all with a history, and else one instant."""
    columns = task.problem.columns
    return columns.whole(life)[0] if isinstance(columns, HistoryColumns) else life[0, instant]


def _request(task: Task, point: Tensor, purpose: str) -> Request:
    names, point = task.problem.columns.names, point.clone()
    for name in task.problem.joint_inputs.seeds:
        point[names.index(name)] = float(fresh_seeds(task.stream.numpy, 1)[0])
    return Request(point, {"purpose": purpose})
