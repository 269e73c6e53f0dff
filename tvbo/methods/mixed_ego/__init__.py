"""Extreme-response surrogates by mixed EGO, and their baseline (Hu and Du, 2015).

anchor    a sample x of the random variables
extreme   its lowest margin over time, which EGO finds with runs at (x, t)
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from acquisitions import UFunction
from tvbo.learning.conclusion import published_verdict
from tvbo.learning.initial import first_runs, wide_plan
from tvbo.learning.population import GrowingPopulation, greedy, scores
from tvbo.learning.surrogates import Fitted
from tvbo.learning.task import Learning, Method, Request, Step, Task, finish_pending, requests
from tvbo.methods.mixed_ego.extremes import Anchors, hammersley_plan
from tvbo.models.kernels import KERNELS
from tvbo.models.predictor import ModelPredictor
from tvbo.problem import checks

# Candidates for a new anchor and how to score them given the pending ones, or a rule that is met.
Choice = tuple[Tensor, Callable[[Tensor], Tensor]] | str


@dataclass(frozen=True, kw_only=True)
class ExtremeMethod(Method):
    """Args:
    initial_runs: The number of first anchors; by default ten, or twice the dimension.
    epsilon_improvement: An anchor's extreme is found when the expected improvement is below
        this share of the margin's size.
    kernel: The kernel of both Kriging models.
    """

    default_budget = 3500
    initial_runs: int | None = None
    epsilon_improvement: float = 3e-3
    kernel: str = "matern52"

    def __post_init__(self) -> None:
        checks.settings(self, kernel=KERNELS)

    @abstractmethod
    def _anchors(self, task: Task) -> Anchors: ...

    @abstractmethod
    def _chooser(self, task: Task, anchors: Anchors) -> Callable[[Fitted], Choice | None]:
        """Chooses new anchors on the extreme's surrogate. It gives None if it has to give up."""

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
        size = self.initial_runs or max(10, 2 * (task.space.dim - 1))
        yield from first_runs(task, size, hammersley_plan)
        anchors = self._anchors(task)
        choose, progress = self._chooser(task, anchors), None
        while True:
            searches = anchors.searches()
            choice: Choice | None = "wait"
            if len(searches) < task.batch and anchors.are_ready:
                choice = choose(anchors.fit_extremes())
            if isinstance(choice, tuple) or len(searches):
                yield Step(
                    partial(_propose, task, anchors, searches, choice), anchors.conclude, progress
                )
            elif (yield from finish_pending(task, anchors.conclude)):
                continue
            elif choice is None:
                return replace(anchors.conclude(), reason="failure is too rare for its population")
            else:
                return published_verdict(task, anchors.conclude(), choice)
            progress = anchors.progress


@dataclass(frozen=True, kw_only=True)
class MixedEGO(ExtremeMethod):
    """`"mixed-ego"`: one Kriging over (x, t) finds every extreme; AK-MCS picks the anchors.

    Args:
        min_u: The paper's ε_U.
        max_cov: The population grows until its estimate has this coefficient of variation.
    """

    name = "mixed-ego"
    min_u: float = 2.0
    max_cov: float = 0.05

    def _anchors(self, task: Task) -> Anchors:
        return Anchors(task, self.kernel, self.epsilon_improvement, shared=True)

    def _chooser(self, task: Task, anchors: Anchors) -> Callable[[Fitted], Choice | None]:
        population = GrowingPopulation(task, anchors.latent, self.max_cov, size=10_000)

        def choose(fitted: Fitted) -> Choice | None:
            (predictor,) = fitted.predictors.values()
            assert isinstance(predictor, ModelPredictor)
            classified = population.classify(fitted)
            anchors.progress = classified.progress(fitted)
            new = anchors.are_new(classified.points)
            if (classified.indices(fitted)[new] >= self.min_u).all():
                if population.is_large_enough(classified):
                    return f"U is at least {self.min_u:g} on the whole population"
                if not population.grow(classified, most=2):
                    return None
                # Each enlargement gets at least one anchor, whatever U is.
                classified = population.classify(fitted)
                new = anchors.are_new(classified.points)
            points = classified.points[new]
            return points, lambda pending: scores(
                UFunction(predictor.model), predictor, points, pending
            )

        return choose


@dataclass(frozen=True, kw_only=True)
class IndependentEGO(ExtremeMethod):
    """`"independent-ego"`: each anchor has its own EGO over t, and goes where the extreme's
    surrogate is least sure.

    Args:
        epsilon_error: Stop when its standard deviation is everywhere below this share of the
            extremes' scatter.
    """

    name = "independent-ego"
    epsilon_error: float = 0.1

    def _anchors(self, task: Task) -> Anchors:
        return Anchors(task, self.kernel, self.epsilon_improvement, shared=False)

    def _chooser(self, task: Task, anchors: Anchors) -> Callable[[Fitted], Choice | None]:
        candidates = wide_plan(task, 4096, task.stream)

        def choose(fitted: Fitted) -> Choice | None:
            (predictor,) = fitted.predictors.values()
            mean, std = predictor.predict(candidates)
            std = std * anchors.are_new(candidates)
            if std.max() <= self.epsilon_error * mean.std():
                return f"the extreme is known to {self.epsilon_error:g} of its scatter"
            points = candidates[std.topk(256).indices]

            def variance(pending: Tensor) -> Tensor:
                C, n = predictor.covariance(torch.cat([pending, points])), len(pending)
                explained = (C[n:, :n] @ torch.linalg.pinv(C[:n, :n]) * C[n:, :n]).sum(1)
                return C.diagonal()[n:] - explained

            return points, variance

        return choose


def _propose(
    task: Task, anchors: Anchors, searches: Tensor, choice: Choice | None, count: int
) -> list[Request]:
    """The open searches first, then new anchors, each at a random instant."""
    chosen = requests(searches[anchors.are_idle(searches)][:count], purpose="search")
    if isinstance(choice, tuple) and len(chosen) < count:
        points, score = choice
        new, open_ = anchors.are_new(points), anchors.open_points

        def given_open(pending: Tensor) -> Tensor:
            return score(torch.cat([open_, pending])).masked_fill(~new, -torch.inf)

        rows = greedy(min(count - len(chosen), int(new.sum())), task, points, given_open)
        chosen += requests(anchors.at_random_instants(points[rows]), purpose="anchor")
    return chosen
