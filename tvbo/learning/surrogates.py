"""Fits a surrogate of every output to the observations."""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from botorch.models.model import Model
from torch import Tensor

from tvbo.estimators.integrand import Event
from tvbo.estimators.limit_state import System
from tvbo.estimators.sampler import Sampler
from tvbo.estimators.surrogate import SurrogateLimitState
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.estimators.surrogate_moments import SurrogateMoments
from tvbo.learning.task import Task
from tvbo.models.ensemble import EnsembleFitter
from tvbo.models.kriging import Kriging
from tvbo.models.predictor import ModelPredictor, Predictor
from tvbo.problem import Extreme, Problem, SpectralProblem
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import TINY, View


class ModelFitter:
    """One BoTorch model of one output: Kriging, or the user's `surrogate`."""

    def __init__(
        self,
        task: Task,
        kernel: str,
        space: ArgumentSpace | None = None,
        without: Sequence[str] = (),
        physical: bool = False,
    ) -> None:
        """Its inputs are the arguments that vary in `space`, but for those named in `without`:
        as normal scores where they have them, unless `physical`."""
        self._physical = physical
        self._task, self._kernel, self._space = task, kernel, space or task.space
        names = [self._space.names[column] for column in self._space.varying]
        self.names = [name for name in names if name not in without]
        self._columns = [names.index(name) for name in self.names]
        self._last: Kriging | None = None
        self._fitted_on = 0

    def view(self, points: Tensor) -> Tensor:
        view = self._space.physical if self._physical else self._space.scores
        view = self._space.unit_cube if self._task.surrogate else view
        return view(points)[..., self._columns]

    def __call__(self, points: Tensor, y: Tensor) -> ModelPredictor:
        X = self.view(points)
        model = self._users_model(X, y) if self._task.surrogate else self._kriging(X, y)
        return ModelPredictor(model, self.view)

    def _kriging(self, X: Tensor, y: Tensor) -> Kriging:
        last = self._last
        known = 0 if last is None else len(last.train_targets)
        grown = last is not None and torch.equal(last.train_targets, y[:known])
        if last is not None and grown and 60 < len(y) < 1.1 * self._fitted_on:
            # A few more runs hardly move the length scales.
            if len(y) > known:
                last = last.condition_on_observations(X[known:], y[known:, None])
        else:
            warm = last is not None and len(y) % 5 != 0
            last = Kriging(X, y, self._kernel).fit(last.length_scale if last and warm else None)
            self._fitted_on = len(y)
        self._last = last
        return last

    def _users_model(self, X: Tensor, y: Tensor) -> Model:
        assert self._task.surrogate is not None
        # BoTorch's fitting draws from the global generator.
        with torch.random.fork_rng(devices=[]), torch.enable_grad():
            torch.default_generator.manual_seed(self._task.seed % 2**32 + len(y))
            model = self._task.surrogate(X.clone(), y[:, None].clone())
        if not isinstance(model, Model) or model.num_outputs != 1:
            raise TypeError(f"surrogate= must return a single-output BoTorch model, not {model!r}.")
        return model


@dataclass(frozen=True)
class Fitted:
    """A predictor of each output, from the first `runs` runs."""

    task: Task
    predictors: Mapping[str, Predictor]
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
        margins = torch.stack([predictor.mean(points) for predictor in self.predictors.values()], 1)
        return self.system.margin(margins / self.units)

    def observed_margins(self) -> Tensor:
        """The same at each run, as the simulator gave it."""
        margins = torch.stack(list(self.task.observed.outputs.values()), 1)
        return self.system.margin(margins / self.units)

    def is_safe(self, points: Tensor) -> Tensor:
        return self.margin(points) > 0


def _remembering(view: View) -> View:
    """Every output is predicted at the same points in turn, so map them only once."""
    last: list[Tensor] = []

    def remembered(points: Tensor) -> Tensor:
        if not last or last[0] is not points:
            last[:] = points, view(points)
        return last[1]

    return remembered


class Surrogates:
    """Calling it fits the runs so far: with one `kernel`, or else with an ensemble."""

    def __init__(self, task: Task, kernel: str | None = None, physical: bool = False) -> None:
        self._task, self._kernel, self._physical = task, kernel, physical
        self._fitters: dict[str, Callable[[Tensor, Tensor], Predictor]] = defaultdict(self._fitter)
        self._last: Fitted | None = None
        self._views = [_remembering(view) for view in task.space.views()]

    def __call__(self) -> Fitted:
        observed = self._task.observed
        if self._last is None or self._last.runs != len(observed):
            logs = self._logarithmic()
            predictors = {
                name: self._fitters[name](observed.points, y.log() if name in logs else y)
                for name, y in observed.outputs.items()
            }
            units = torch.stack([y.abs().mean() for y in observed.outputs.values()]).clamp(min=TINY)
            self._last = Fitted(self._task, predictors, units, len(observed), logs)
        return self._last

    def _fitter(self) -> Callable[[Tensor, Tensor], Predictor]:
        task = self._task
        if self._kernel or task.surrogate:
            return ModelFitter(task, self._kernel or "", physical=self._physical)
        margins = isinstance(task.problem, Problem)
        size = 4 if margins and task.goal is None else 3
        names = [task.space.names[column] for column in task.space.varying]
        clock = names.index("t") if margins and "t" in names and len(names) > 1 else None
        return EnsembleFitter(self._views, len(names), margins, size, task.device, clock)

    def _logarithmic(self) -> frozenset[str]:
        problem = self._task.problem
        if isinstance(problem, Problem):
            return frozenset()
        means = {c.mean for c in problem.constraints.values() if isinstance(c, Extreme)}
        outputs = self._task.observed.outputs.items()
        return frozenset(name for name, y in outputs if name not in means and (y > 0).all())
