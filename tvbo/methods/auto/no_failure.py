"""What to do while the surrogate sees no failure at all: search for one, and then give a bound."""

from dataclasses import replace

import torch

from tvbo.learning.initial import points_at, wide_plan
from tvbo.learning.surrogates import Fitted
from tvbo.learning.task import Request, Task, requests
from tvbo.problem import Problem
from tvbo.problem.arguments import SPREAD
from tvbo.results.result import Result
from tvbo.tensors import RandomStream, normal_cdf

_SEARCH, _LONGEST_SEARCH = 15, 60  # runs for each argument, and in all, before "no failure"
_PERIOD, _FLAT_PERIOD = 6, 2  # one in so many goes to a corner: with a hint, and without
_CANDIDATES, _DIRECTIONS = 64, 2048


def could_have_missed_failure(task: Task) -> bool:
    """A few runs can all miss a short peak, and leave the surrogate sure that there is none."""
    observed = task.observed
    tried = len(observed) + len(observed.pending) + len(observed.failed)
    most = min(_SEARCH * task.space.dim, _LONGEST_SEARCH)
    return isinstance(task.problem, Problem) and tried < most


def search(fitted: Fitted, count: int) -> list[Request]:
    """Runs at random, and some with all inputs at extremes: a margin may jump before it gets near
    zero. Those are where it is lowest, or anywhere if no run has given a hint."""
    task = fitted.task
    if not could_have_missed_failure(task):
        return []
    points, latent, stream = wide_plan(task, count, task.stream), task.latent, task.stream
    scores = SPREAD * stream.normal(_CANDIDATES, latent.score_dim).sign()
    instants = stream.integers(latent.instants, _CANDIDATES)
    corners = points_at(task, scores, instants, task.design).unique(dim=0)
    corners, is_flat = corners[task.observed.worth_running(corners)], _is_flat(task)
    corners = corners[
        (stream.uniform(len(corners)) if is_flat else fitted.margin(corners)).argsort()
    ]
    made, period = task.observed.count("search"), _FLAT_PERIOD if is_flat else _PERIOD
    turns = sum(run % period == 0 for run in range(made, made + count))
    return requests(torch.cat([corners[:turns], points])[:count], purpose="search")


def as_bound(task: Task, result: Result) -> Result:
    """The result of a study that has seen no failure."""
    if not _is_flat(task):
        reason = f"no failure was found: the probability is below {result.interval[1]:.1g}"
        return replace(result, reason=reason)
    bound = max(result.interval[1], _beyond_the_runs(task))
    reason = (
        f"no failure was found: the probability is below about {bound:.1g}. Every safe run gave "
        "the same value, so nothing is known beyond them: return a continuous margin"
    )
    return replace(result, interval=(0.0, bound), reason=reason)


def _is_flat(task: Task) -> bool:
    outputs = task.observed.outputs.values()
    return isinstance(task.problem, Problem) and all(len(y[y > 0].unique()) == 1 for y in outputs)


def _beyond_the_runs(task: Task) -> float:
    """The probability beyond the nearest plane that has all safe runs on its inner side."""
    safe = torch.stack(list(task.observed.outputs.values())).amin(0) > 0
    scores = task.space.scores(task.observed.points[safe if safe.any() else ~safe])
    directions = RandomStream(0, task.device).normal(_DIRECTIONS, scores.shape[1])
    reach = (scores @ torch.nn.functional.normalize(directions, dim=1).T).amax(0)
    return float(normal_cdf(-reach.min()))
