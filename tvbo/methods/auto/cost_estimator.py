"""The total cost around any design, from the runs so far."""

from tvbo.learning.cost_outputs import CostOutputs
from tvbo.learning.estimate import Estimator
from tvbo.learning.goal import Goal
from tvbo.learning.surrogates import Surrogates
from tvbo.learning.task import Task
from tvbo.methods.auto.influence import cut_at_steps
from tvbo.methods.auto.local_cost import LocalCost
from tvbo.problem.inputs.joint import Design

_EFFORT = 3  # times the usual samples, for a precise cost


class CostEstimator:
    """Attributes:
    fault: Names any continuous variables that cause steps which no descent can follow.
    evaluations: How often the total cost has been computed.
    discounts_on_curve: Whether the system's failure is discounted on the curve over the life. If
        not, a histogram of first failures stands in: it costs far less, but misses early ones.
        A `precise` cost always uses the curve.
    """

    def __init__(self, task: Task, goal: Goal) -> None:
        self.task, self.surrogates = task, Surrogates(task)
        self._goal, influence, self.fault = cut_at_steps(task, goal)
        self._reach, self.evaluations, self.discounts_on_curve = influence.reach, 0, False
        self._outputs: CostOutputs | None = None

    @property
    def outputs(self) -> CostOutputs | None:
        """The surrogate of any outputs that the cost names."""
        self._refit_outputs()
        return self._outputs

    @property
    def goal(self) -> Goal:
        """With its variables cut into pieces where the cost jumps, and with those `outputs`."""
        self._refit_outputs()
        return self._goal

    def __call__(self, estimator: Estimator, design: Design) -> LocalCost:
        goal, estimate = self.goal, estimator(self.surrogates(), design)
        return LocalCost(goal, estimate, 1, self.tally, self._reach, self.discounts_on_curve)

    def precise(self, estimator: Estimator, design: Design, goal: Goal | None = None) -> LocalCost:
        """With more samples, on a grid that is fine enough."""
        estimate = estimator.on_fine_grid(estimator(self.surrogates(), design, _EFFORT))
        return LocalCost(goal or self.goal, estimate, _EFFORT, self.tally, self._reach, True)

    def under(self, goal: Goal, local: LocalCost) -> LocalCost:
        """The same estimate, judged by another goal with the same events."""
        return LocalCost(goal, local.estimate, 1, self.tally, self._reach)

    def tally(self) -> None:
        self.evaluations += 1

    def _refit_outputs(self) -> None:
        is_stale = self._outputs is None or self._outputs.runs != len(self.task.observed)
        if self._goal.outputs and is_stale:
            self._outputs = CostOutputs(self.task, self._outputs)
            self._goal = self._goal.but(output_model=self._outputs)
