"""Two-level Kriging for risk optimization (Kroetz, Moustapha, Beck and Sudret, 2020)."""

from collections.abc import Callable, Generator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from acquisitions import ExpectedFeasibility
from tvbo.learning.conclusion import conclude, published_verdict
from tvbo.learning.initial import first_runs, wide_plan
from tvbo.learning.population import greedy, scores
from tvbo.learning.surrogates import Fitted, Surrogates
from tvbo.learning.task import Learning, Method, Request, Step, Task, finish_pending, requests
from tvbo.methods.egra_ego.cost_search import search_cost
from tvbo.models.predictor import ModelPredictor
from tvbo.problem import checks
from tvbo.results.result import Result

_SHORTLIST, _STEPS_PER_SWEEP = 2048, 20


@dataclass(frozen=True, kw_only=True)
class EgraEgo(Method):
    """`"egra-ego"`: learn each limit state over all designs, then search the cost by EGO.

    Args:
        candidates: The size of the Latin hypercube over the augmented space.
        epsilon_feasibility: The inner level stops when the expected feasibility is below this
            share of the largest margin seen.
        epsilon_improvement: The outer level stops when the expected improvement is below this
            share of the cost, three times in a row.
        max_cost_evaluations: The outer level's budget.
    """

    name = "egra-ego"
    optimizes = True
    candidates: int = 100_000
    epsilon_feasibility: float = 3e-3
    epsilon_improvement: float = 3e-3
    max_cost_evaluations: int = 100

    def __post_init__(self) -> None:
        checks.settings(self)

    def learn(self, task: Task) -> Learning:
        yield from first_runs(task, max(12, 3 * task.space.dim))
        candidates = wide_plan(task, self.candidates, task.stream)
        surrogates = _EitherView(task, candidates[:: max(1, len(candidates) // _SHORTLIST)])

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
            few = candidates[values.topk(min(_SHORTLIST, len(values))).indices]
            for _ in range(_STEPS_PER_SWEEP):
                score = partial(_feasibility, surrogates(), few)
                values = score(few[:0]) * task.observed.worth_running(few)
                if values.max() < self.epsilon_feasibility:
                    break
                yield Step(partial(_propose, task, few, score), so_far)


class _EitherView:
    """Kriging of physical values or of their logarithms and scores, whichever leaves less doubt."""

    def __init__(self, task: Task, points: Tensor) -> None:
        self._options = [Surrogates(task, "matern52", physical) for physical in (True, False)]
        self._chosen, self._points = self._options[0], points

    def choose(self) -> None:
        def doubt(option: Surrogates) -> float:
            return float(_feasibility(option(), self._points, self._points[:0]).max())

        self._chosen = min(self._options, key=doubt)

    def __call__(self) -> Fitted:
        return self._chosen()


def _feasibility(fitted: Fitted, points: Tensor, pending: Tensor) -> Tensor:
    by_mode = []
    for predictor, unit in zip(fitted.predictors.values(), fitted.peaks, strict=True):
        assert isinstance(predictor, ModelPredictor)
        by_mode.append(
            scores(ExpectedFeasibility(predictor.model), predictor, points, pending) / unit
        )
    return torch.stack(by_mode).amax(0)


def _propose(
    task: Task, points: Tensor, score: Callable[[Tensor], Tensor], count: int
) -> list[Request]:
    return requests(points[greedy(count, task, points, score)], purpose="refine")
