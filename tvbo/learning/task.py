"""The contract between a study and a method.

A method is a generator. It reads `task.observed`, yields a `Step` that can propose runs, and is
resumed once the observations have changed. It never calls the simulator, and it can start from any
observations: that is what makes batches, clusters and resuming work for all of them.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Generator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar

import torch
from botorch.models.model import Model
from torch import Tensor

from tvbo.estimators.block_extremes import BlockExtremes
from tvbo.estimators.given import Conditioning
from tvbo.learning.goal import Goal
from tvbo.learning.observations import Observations
from tvbo.models.predictor import ModelPredictor
from tvbo.problem import Problem, SpectralProblem
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.evidence import Given
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result
from tvbo.tensors import RandomStream

_INSTANTS_FOR_A_GPU = 50  # or states; docs/limits.md has the model behind it


@dataclass(frozen=True)
class Request:
    point: Tensor  # the simulator's arguments
    note: Mapping[str, Any]  # kept with the run, for the method to read back


def requests(points: Tensor, **note: Any) -> list[Request]:
    return [Request(point, note) for point in points]


@dataclass(frozen=True)
class Step:
    propose: Callable[[int], list[Request]]  # up to so many runs, beside those now pending
    conclude: Callable[[], Result] | None = None  # the answer, should the study stop here
    progress: Mapping[str, float] | None = None  # pf, lower, upper and perhaps cost


Learning = Generator[Step, None, Result]


@dataclass
class Task:
    """The question, and everything known so far."""

    problem: Problem | SpectralProblem
    design: Design  # the one to assess; with a goal, the one to start from
    goal: Goal | None
    tolerance: float
    batch: int
    surrogate: Callable[[Tensor, Tensor], Model] | None
    seed: int
    device: torch.device
    given: Given = ()
    max_hazard: float | None = None  # with a goal: a bound for each of its periods
    observed: Observations = field(init=False)
    stream: RandomStream = field(init=False)

    def __post_init__(self) -> None:
        if not self.problem.arguments:
            raise ValueError("The model takes no argument, so there is nothing to learn.")
        self.latent = self.problem.latent_space(self.device, self.tolerance)
        self.space = ArgumentSpace(self.problem.arguments, self.latent, self.designs)
        self._refinement = 0
        self.budget = math.inf  # of runs; the study enforces it, and a method may plan by it
        if self.given:  # this raises now, before any run, if the measurements cannot be
            Conditioning(self.given, self.problem, self.latent, self.design)
        self.predictors: Mapping[str, ModelPredictor] = {}  # the latest fit of each output

    @property
    def designs(self) -> Sequence[Design]:
        """Designs that span those allowed."""
        return [self.design] if self.goal is None else self.latent.inputs.corners()

    @property
    def is_continuous(self) -> bool:
        """Whether failure counts at any time in a span, and not only at given instants."""
        return isinstance(self.problem, Problem) and isinstance(self.problem.time, tuple)

    @property
    def sampling_tolerance(self) -> float:
        """The part of the tolerance left to sampling error: more, where samples are whole paths."""
        if not self.latent.processes:
            return self.tolerance / 3
        return self.tolerance * (0.5 if self.latent.instants < 3000 else 0.7)

    @property
    def sampling_effort(self) -> float:
        """How many times the usual number of samples a final integral may take."""
        return min(25, max(1.0, (0.05 / self.tolerance) ** 2))

    @property
    def surrogate_tolerance(self) -> float:
        """The surrogate's part. The errors add in squares, and a ninth is kept for the grid."""
        return (0.89 * self.tolerance**2 - self.sampling_tolerance**2) ** 0.5

    def refine_time(self) -> None:
        if isinstance(self.latent, BlockExtremes):
            self.latent = self.latent.whole
            return
        self._refinement += 1
        self.latent = self.problem.latent_space(self.device, self.tolerance, self._refinement)


def gpu_pays(problem: Problem | SpectralProblem, tolerance: float) -> bool:
    """Whether a study's tensors are large enough to repay a launch for each operation."""
    return problem.latent_space(torch.device("cpu"), tolerance).instants >= _INSTANTS_FOR_A_GPU


def finish_pending(task: Task, conclude: Callable[[], Result]) -> Generator[Step, None, bool]:
    """Wait for the runs in flight, which may yet overturn the answer. Tells if there were any."""
    waited = False
    while len(task.observed.pending):
        waited = True
        yield Step(lambda count: [], conclude)
    return waited


class Method(ABC):
    """Decides which runs to make next, and when to stop."""

    name: ClassVar[str]
    solves: ClassVar[tuple[type, ...]] = (Problem,)
    optimizes: ClassVar[bool] = False
    uses_curve: ClassVar[bool] = False  # whether it takes given= and max_hazard=
    # Whether it learns many modes together, and takes a history or a seed.
    takes_any_simulator: ClassVar[bool] = False
    default_budget: ClassVar[int] = 1000

    @abstractmethod
    def learn(self, task: Task) -> Learning: ...

    def check(self, task: Task) -> None:
        """Refuse, before any run, a task that the method is not made for."""
        if not isinstance(task.problem, self.solves):
            kind = type(task.problem).__name__
            raise ValueError(f'The method "{self.name}" does not take a {kind}. Use "auto".')
        if task.goal is not None and not self.optimizes:
            raise ValueError(f'The method "{self.name}" does not optimize designs. Use "auto".')
        if not (task.problem.is_quasi_static or self.takes_any_simulator):
            raise ValueError(
                f'The method "{self.name}" takes no history=True and no Seed. Use "auto".'
            )
        if (task.given or task.max_hazard) and not self.uses_curve:
            raise ValueError(
                f'The method "{self.name}" takes no given= or max_hazard=. Use "auto".'
            )
