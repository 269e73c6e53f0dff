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
from tvbo.learning.choice import greedy, scores
from tvbo.learning.conclusion import conclude, published_verdict
from tvbo.learning.initial import first_runs
from tvbo.learning.population import BLOCK, Classification, GrowingPopulation, Score
from tvbo.learning.surrogates import Fitted, Surrogates
from tvbo.learning.task import Learning, Method, Request, Step, Task, finish_pending, requests
from tvbo.models.kernels import KERNELS
from tvbo.models.predictor import ModelPredictor
from tvbo.problem import checks
from tvbo.results.result import Result

_FEWEST_INITIAL_RUNS = 12  # the dozen of Echard et al.


@dataclass(frozen=True, kw_only=True)
class PopulationMethod(Method):
    """Args:
    initial_runs: The size of the first design; by default twelve, or twice the dimension.
    kernel: The Kriging kernel.
    max_cov: The population grows until its estimate has this coefficient of variation.
    population: Its first size.
    shortlist: How many of the least sure samples a sweep of the population keeps. It keeps as
        many of those with the highest learning function.
    steps_per_sweep: The most steps that choose from one shortlist. With 1, every step sweeps.
    """

    initial_runs: int | None = None
    kernel: str = "gaussian"
    max_cov: float = 0.05
    population: int = BLOCK
    shortlist: int = 4096
    steps_per_sweep: int = 5

    def __post_init__(self) -> None:
        checks.settings(self, kernel=KERNELS)

    @abstractmethod
    def _score(self, classified: Classification, pending: Tensor) -> Tensor:
        """How much each sample of the shortlist is worth running."""

    @abstractmethod
    def _rule_met(self, classified: Classification) -> str | None:
        """The stopping rule in words, if it holds."""

    def _sweep_score(self, fitted: Fitted) -> Score | None:
        """The learning function, for a method that may prefer other samples than the least sure."""
        return None

    def learn(self, task: Task) -> Learning:
        size = self.initial_runs or max(_FEWEST_INITIAL_RUNS, 2 * task.space.dim)
        yield from first_runs(task, size)
        surrogates = Surrogates(task, self.kernel)
        population = GrowingPopulation(
            task, task.latent, self.max_cov, self.population, self.shortlist
        )

        def so_far() -> Result:
            return conclude(surrogates(), task.design)

        while True:
            swept = population.sweep(surrogates(), self._sweep_score(surrogates()))
            rule = self._rule_met(_runnable(task, swept))
            if rule is None:
                # A small population is cheap to sweep, so it gets fewer steps between sweeps.
                for step in range(min(self.steps_per_sweep, max(1, swept.size // BLOCK))):
                    current = swept.on(surrogates())
                    runnable = _runnable(task, current)
                    if step and self._rule_met(runnable):
                        break
                    yield Step(partial(self._propose, task, runnable), so_far, current.progress)
            elif (yield from finish_pending(task, so_far)):
                continue
            elif population.is_large_enough(swept):
                return published_verdict(task, so_far(), rule)
            elif not population.grow(swept):
                return replace(so_far(), reason=population.too_rare)

    def _propose(self, task: Task, classified: Classification, count: int) -> list[Request]:
        rows = greedy(count, task, classified.points, partial(self._score, classified))
        return requests(classified.points[rows], purpose="refine")


@dataclass(frozen=True, kw_only=True)
class AKMCS(PopulationMethod):
    """`"u"`: run the sample whose sign is least sure, until U is at least `min_u` on all of them.

    Args:
        acquisition: Builds the learning function from a BoTorch model. Put your own here. Each
            sweep evaluates it on the whole population.
        stop: Given that function's values on the shortlist, whether to stop. It replaces `min_u`.
    """

    name = "u"
    acquisition: Callable[[Model], AcquisitionFunction] = UFunction
    stop: Callable[[Tensor], bool] | None = None
    min_u: float = 2.0

    def _values(self, fitted: Fitted, points: Tensor, modes: Tensor, pending: Tensor) -> Tensor:
        return _by_mode(fitted, points, modes, pending, lambda p: self.acquisition(p.model))

    def _sweep_score(self, fitted: Fitted) -> Score | None:
        if self.acquisition is UFunction:
            return None
        return lambda points, modes: self._values(fitted, points, modes, points[:0])

    def _score(self, classified: Classification, pending: Tensor) -> Tensor:
        return self._values(classified.fitted, classified.points, classified.modes, pending)

    def _rule_met(self, classified: Classification) -> str | None:
        if self.stop is not None and len(classified.points):
            met = self.stop(self._score(classified, classified.points[:0]))
            return "the stopping rule is met" if met else None
        met = bool((classified.index >= self.min_u).all())
        return f"U is at least {self.min_u:g} on the whole population" if met else None


@dataclass(frozen=True, kw_only=True)
class EFF(PopulationMethod):
    """`"eff"`: run the sample of the highest expected feasibility.

    Args:
        epsilon: Stop when that is below this share of the largest margin seen.
    """

    name = "eff"
    epsilon: float = 3e-4

    def _sweep_score(self, fitted: Fitted) -> Score | None:
        return lambda points, modes: _feasibility(fitted, points, modes, points[:0])

    def _score(self, classified: Classification, pending: Tensor) -> Tensor:
        return _feasibility(classified.fitted, classified.points, classified.modes, pending)

    def _rule_met(self, classified: Classification) -> str | None:
        met = (self._score(classified, classified.points[:0]) < self.epsilon).all()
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

    def _score(self, classified: Classification, pending: Tensor) -> Tensor:
        """The fall in the expected number of misclassified samples of the shortlist."""
        fitted, points, modes = classified.fitted, classified.points, classified.modes
        count = min(self.candidates + len(pending), len(points))
        rows = classified.index.topk(count, largest=False).indices
        references = {p: points[modes == i] for i, p in enumerate(fitted.predictors.values())}

        def look_ahead(predictor: ModelPredictor) -> AcquisitionFunction:
            return ValueOfInformation(predictor.model, predictor.view(references[predictor]))

        values = points.new_full((len(points),), -torch.inf)
        shares = _by_mode(fitted, points[rows], modes[rows], pending, look_ahead)
        values[rows] = shares * modes.bincount()[modes[rows]]
        return values

    def _rule_met(self, classified: Classification) -> str | None:
        """Equation 16, in samples."""
        left = 0.0
        if len(classified.points):
            left = classified.errors - float(self._score(classified, classified.points[:0]).max())
        # With no failure yet, the population must grow before the rule can mean anything.
        met = left < max(classified.failures, 1) * self.cost_weight * self.epsilon
        return "one more run is not worth its cost" if met else None


def _runnable(task: Task, classified: Classification) -> Classification:
    """Without the samples that have been run, or lie where runs fail. Pending ones still count."""
    observed = replace(task.observed, pending=task.observed.pending[:0])
    runnable = classified.only(observed.worth_running(classified.points))
    # Samples where runs fail stay unsure for ever, and may fill the rest of the population too.
    return runnable if observed.crash_region is None else replace(runnable, unlisted_errors=0.0)


def _feasibility(fitted: Fitted, points: Tensor, modes: Tensor, pending: Tensor) -> Tensor:
    values = _by_mode(fitted, points, modes, pending, lambda p: ExpectedFeasibility(p.model))
    return values / fitted.peaks[modes]


def _by_mode(
    fitted: Fitted,
    points: Tensor,
    modes: Tensor,
    pending: Tensor,
    build: Callable[[ModelPredictor], AcquisitionFunction],
) -> Tensor:
    """Score each point on the model of the mode that decides it."""
    values = points.new_empty(len(points))
    for mode, predictor in enumerate(fitted.predictors.values()):
        rows = modes == mode
        if rows.any():
            values[rows] = scores(build(predictor), predictor, points[rows], pending)
    return values
