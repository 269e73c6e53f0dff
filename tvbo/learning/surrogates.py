"""Fits a surrogate of every output to the runs so far."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from tvbo.estimators.integrand import Event
from tvbo.estimators.limit_state import System
from tvbo.estimators.sampler import Sampler
from tvbo.estimators.surrogate import SurrogateLimitState
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.estimators.surrogate_moments import SurrogateMoments
from tvbo.learning.fitters import EnsembleFitter, ModelFitter
from tvbo.learning.observations import Observations
from tvbo.learning.pools import PoolFitter
from tvbo.learning.task import Task
from tvbo.models.predictor import ModelPredictor
from tvbo.problem import Extreme, Problem, SpectralProblem
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import TINY


@dataclass(frozen=True)
class Fitted:
    """A predictor of each output, from the first `runs` runs."""

    task: Task
    predictors: Mapping[str, ModelPredictor]
    units: Tensor  # a typical size of each output
    runs: int
    logarithmic: frozenset[str] = frozenset()
    merged: bool = False  # whether the one predictor is of the whole system's margin

    def limit_state(
        self, sampler: Sampler, design: Design, events: Sequence[Event]
    ) -> SurrogateLimitState:
        problem, space = self.task.problem, self.task.space
        if isinstance(problem, SpectralProblem):
            return SurrogateMoments(
                sampler.latent, space, design, events, problem, self.predictors, self.logarithmic
            )
        predictors = list(self.predictors.values())
        return SurrogateMargins(sampler, space, design, events, self.system, predictors, self.units)

    @property
    def peaks(self) -> Tensor:
        """Each output's largest magnitude: unlike `units`, runs near zero leave it alone."""
        outputs = self.task.observed.outputs.values()
        return torch.stack([y.abs().max() for y in outputs]).clamp(min=TINY)

    @property
    def system(self) -> System:
        assert isinstance(self.task.problem, Problem)
        modes = list(self.predictors)
        return System(modes, [(0,)] if self.merged else self.task.problem.cut_sets(modes))

    def margin(self, points: Tensor) -> Tensor:
        """The system's margin at each point, by the mean, and in `units`."""
        margins = torch.stack(
            [predictor.mean(points) for predictor in self.predictors.values()], -1
        )
        return self.system.margin(margins / self.units)

    def observed_margins(self) -> Tensor:
        """The same at each run, as the simulator gave it."""
        margins = torch.stack(list(self.task.observed.outputs.values()), 1)
        return self.system.margin(margins / self.units)

    def is_safe(self, points: Tensor) -> Tensor:
        return self.margin(points) > 0


class Surrogates:
    """Calling it fits the runs so far: with one `kernel`, or else with the default ensemble."""

    def __init__(self, task: Task, kernel: str | None = None, physical: bool = False) -> None:
        fitter = partial(ModelFitter, kernel=kernel or "", physical=physical)
        new = partial(fitter if kernel or task.surrogate else EnsembleFitter, task)
        self._fitters: dict[str, Callable[[Tensor, Tensor], ModelPredictor]] = defaultdict(new)
        self._pool_fitters: dict[str, PoolFitter] = defaultdict(partial(PoolFitter, task))
        self._task, self._shares_kernels = task, not (kernel or task.surrogate)
        self._last: Fitted | None = None

    def __call__(self) -> Fitted:
        task, observed = self._task, self._task.observed
        if self._last is None or self._last.runs != len(observed):
            task.predictors = self.fit(observed)
            self._last = _fitted(task, task.predictors)
        return self._last

    def fit(self, observed: Observations) -> dict[str, ModelPredictor]:
        logs, predictors = _in_logs(self._task, observed), {}
        for name, y in observed.outputs.items():
            if name in observed.pools and self._shares_kernels:
                entries = torch.as_tensor(observed.pools[name].margins, device=y.device)
                predictors[name] = self._pool_fitters[name](observed.points, entries)
            else:
                values = y.log() if name in logs else y
                predictors[name] = self._fitters[name](observed.points, values)
        return predictors


def latest_fit(task: Task) -> Fitted:
    """The method's own last fit, unless that lacks some runs."""
    return _fitted(task, up_to_date(task, task.observed, task.predictors))


def up_to_date(
    task: Task, observed: Observations, latest: Mapping[str, ModelPredictor]
) -> Mapping[str, ModelPredictor]:
    """The `latest` predictors, or new ones if those lack some runs."""
    is_current = {predictor.runs for predictor in latest.values()} == {len(observed)}
    return latest if is_current else Surrogates(task).fit(observed)


def _fitted(task: Task, predictors: Mapping[str, ModelPredictor]) -> Fitted:
    observed = task.observed
    units = torch.stack(list(observed.outputs.values())).abs().mean(1).clamp(min=TINY)
    return Fitted(task, predictors, units, len(observed), _in_logs(task, observed))


def _in_logs(task: Task, observed: Observations) -> frozenset[str]:
    """Spectral moments span orders of magnitude, and must stay positive."""
    if isinstance(task.problem, Problem):
        return frozenset()
    means = {c.mean for c in task.problem.constraints.values() if isinstance(c, Extreme)}
    return frozenset(n for n, y in observed.outputs.items() if n not in means and (y > 0).all())
