"""The default method."""

from dataclasses import dataclass

from tvbo.learning.initial import first_runs
from tvbo.learning.task import Learning, Method, Task
from tvbo.methods.auto.estimation import learn_probability
from tvbo.methods.auto.optimization import Optimization
from tvbo.problem import Problem, SpectralProblem


@dataclass(frozen=True)
class Auto(Method):
    """The best that we know, for every kind of problem. It has no settings to choose."""

    name = "auto"
    solves = (Problem, SpectralProblem)
    optimizes = True
    default_budget = 400

    def learn(self, task: Task) -> Learning:
        dim = task.space.dim
        yield from first_runs(task, max(10, dim + 4 if task.goal is None else 3 * dim))
        if task.goal is None:
            return (yield from learn_probability(task))
        return (yield from Optimization(task, task.goal).run())
