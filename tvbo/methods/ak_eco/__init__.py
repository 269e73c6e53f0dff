"""Adaptive Kriging for expectation constraints (Cousin, Garnier, Guiton and Munoz Zuniga, 2022)."""

from dataclasses import dataclass, replace

import numpy as np

from tvbo.learning.conclusion import published_verdict
from tvbo.learning.costing import unmet_bound
from tvbo.learning.initial import box_plan, first_runs
from tvbo.learning.task import Learning, Method, Task, finish_pending
from tvbo.methods.ak_eco.cycles import Cycles
from tvbo.methods.ak_eco.models import Augmented
from tvbo.models.kernels import KERNELS
from tvbo.problem import Integral, SpectralProblem, checks


@dataclass(frozen=True, kw_only=True)
class AKECO(Method):
    """`"ak-eco"`: cycles of enrichment at one design, then COBYLA on the surrogates.

    Args:
        initial_runs: The size of the first design; by default eight per dimension.
        max_enrichments: The paper's n_max, per constraint and cycle.
        epsilon_design: Stop when a cycle moves the design less than this, in the unit cube.
        epsilon_cost: Or changes the cost by less than this share of its range.
        samples: The size of the importance sample behind each constraint.
        kernel: The Kriging kernel.
    """

    name = "ak-eco"
    solves = (SpectralProblem,)
    optimizes = True
    initial_runs: int | None = None
    max_enrichments: int = 15
    epsilon_design: float = 1e-3
    epsilon_cost: float = 1e-3
    samples: int = 1024
    kernel: str = "matern32"

    def __post_init__(self) -> None:
        checks.settings(self, kernel=KERNELS)

    def check(self, task: Task) -> None:
        super().check(task)
        assert isinstance(task.problem, SpectralProblem)
        for name, constraint in task.problem.constraints.items():
            if isinstance(constraint, Integral) and constraint.variance_rate is not None:
                raise ValueError(f'"ak-eco" has no variance_rate, which {name!r} uses. Use "auto".')

    def learn(self, task: Task) -> Learning:
        assert isinstance(task.problem, SpectralProblem)
        cycles = Cycles(
            task, Augmented(task, task.problem, self.kernel), self.max_enrichments, self.samples
        )
        size = self.initial_runs or 8 * cycles.augmented.space.dim
        yield from first_runs(task, size, box_plan)
        while True:
            accurate = yield from cycles.enrich()
            if (yield from finish_pending(task, cycles.conclude)):
                cycles.augmented.fit()
            goal, before = task.goal, cycles.design
            if goal is None:
                if accurate:
                    return published_verdict(
                        task, cycles.conclude(), "p− and p+ are within the tolerance"
                    )
                continue
            cycles.design = cycles.solve(goal)
            step = np.linalg.norm(goal.unit(cycles.design) - goal.unit(before))
            change = abs(goal.cost(cycles.design) - goal.cost(before))
            if step < self.epsilon_design or change < self.epsilon_cost * goal.cost_range:
                result = cycles.conclude()
                pf = np.array([result.pf_by_mode[str(event)] for event in goal.events])
                if fault := unmet_bound(goal, pf, 2 * task.tolerance):
                    return replace(result, reason=fault)
                return published_verdict(task, result, "a cycle left the design where it was")
