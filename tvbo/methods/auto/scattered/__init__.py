"""The default method where a simulator has a past or a seed, so that its runs scatter."""

from tvbo.learning.task import Learning, Task
from tvbo.methods.auto.scattered.design import learn_design
from tvbo.methods.auto.scattered.probability import learn_probability
from tvbo.methods.auto.scattered.runs import first_runs
from tvbo.problem import Problem


def check(task: Task, has_acquisition: bool) -> None:
    """Refuse what only a quasi-static simulator can have."""
    if not isinstance(task.problem, Problem):
        raise ValueError("A SpectralProblem takes no Seed: its moments have no scatter.")
    if has_acquisition or task.surrogate is not None:
        raise ValueError(
            "With history=True or a Seed, runs are drawn at random from where failure is in doubt. "
            "Leave out surrogate= and acquisition=."
        )
    if task.goal is not None and task.goal.outputs:
        raise ValueError(
            "With history=True or a Seed, cost takes only design variables, and not "
            f"{task.goal.outputs[0]!r}."
        )


def learn(task: Task, initial_runs: int | None) -> Learning:
    yield from first_runs(task, initial_runs)
    return (
        yield from learn_probability(task) if task.goal is None else learn_design(task, task.goal)
    )
