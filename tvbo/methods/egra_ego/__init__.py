"""Two-level Kriging for risk optimization (Kroetz, Moustapha, Beck and Sudret, 2020)."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from acquisitions import ExpectedFeasibility
from tvbo.learning.choice import greedy, scores
from tvbo.learning.conclusion import conclude, published_verdict
from tvbo.learning.initial import first_runs, wide_plan
from tvbo.learning.surrogates import Fitted, Surrogates
from tvbo.learning.task import Learning, Method, Request, Step, Task, finish_pending, requests
from tvbo.methods.egra_ego.cost_search import search_cost
from tvbo.models.kernels import KERNELS
from tvbo.problem import checks
from tvbo.results.result import Result

_FEWEST_INITIAL_RUNS, _INITIAL_RUNS_PER_INPUT = 12, 3  # the paper gives no size


@dataclass(frozen=True, kw_only=True)
class EgraEgo(Method):
    """`"egra-ego"`: learn each limit state over all designs, then search the cost by EGO.

    Args:
        initial_runs: The size of the first design; by default twelve, or three per dimension.
        kernel: The kernel of the inner Kriging.
        candidates: The size of the Latin hypercube over the augmented space.
        shortlist: How many of the most promising candidates stand for them between sweeps.
        steps_per_sweep: The most steps that choose from one shortlist. With 1, every step sweeps.
        epsilon_feasibility: The inner level stops when the expected feasibility is below this
            share of the largest margin seen.
        epsilon_improvement: The outer level stops when the expected improvement is below this
            share of the cost, three times in a row.
        max_cost_evaluations: The outer level's budget.
    """

    name = "egra-ego"
    optimizes = True
    initial_runs: int | None = None
    kernel: str = "matern52"
    candidates: int = 100_000
    shortlist: int = 2048
    steps_per_sweep: int = 20
    epsilon_feasibility: float = 3e-3
    epsilon_improvement: float = 3e-3
    max_cost_evaluations: int = 100

    def __post_init__(self) -> None:
        checks.settings(self, kernel=KERNELS)

    def learn(self, task: Task) -> Learning:
        size = max(_FEWEST_INITIAL_RUNS, _INITIAL_RUNS_PER_INPUT * task.space.dim)
        yield from first_runs(task, self.initial_runs or size)
        candidates = wide_plan(task, self.candidates, task.stream)
        some = candidates[:: max(1, len(candidates) // self.shortlist)]
        surrogates = _EitherView(task, self.kernel, some)

        def so_far() -> tuple[Result, str | None]:
            if task.goal is None:
                return conclude(surrogates(), task.design), None
            return search_cost(
                surrogates(), task.goal, self.epsilon_improvement, self.max_cost_evaluations
            )

        yield from self._learn_limit_states(task, surrogates, candidates, lambda: so_far()[0])
        result, fault = so_far()
        if fault is not None:
            return replace(result, reason=fault)
        return published_verdict(task, result, "the learning functions are below their thresholds")

    def _learn_limit_states(
        self,
        task: Task,
        surrogates: "_EitherView",
        candidates: Tensor,
        so_far: Callable[[], Result],
    ) -> Generator[Step, None, None]:
        while True:
            surrogates.choose()
            values = _feasibility(surrogates(), candidates, candidates[:0])
            values[~task.observed.worth_running(candidates)] = 0
            if values.max() < self.epsilon_feasibility:
                if (yield from finish_pending(task, so_far)):
                    continue
                return
            # Between sweeps of all the candidates, the most promising stand for them.
            few = candidates[values.topk(min(self.shortlist, len(values))).indices]
            for _ in range(self.steps_per_sweep):
                score = partial(_feasibility, surrogates(), few)
                values = score(few[:0]) * task.observed.worth_running(few)
                if values.max() < self.epsilon_feasibility:
                    break
                yield Step(partial(_propose, task, few, score), so_far)


class _EitherView:
    """Kriging of physical values or of their logarithms and scores, whichever is surer."""

    def __init__(self, task: Task, kernel: str, points: Tensor) -> None:
        self._options = [Surrogates(task, kernel, physical) for physical in (True, False)]
        self._chosen, self._points = self._options[0], points

    def choose(self) -> None:
        """Take the one whose largest expected feasibility is lower."""

        def feasibility(option: Surrogates) -> float:
            return float(_feasibility(option(), self._points, self._points[:0]).max())

        self._chosen = min(self._options, key=feasibility)

    def __call__(self) -> Fitted:
        return self._chosen()


def _feasibility(fitted: Fitted, points: Tensor, pending: Tensor) -> Tensor:
    """The expected feasibility of the mode that has most, as a share of its largest margin."""
    by_mode = []
    for predictor, unit in zip(fitted.predictors.values(), fitted.peaks, strict=True):
        by_mode.append(
            scores(ExpectedFeasibility(predictor.model), predictor, points, pending) / unit
        )
    return torch.stack(by_mode).amax(0)


def _propose(
    task: Task, points: Tensor, score: Callable[[Tensor], Tensor], count: int
) -> list[Request]:
    return requests(points[greedy(count, task, points, score)], purpose="refine")
