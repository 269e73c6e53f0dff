"""Where the next anchor goes: by AK-MCS for mixed EGO, by the variance for independent EGO."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

from torch import Tensor

from acquisitions import UFunction
from tvbo.learning.choice import scores, std_given
from tvbo.learning.initial import wide_plan
from tvbo.learning.population import BLOCK, Classification, GrowingPopulation
from tvbo.learning.surrogates import Fitted
from tvbo.learning.task import Task
from tvbo.methods.mixed_ego.extremes import Anchors
from tvbo.models.predictor import ModelPredictor

_WIDE_SAMPLES = 4096  # among which independent EGO seeks the largest variance
# The dearer a sweep is, the more anchors are chosen from its shortlist: one more for each block
# of the population, and for so many anchors in the model.
_ANCHORS_PER_EXTRA_STEP = 20


@dataclass(frozen=True)
class Candidates:
    points: Tensor
    score: Callable[[Tensor], Tensor]  # their values, given the pending points


@dataclass(frozen=True)
class Stop:
    reason: str
    converged: bool = True


class Selection(ABC):
    """Attributes: `progress`, the estimate at the last call, if there is one."""

    progress: Mapping[str, float] | None = None

    @abstractmethod
    def __call__(self, fitted: Fitted) -> Candidates | Stop:
        """From the surrogate of the extremes."""


class LeastSureSign(Selection):
    """The outer loops of Algorithm 4."""

    def __init__(self, anchors: Anchors, population: GrowingPopulation, min_u: float) -> None:
        self._anchors, self._population, self._min_u = anchors, population, min_u
        self._swept: Classification | None = None
        self._steps_left = 0

    def __call__(self, fitted: Fitted) -> Candidates | Stop:
        population, predictor = self._population, _only_predictor(fitted)
        self._steps_left -= 1
        listed = self._swept.on(fitted) if self._swept and self._steps_left >= 0 else None
        # Until some run fails, a sweep would only confirm that the population is too small.
        searching = listed is not None and not listed.failures and self._anchors.margins().min() > 0
        if listed is None or (self._is_sure(listed) and not searching):
            listed = self._sweep(fitted)
        if self._is_sure(listed):
            if population.is_large_enough(listed):
                return Stop(f"U is at least {self._min_u:g} on the whole population")
            # Each enlargement gets an anchor, whatever U is, as in the paper. Those anchors
            # explore the tails, so the steps are small until a failure is in sight.
            if not (population.grow(listed) if listed.failures else population.grow(listed, 2)):
                return Stop(population.too_rare, converged=False)
            listed = self._sweep(fitted)
        self.progress = listed.progress
        points = listed.points
        return Candidates(points, partial(scores, UFunction(predictor.model), predictor, points))

    def _sweep(self, fitted: Fitted) -> Classification:
        self._swept = self._population.sweep(fitted)
        anchors = _only_predictor(fitted).runs
        self._steps_left = anchors // _ANCHORS_PER_EXTRA_STEP + self._swept.size // BLOCK
        return self._swept

    def _is_sure(self, listed: Classification) -> bool:
        unsure = listed.points[listed.index < self._min_u]
        return not self._anchors.are_new(unsure).any()


class LargestVariance(Selection):
    """The outer loop of Algorithm 2."""

    def __init__(self, task: Task, anchors: Anchors, epsilon: float) -> None:
        self._anchors, self._epsilon = anchors, epsilon
        self._samples = wide_plan(task, _WIDE_SAMPLES, task.stream)

    def __call__(self, fitted: Fitted) -> Candidates | Stop:
        predictor = _only_predictor(fitted)
        mean, std = predictor.predict(self._samples)
        std = std * self._anchors.are_new(self._samples)
        if std.max() <= self._epsilon * mean.std():
            return Stop(f"the extreme is known to {self._epsilon:g} of its scatter")
        return Candidates(self._samples, partial(std_given, predictor, self._samples))


def _only_predictor(fitted: Fitted) -> ModelPredictor:
    (predictor,) = fitted.predictors.values()
    return predictor
