"""Active learning on a Monte Carlo population: U (Echard et al., 2011), expected feasibility
(Bichon et al., 2008) and value of information (Teixeira et al., 2021)."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import torch
from botorch.acquisition import AcquisitionFunction
from botorch.models.model import Model
from torch import Tensor

from acquisitions import ExpectedFeasibility, UFunction, ValueOfInformation
from tvbo.learning.conclusion import conclude, published_verdict
from tvbo.learning.initial import first_runs
from tvbo.learning.population import Classification, GrowingPopulation, greedy, scores
from tvbo.learning.surrogates import Fitted, Surrogates
from tvbo.learning.task import Learning, Method, Request, Step, Task, finish_pending, requests
from tvbo.models.kernels import KERNELS
from tvbo.models.predictor import ModelPredictor
from tvbo.problem import checks
from tvbo.results.result import Result
from tvbo.tensors import normal_cdf

_STEPS_PER_SWEEP = 5


@dataclass(frozen=True, kw_only=True)
class PopulationMethod(Method):
    """Args:
    initial_runs: The size of the first design; by default twelve, or twice the dimension.
    kernel: The Kriging kernel.
    max_cov: The population grows until its estimate has this coefficient of variation.
    """

    initial_runs: int | None = None
    kernel: str = "gaussian"
    max_cov: float = 0.05

    def __post_init__(self) -> None:
        checks.settings(self, kernel=KERNELS)

    @abstractmethod
    def _score(self, fitted: Fitted, classified: Classification, pending: Tensor) -> Tensor:
        """How much each of the least sure samples is worth running."""

    @abstractmethod
    def _rule_met(self, fitted: Fitted, classified: Classification) -> str | None:
        """The stopping rule in words, if it holds."""

    def learn(self, task: Task) -> Learning:
        yield from first_runs(task, self.initial_runs or max(12, 2 * task.space.dim))
        surrogates = Surrogates(task, self.kernel)
        population = GrowingPopulation(task, task.latent, self.max_cov)

        def so_far() -> Result:
            return conclude(surrogates(), task.design)

        while True:
            classified = population.classify(surrogates())
            rule = self._rule_met(surrogates(), _runnable(task, classified))
            if rule is None:
                # Between censuses of a large population, its doubtful members stand for it.
                for _ in range(min(_STEPS_PER_SWEEP, classified.size // 2**14)):
                    fitted, open_ = surrogates(), _runnable(task, classified)
                    if self._rule_met(fitted, open_):
                        break
                    propose = partial(self._propose, task, fitted, open_)
                    yield Step(propose, so_far, classified.progress(fitted))
            elif (yield from finish_pending(task, so_far)):
                continue
            elif population.is_large_enough(classified):
                return published_verdict(task, so_far(), rule)
            elif not population.grow(classified):
                return replace(so_far(), reason=population.too_rare)

    def _propose(
        self, task: Task, fitted: Fitted, classified: Classification, count: int
    ) -> list[Request]:
        rows = greedy(count, task, classified.points, partial(self._score, fitted, classified))
        return requests(classified.points[rows], purpose="refine")


@dataclass(frozen=True, kw_only=True)
class AKMCS(PopulationMethod):
    """`"u"`: run the sample whose sign is least sure, until U is at least `min_u` on all of them.

    Args:
        acquisition: Builds the learning function from a BoTorch model. Put your own here.
        stop: Given that function's values on the candidates, whether to stop. It replaces `min_u`.
    """

    name = "u"
    acquisition: Callable[[Model], AcquisitionFunction] = UFunction
    stop: Callable[[Tensor], bool] | None = None
    min_u: float = 2.0

    def _score(self, fitted: Fitted, classified: Classification, pending: Tensor) -> Tensor:
        return _by_mode(fitted, classified, pending, lambda p: self.acquisition(p.model))

    def _rule_met(self, fitted: Fitted, classified: Classification) -> str | None:
        if self.stop is not None and len(classified.points):
            met = self.stop(self._score(fitted, classified, classified.points[:0]))
            return "the stopping rule is met" if met else None
        met = bool((classified.indices(fitted) >= self.min_u).all())
        return f"U is at least {self.min_u:g} on the whole population" if met else None


@dataclass(frozen=True, kw_only=True)
class EFF(PopulationMethod):
    """`"eff"`: run the sample of the highest expected feasibility.

    Args:
        epsilon: Stop when that is below this share of the largest margin seen.
    """

    name = "eff"
    epsilon: float = 3e-4

    def _score(self, fitted: Fitted, classified: Classification, pending: Tensor) -> Tensor:
        values = _by_mode(fitted, classified, pending, lambda p: ExpectedFeasibility(p.model))
        return values / fitted.peaks[classified.modes]

    def _rule_met(self, fitted: Fitted, classified: Classification) -> str | None:
        met = (self._score(fitted, classified, classified.points[:0]) < self.epsilon).all()
        return f"the expected feasibility is below {self.epsilon:g} everywhere" if met else None


@dataclass(frozen=True, kw_only=True)
class VoI(PopulationMethod):
    """`"voi"`: of the least sure samples, run the one that leaves the least misclassified.

    Args:
        candidates: The paper's n_C, how many of the least sure samples are tried.
        cost_weight: Its Ξ, in (0, 1]: lower it when runs are cheap.
        epsilon: Its ε. Stop when what is left misclassified is below `pf · cost_weight · epsilon`.
    """

    name = "voi"
    candidates: int = 40
    cost_weight: float = 1.0
    epsilon: float = 0.01

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.cost_weight > 1:
            raise ValueError(f"cost_weight must be at most 1, not {self.cost_weight}.")

    def _score(self, fitted: Fitted, classified: Classification, pending: Tensor) -> Tensor:
        """The fall in the number of misclassified samples."""
        count = min(self.candidates + len(pending), len(classified.points))
        rows = classified.indices(fitted).topk(count, largest=False).indices
        references = {
            p: classified.points[classified.modes == i]
            for i, p in enumerate(fitted.predictors.values())
        }

        def look_ahead(predictor: ModelPredictor) -> AcquisitionFunction:
            return ValueOfInformation(predictor.model, predictor.view(references[predictor]))

        few = classified.only(rows)
        values = classified.points.new_full((len(classified.points),), -torch.inf)
        values[rows] = (
            _by_mode(fitted, few, pending, look_ahead) * classified.modes.bincount()[few.modes]
        )
        return values

    def _rule_met(self, fitted: Fitted, classified: Classification) -> str | None:
        left = normal_cdf(-classified.indices(fitted)).sum()
        if len(classified.points):
            left = left - self._score(fitted, classified, classified.points[:0]).max()
        # With no failure yet, the population must grow before the rule can mean anything.
        met = left < max(classified.failures, 1) * self.cost_weight * self.epsilon
        return "one more run is not worth its cost" if met else None


def _runnable(task: Task, classified: Classification) -> Classification:
    observed = replace(task.observed, pending=task.observed.pending[:0])
    rows = observed.worth_running(classified.points)
    return classified.only(rows)


def _by_mode(
    fitted: Fitted,
    classified: Classification,
    pending: Tensor,
    build: Callable[[ModelPredictor], AcquisitionFunction],
) -> Tensor:
    """Score each point on the model of the mode that decides it."""
    values = classified.points.new_empty(len(classified.points))
    for mode, predictor in enumerate(fitted.predictors.values()):
        assert isinstance(predictor, ModelPredictor)
        rows = classified.modes == mode
        if rows.any():
            values[rows] = scores(build(predictor), predictor, classified.points[rows], pending)
    return values
