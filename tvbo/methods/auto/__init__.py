"""The default method."""

from dataclasses import dataclass

from tvbo.estimators.block_extremes import in_blocks
from tvbo.learning.acquiring import Acquisition
from tvbo.learning.initial import first_runs
from tvbo.learning.task import Learning, Method, Task
from tvbo.methods.auto import scattered
from tvbo.methods.auto.curve_goals import optimize_on_curve
from tvbo.methods.auto.estimation import learn_probability
from tvbo.methods.auto.optimization import Optimization
from tvbo.problem import Problem, SpectralProblem, checks

_LEAST_INITIAL_RUNS = 10  # with fewer, even two length scales are a guess


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The best that we know, for every kind of problem.

    Args:
        acquisition: A class or function that builds the learning function from a BoTorch model of
            one output. It also gets whichever of `X_ref`, `weights` and `X_pending` its signature
            names. By default `ValueOfInformation`, and for a `SpectralProblem` `VarianceReduction`.
        initial_runs: The size of the first design. By default it is four more than the dimension,
            or three times the dimension when optimizing, and at least ten.
    """

    name = "auto"
    solves = (Problem, SpectralProblem)
    optimizes = uses_curve = takes_any_simulator = True
    default_budget = 400
    acquisition: Acquisition | None = None
    initial_runs: int | None = None

    def __post_init__(self) -> None:
        checks.settings(self)
        if self.acquisition is not None:
            checks.parameters(self.acquisition, "acquisition")

    def check(self, task: Task) -> None:
        super().check(task)
        if not task.problem.is_quasi_static:
            scattered.check(task, self.acquisition is not None)

    def learn(self, task: Task) -> Learning:
        if not task.problem.is_quasi_static:
            return (yield from scattered.learn(task, self.initial_runs))
        usual = task.space.dim + 4 if task.goal is None else 3 * task.space.dim
        yield from first_runs(task, self.initial_runs or max(_LEAST_INITIAL_RUNS, usual))
        if task.is_continuous:
            task.latent = in_blocks(task.latent)
        if task.goal is None:
            return (yield from learn_probability(task, self.acquisition))
        if task.given or task.max_hazard:
            return (yield from optimize_on_curve(task, task.goal, self.acquisition))
        return (yield from Optimization(task, task.goal, self.acquisition).run())
