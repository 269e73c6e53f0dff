"""The probabilities at one design as the surrogate has them, with their uncertainty."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from tvbo.estimators.block_extremes import BlockExtremes
from tvbo.estimators.integrand import Event, Population
from tvbo.estimators.passage import grid_error
from tvbo.estimators.sampler import Sampler
from tvbo.estimators.surrogate import SurrogateLimitState
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.estimators.uncertainty import Uncertainty
from tvbo.learning.life import Life
from tvbo.learning.surrogates import Fitted
from tvbo.learning.task import Task
from tvbo.problem import Problem, SpectralProblem
from tvbo.problem.inputs.joint import Design

FLOOR = 1e-12  # a smaller probability is bounded, not estimated


@dataclass(frozen=True)
class Estimate:
    fitted: Fitted
    design: Design
    events: Sequence[Event]
    sampler: Sampler
    limit_state: SurrogateLimitState
    population: Population
    uncertainty: Uncertainty

    @property
    def pf(self) -> Tensor:
        return self.uncertainty.pf

    @cached_property
    def interval(self) -> tuple[Tensor, Tensor]:
        return self.uncertainty.interval(self.sampler.stream)

    @cached_property
    def life(self) -> Life:
        """The system's curve over time."""
        assert isinstance(self.limit_state, SurrogateMargins)
        return Life(self.fitted, self.limit_state, self.population, self.events.index(None))

    @property
    def half_widths(self) -> Tensor:
        lower, upper = self.interval
        return (upper - lower) / 2

    def progress(self) -> dict[str, float]:
        worst = self.pf.argmax()
        lower, upper = (float(end[worst]) for end in self.interval)
        return {"pf": float(self.pf[worst]), "lower": lower, "upper": upper}


class Estimator:
    """Makes estimates one after another, each starting from the sampler of the last."""

    def __init__(self, task: Task, events: Sequence[Event] | None = None) -> None:
        self.task, self.events = task, events or reported_events(task)
        self.sampler = Sampler(task.latent, task.stream)

    def __call__(self, fitted: Fitted, design: Design, effort: int = 1) -> Estimate:
        task = self.task
        if self.sampler.latent is not task.latent:
            self.sampler = Sampler(task.latent, task.stream)
        size = _population_size(task)
        if self.sampler.is_cold and task.latent.times is not None:
            # The screen of instants learns from paths near failure, so find some first.
            self.sampler.adapt(
                fitted.limit_state(self.sampler, design, self.events).predictive, size // 2
            )
        limit_state = fitted.limit_state(self.sampler, design, self.events)
        population = self.sampler.adapt(limit_state.predictive, size * effort)
        error = limit_state.uncertainty(population, task.stream, task.observed.crash_region)
        return Estimate(fitted, design, self.events, self.sampler, limit_state, population, error)

    def on_fine_grid(self, estimate: Estimate) -> Estimate:
        """The estimate again on a finer grid, if failures slip between this one's instants."""
        task, limit_state = self.task, estimate.limit_state
        if isinstance(task.latent, BlockExtremes) and isinstance(limit_state, SurrogateMargins):
            if task.latent.suits(limit_state.plug_in, estimate.population):
                return estimate
            task.refine_time()
            return self(estimate.fitted, estimate.design)
        # A process's peaks fall anywhere between instants, so their loss can be extrapolated.
        allowed = task.tolerance * (0.7 if task.latent.processes else 0.1)
        while (
            isinstance(task.problem, Problem)
            and isinstance(limit_state, SurrogateMargins)
            and task.problem.can_refine(task.latent)
            and grid_error(
                limit_state.predictive, limit_state.rough_index, estimate.population, task.stream
            )
            > allowed
        ):
            task.refine_time()
            estimate = self(estimate.fitted, estimate.design)
            limit_state = estimate.limit_state
        return estimate


def _population_size(task: Task) -> int:
    """Enough to place the next run. Only the final integral needs to be precise."""
    instants = task.latent.instants
    if isinstance(task.problem, SpectralProblem):  # every sample is evaluated in every state
        return 2048 if instants <= 16 else 1024 if instants <= 128 else 512
    if instants == 1:  # quasi-random points cover few dimensions twice as well
        return 2048 if task.latent.dim <= 3 else 4096
    return 2048 if instants < 5000 else 1024


def reported_events(task: Task) -> list[Event]:
    """The events of which a result's `pf` is the likeliest."""
    return [None] if isinstance(task.problem, Problem) else list(task.problem.constraints)
