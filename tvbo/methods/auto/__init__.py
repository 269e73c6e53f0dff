"""The default method."""

from dataclasses import dataclass

from tvbo.estimators.block_extremes import in_blocks
from tvbo.learning.acquiring import Acquisition
from tvbo.learning.initial import first_runs
from tvbo.learning.margin_kinds import is_polynomial
from tvbo.learning.task import Learning, Method, Task
from tvbo.methods.auto import scattered
from tvbo.methods.auto.curve_goals import optimize_on_curve
from tvbo.methods.auto.estimation import learn_probability
from tvbo.methods.auto.optimization import Optimization
from tvbo.problem import Problem, SpectralProblem, checks

_LEAST_INITIAL_RUNS = 10  # with fewer, even two length scales are a guess
_RUNS_OF_A_POLYNOMIAL = 7  # one more than a quadratic in two inputs has terms


@dataclass(frozen=True, kw_only=True)
class Auto(Method):
    """The best that we know, for every kind of problem.

    Args:
        acquisition: A class or function that builds the learning function from a BoTorch model of
            one output. It also gets whichever of `X_ref`, `weights` and `X_pending` its signature
            names. By default `ValueOfInformation`, and for a `SpectralProblem` `VarianceReduction`.
        initial_runs: The size of the first design. By default it is four more than the dimension,
            or three times the dimension when optimizing, and at least ten. It ends after seven
            if a static margin turns out to be an exact plane or quadratic.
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
        size = self.initial_runs or max(_LEAST_INITIAL_RUNS, usual)
        yield from first_runs(task, size, enough=lambda: not self.initial_runs and _is_plain(task))
        if task.is_continuous:
            task.latent = in_blocks(task.latent)
        if task.goal is None:
            return (yield from learn_probability(task, self.acquisition))
        if task.given or task.max_hazard:
            return (yield from optimize_on_curve(task, task.goal, self.acquisition))
        return (yield from Optimization(task, task.goal, self.acquisition).run())


def _is_plain(task: Task) -> bool:
    """Whether a static margin has shown itself a polynomial, so that more first runs tell nothing.
    The probes still look for what it may hide."""
    observed, is_static = task.observed, task.latent.times is None and task.goal is None
    if not is_static or task.latent.inputs.broken or len(observed) < _RUNS_OF_A_POLYNOMIAL:
        return False
    X = task.space.physical(observed.points)
    return isinstance(task.problem, Problem) and all(
        is_polynomial(X, y) for y in observed.outputs.values()
    )
