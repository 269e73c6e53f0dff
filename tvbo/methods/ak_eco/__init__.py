"""Adaptive Kriging for expectation constraints (Cousin, Garnier, Guiton and Munoz Zuniga, 2022)."""

from dataclasses import dataclass, replace

import numpy as np

from tvbo.learning.conclusion import published_verdict
from tvbo.learning.costing import unmet_bound
from tvbo.learning.initial import box_plan, first_runs
from tvbo.learning.task import Learning, Method, Task, finish_pending
from tvbo.methods.ak_eco.augmented import Augmented
from tvbo.methods.ak_eco.cycles import Cycles, allowed_excess
from tvbo.models.kernels import KERNELS
from tvbo.problem import Integral, SpectralProblem, checks

_INITIAL_RUNS_PER_INPUT = 8  # the paper's three problems have between 7.5 and 8.6
# Every sample is evaluated in every state, so by default many states get fewer samples.
_MOST_SAMPLES, _FEWEST_SAMPLES, _SAMPLES_TIMES_STATES = 1024, 256, 2**14


@dataclass(frozen=True, kw_only=True)
class AKECO(Method):
    """`"ak-eco"`: cycles of enrichment at one design, then COBYLA on the surrogates.

    Args:
        initial_runs: The size of the first design; by default eight per dimension.
        max_enrichments: The paper's n_max, per constraint and cycle.
        epsilon_design: Stop when a cycle moves the design less than this, in the unit cube.
        epsilon_cost: Or changes the cost by less than this share of its range.
        max_cycles: Give up after so many. A cycle may add no run, so `max_calls` is no bound.
        samples: The size of the importance sample behind each constraint. By default it is
            1,024 up to 16 states, and falls in proportion to 256 at 64 states or more.
        kernel: The Kriging kernel.
    """

    name = "ak-eco"
    solves = (SpectralProblem,)
    optimizes = True
    initial_runs: int | None = None
    max_enrichments: int = 15
    epsilon_design: float = 1e-3
    epsilon_cost: float = 1e-3
    max_cycles: int = 30
    samples: int | None = None
    kernel: str = "matern32"

    def __post_init__(self) -> None:
        checks.settings(self, kernel=KERNELS)

    def check(self, task: Task) -> None:
        super().check(task)
        assert isinstance(task.problem, SpectralProblem)
        for name in task.problem.columns.fields:
            raise ValueError(f'"ak-eco" takes no random field, and {name!r} is one. Use "auto".')
        for name, constraint in task.problem.constraints.items():
            if isinstance(constraint, Integral) and constraint.variance_rate is not None:
                raise ValueError(f'"ak-eco" has no variance_rate, which {name!r} uses. Use "auto".')

    def learn(self, task: Task) -> Learning:
        assert isinstance(task.problem, SpectralProblem)
        augmented, goal = Augmented(task, task.problem), task.goal
        affordable = _SAMPLES_TIMES_STATES // task.latent.instants
        samples = self.samples or max(_FEWEST_SAMPLES, min(_MOST_SAMPLES, affordable))
        cycles = Cycles(task, augmented, self.kernel, self.max_enrichments, samples)
        size = self.initial_runs or _INITIAL_RUNS_PER_INPUT * augmented.space.dim
        yield from first_runs(task, size, box_plan)
        # At a fixed design every cycle but the last adds runs, so the budget bounds them.
        while goal is None or cycles.count < self.max_cycles:
            accurate = yield from cycles.enrich()
            yield from finish_pending(task, cycles.conclude)
            if goal is None:
                if accurate:
                    rule = "p− and p+ are within the tolerance"
                    return published_verdict(task, cycles.conclude(), rule)
                continue
            before = cycles.design
            cycles.solve(goal)
            step = np.linalg.norm(goal.unit(cycles.design) - goal.unit(before))
            change = abs(goal.cost(cycles.design) - goal.cost(before))
            if step < self.epsilon_design or change < self.epsilon_cost * goal.cost_range:
                result = cycles.conclude()
                pf = np.array([result.pf_by_mode[str(event)] for event in goal.events])
                if fault := unmet_bound(goal, pf, allowed_excess(task) - 1):
                    return replace(result, reason=fault)
                return published_verdict(task, result, "a cycle left the design where it was")
        reason = f"the design was still moving after {self.max_cycles} cycles"
        return replace(cycles.conclude(), reason=reason)
