"""Runs that look for failure where the surrogate is only extrapolating.

No fit to smooth data can foresee a second failure mechanism. But one that starts at a plane is
found by any run beyond that plane. So the runs should reach, in every direction that looks safe,
as far out as failure could still matter.
"""

from collections.abc import Callable
from functools import partial

import torch
from scipy import special
from torch import Tensor

from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.learning.estimate import FLOOR, Estimate
from tvbo.learning.initial import points_at
from tvbo.learning.margin_kinds import is_envelope
from tvbo.learning.task import Request, Task
from tvbo.problem import Problem
from tvbo.tensors import RandomStream

_SLACK = 0.2  # standard deviations of reach that are not worth a run
SURPRISE = 0.25  # how far below its prediction a margin is a surprise, in typical margins
_FEW_DIMENSIONS = 6  # so few can be probed in every direction; more, only along the axes
_NEAR_FAILURE = 0.05  # in typical margins: a run that fails by less is still at the limit state


def radius_that_matters(task: Task, estimate: Estimate) -> float:
    """In standard deviations: failure beyond a plane further out is within the tolerance."""
    return float(-special.ndtri(max(float(estimate.pf.max()) * task.tolerance / 2, FLOOR)))


def probes(task: Task, estimate: Estimate) -> list[Request]:
    """The probes still to be made, best first. Their notes let a surprise be followed up."""
    observed, dim = task.observed, task.latent.score_dim
    # A margin that has shown several pieces may well have another.
    everywhere = dim <= _FEW_DIMENSIONS or is_envelope(estimate.fitted.predictors.values())
    least = 2 * dim + 2 if everywhere else min(10, 4 + dim // 3)
    # A margin that has been hard to learn is likelier to hide more, and can afford the search.
    # Runs that only kept workers busy do not count, or each batch would call for another.
    most = max(least, min((len(observed) - observed.count("spare")) // 5, 5 * dim))
    left = most - observed.count("probe")
    if left <= 0 or not isinstance(task.problem, Problem):
        return []
    stream = RandomStream([task.seed, 1, 1], task.device)
    radius = radius_that_matters(task, estimate)

    def placed(scores: Tensor) -> tuple[Tensor, Tensor]:
        instants = stream.integers(task.latent.instants, len(scores))
        return points_at(task, scores, instants, estimate.design), instants

    whiten = _whitening(task, placed(stream.normal(max(256, 8 * dim), dim))[0])
    failure = estimate.population.log_masses[:, estimate.pf.argmax()].softmax(0)
    towards = failure @ estimate.population.scores[:, estimate.pf.argmax()]
    thorough = everywhere or most - left >= least
    outward = _directions(towards, min(24 * dim, 300) if thorough else dim, stream)
    scores = radius * torch.cat([outward, 1.3 * outward, _corners(dim, stream)])
    candidates, instants = placed(scores)
    margins = estimate.fitted.margin(candidates)
    safe, targets = margins > 0, candidates[: len(outward)]
    directions = torch.nn.functional.normalize(whiten(targets), dim=1)
    targets = targets[safe[: len(outward)]]
    rows = (safe & observed.worth_running(candidates)).nonzero()[:, 0]
    if not len(targets) or not len(rows):
        return []

    def reach(where: Tensor) -> Tensor:
        return whiten(where) @ directions.T

    wanted, offered = reach(targets).amax(0) - _SLACK, reach(candidates[rows])
    # A run deep inside a known failure region would hide another behind it.
    telling = observed.points[estimate.fitted.observed_margins() > -_NEAR_FAILURE]
    reached = reach(
        torch.cat([telling, observed.failed, observed.pending, targets.mean(0)[None]])
    ).amax(0)
    chosen: list[int] = []
    while len(chosen) < left:
        gains = (torch.minimum(offered, wanted) - reached).clamp(min=0)
        if gains.max() < 1.5 * _SLACK:
            break
        chosen.append(int(gains.square().sum(1).argmax()))
        reached = torch.maximum(reached, offered[chosen[-1]])
    notes = {
        "scores": scores,
        "phase": (instants + 0.5) / task.latent.instants,  # since the grid may be refined
        "expected": margins,
    }
    return [
        Request(
            candidates[row], {"purpose": "probe"} | {k: x[row].tolist() for k, x in notes.items()}
        )
        for row in rows[chosen]
    ]


def came_as_predicted(estimate: Estimate) -> bool:
    """Whether the runs since the estimate were all probes, and each about as safe as predicted."""
    fitted = estimate.fitted
    notes, margins = fitted.task.observed.notes, fitted.observed_margins().tolist()
    since = list(zip(notes, margins, strict=True))[fitted.runs :]
    return bool(since) and all(
        "expected" in note and margin > max(0, note["expected"] - SURPRISE)
        for note, margin in since
    )


def confirmation(task: Task, estimate: Estimate) -> Tensor:
    """A typical point of predicted failure, while no run has failed: until one does, the failure
    region is only a prediction."""
    observed, limit_state, population = task.observed, estimate.limit_state, estimate.population
    event = int(estimate.pf.argmax())
    returned = sum(note.get("purpose") == "witness" for note in observed.notes)
    awaited = observed.count("witness") > returned
    if not isinstance(limit_state, SurrogateMargins) or estimate.pf[event] < FLOOR or awaited:
        return observed.points[:0]
    margins = torch.stack(list(observed.outputs.values()), 1)
    terms = limit_state.predictive.system.terms(estimate.events[event])
    if any((margins[:, list(term)] <= 0).all(1).any() for term in terms):
        return observed.points[:0]
    sure = population.log_masses[:, event] + 20 * population.log_p[:, event]
    points = limit_state.predictive.points(
        population.draw[task.stream.resample(sure.softmax(0), 16)]
    )
    column = limit_state.predictive.weakest(points, limit_state.predictive.index).column[:, event]
    points = points[torch.arange(len(points), device=task.device), column]
    return points[observed.worth_running(points)][:1]


def _whitening(task: Task, typical: Tensor) -> Callable[[Tensor], Tensor]:
    """Coordinates in which the typical points are uncorrelated, with unit variance."""
    view = task.space.scores(typical)
    centre, spread = view.mean(0), view.std(0)
    spread = torch.where(spread > 1e-9, spread, torch.inf)  # a design variable is held here
    standard = (view - centre) / spread
    values, vectors = torch.linalg.eigh(standard.T @ standard / len(view))
    matrix = vectors * values.clamp(min=0.05).rsqrt() @ vectors.T
    return lambda points: (task.space.scores(points) - centre) / spread @ matrix


def _directions(towards: Tensor, at_random: int, stream: RandomStream) -> Tensor:
    """Where another mechanism is likeliest: along an axis, alone or together with what drives the
    known failure. And so many `at_random`."""
    dim, unit = len(towards), partial(torch.nn.functional.normalize, dim=-1)
    axes = torch.eye(dim, dtype=torch.float64, device=stream.device)
    axes = torch.cat([axes, -axes])
    others = stream.normal(at_random, dim)
    return unit(torch.cat([axes, axes + 0.9 * unit(towards), others]))


def _corners(dim: int, stream: RandomStream) -> Tensor:
    """Points with a few scores at ±1 together, so that one run reaches along several axes."""
    ranks = stream.uniform(256, dim).argsort(1)
    return stream.normal(256, dim).sign() * (ranks < max(4, dim // 5))
