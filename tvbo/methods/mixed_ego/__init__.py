"""Extreme-response surrogates by mixed EGO, and their baseline (Hu and Du, 2015).

anchor    a sample x of the random variables
extreme   its lowest margin over time, which EGO finds with runs at (x, t)
"""

from abc import abstractmethod
from dataclasses import dataclass, replace
from functools import partial
from typing import ClassVar

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from tvbo.learning.choice import greedy
from tvbo.learning.conclusion import published_verdict
from tvbo.learning.initial import first_runs, points_at
from tvbo.learning.population import GrowingPopulation
from tvbo.learning.task import Learning, Method, Request, Step, Task, finish_pending, requests
from tvbo.methods.mixed_ego.extremes import Anchors
from tvbo.methods.mixed_ego.response import ExtremeResponse
from tvbo.methods.mixed_ego.selection import (
    Candidates,
    LargestVariance,
    LeastSureSign,
    Selection,
    Stop,
)
from tvbo.models.kernels import KERNELS
from tvbo.problem import checks
from tvbo.tensors import RandomStream, tensor

_FEWEST_FIRST_ANCHORS = 10  # the smallest start of the paper's Table 7
_REVIEW_GROWTH = 1.5  # finished searches are reviewed each time the runs grow by this factor
_TAIL = 1e-4  # no first anchor lies further out than this quantile


@dataclass(frozen=True, kw_only=True)
class ExtremeMethod(Method):
    """Args:
    initial_runs: The number of first anchors; by default ten, or twice the dimension.
    epsilon_improvement: An anchor's extreme is found when the expected improvement is below
        this share of the scatter of the margins that its model has seen.
    kernel: The kernel of both Kriging models.
    """

    default_budget = 3500  # the paper's dearest study took 3,366
    shares_model: ClassVar[bool]  # whether one model over (x, t) serves all the searches
    initial_runs: int | None = None
    epsilon_improvement: float = 3e-3
    kernel: str = "matern52"

    def __post_init__(self) -> None:
        checks.settings(self, kernel=KERNELS)

    @abstractmethod
    def _selection(self, task: Task, anchors: Anchors, response: ExtremeResponse) -> Selection: ...

    @abstractmethod
    def _first_instants(self, anchors: Anchors, points: Tensor) -> Tensor:
        """The first run of each of these new anchors."""

    def check(self, task: Task) -> None:
        super().check(task)
        for name, part in task.latent.inputs.typical.items():
            if part.process or part.accumulated:
                raise ValueError(
                    f'"{self.name}" takes random variables only, and {name!r} is a process in '
                    'time. "auto" is the method for it.'
                )
        if "t" not in task.space.names or task.latent.instants < 2:
            raise ValueError(f'"{self.name}" needs time=, and a model that takes t. Use "auto".')

    def learn(self, task: Task) -> Learning:
        size = self.initial_runs or max(_FEWEST_FIRST_ANCHORS, 2 * (task.space.dim - 1))
        yield from first_runs(task, size, _hammersley_plan)
        anchors = Anchors(task, self.kernel, self.epsilon_improvement, self.shares_model)
        response = ExtremeResponse(task, anchors, self.kernel)
        select, reviewed_at = self._selection(task, anchors, response), 0
        while True:
            if len(task.observed) > _REVIEW_GROWTH * reviewed_at:
                reviewed_at = len(task.observed)
                anchors.reopen()
            searches = anchors.searches()
            has_room = len(searches) < task.batch and anchors.are_ready
            choice = select(response.fit()) if has_room else None
            if isinstance(choice, Candidates) or len(searches):
                propose = partial(self._propose, task, anchors, searches, choice)
                yield Step(propose, response.conclude, select.progress)
            elif (yield from finish_pending(task, response.conclude)) or anchors.reopen():
                continue
            elif isinstance(choice, Stop):
                result = replace(response.conclude(), reason=choice.reason)
                return (
                    published_verdict(task, result, choice.reason) if choice.converged else result
                )

    def _propose(
        self,
        task: Task,
        anchors: Anchors,
        searches: Tensor,
        choice: Candidates | Stop | None,
        count: int,
    ) -> list[Request]:
        """The open searches first, then new anchors."""
        chosen = requests(searches[anchors.are_idle(searches)][:count], purpose="search")
        if isinstance(choice, Candidates) and len(chosen) < count:
            new, searched = anchors.are_new(choice.points), anchors.open_points

            def score(pending: Tensor) -> Tensor:
                # An anchor that is being searched will soon have its extreme, like a pending run.
                return choice.score(torch.cat([searched, pending]))[new]

            points = choice.points[new]
            if rows := greedy(count - len(chosen), task, points, score):
                chosen += requests(self._first_instants(anchors, points[rows]), purpose="anchor")
        return chosen


@dataclass(frozen=True, kw_only=True)
class MixedEGO(ExtremeMethod):
    """`"mixed-ego"`: one Kriging over (x, t) finds every extreme; AK-MCS picks the anchors.

    Args:
        min_u: The paper's ε_U.
        max_cov: The population grows until its estimate has this coefficient of variation.
        population: Its first size.
        shortlist: How many of the least sure samples stand for it between sweeps.
        first_instant: Where a new anchor's search starts: `"weakest"`, where the model over
            (x, t) is lowest; or `"random"`, as in the paper.
    """

    name = "mixed-ego"
    shares_model = True
    min_u: float = 2.0
    max_cov: float = 0.05
    population: int = 10_000
    shortlist: int = 1024
    first_instant: str = "weakest"

    def __post_init__(self) -> None:
        checks.settings(self, kernel=KERNELS, first_instant=("weakest", "random"))

    def _selection(self, task: Task, anchors: Anchors, response: ExtremeResponse) -> Selection:
        population = GrowingPopulation(
            task, response.latent, self.max_cov, self.population, self.shortlist
        )
        return LeastSureSign(anchors, population, self.min_u)

    def _first_instants(self, anchors: Anchors, points: Tensor) -> Tensor:
        return anchors.first_instants(points, at_random=self.first_instant == "random")


@dataclass(frozen=True, kw_only=True)
class IndependentEGO(ExtremeMethod):
    """`"independent-ego"`: each anchor has its own EGO over t, and goes where the extreme's
    surrogate is least sure.

    Args:
        epsilon_error: Stop when its standard deviation is everywhere below this share of the
            extremes' scatter.
    """

    name = "independent-ego"
    shares_model = False
    epsilon_error: float = 0.1

    def _selection(self, task: Task, anchors: Anchors, response: ExtremeResponse) -> Selection:
        return LargestVariance(task, anchors, self.epsilon_error)

    def _first_instants(self, anchors: Anchors, points: Tensor) -> Tensor:
        return anchors.first_instants(points, at_random=True)


def _hammersley_plan(task: Task, size: int, stream: RandomStream) -> Tensor:
    """Hammersley points through the inverse distribution functions, with time uniform."""
    dim = task.latent.score_dim
    halton = qmc.Halton(dim, scramble=False).random(size + 1)[1:]
    cube = tensor(np.c_[(np.arange(size) + 0.5) / size, halton], task.device)
    # A small random shift gives each seed its own points.
    cube = (cube + stream.uniform(dim + 1) / size / 2).frac().clamp(_TAIL, 1 - _TAIL)
    instants = (cube[:, -1] * task.latent.instants).long()
    return points_at(task, torch.special.ndtri(cube[:, :-1]), instants, task.design)
