"""Surrogates of simulators whose margin the present arguments do not decide.

With a seed, the rest is the simulator's own scatter. With a history, a regression on the past
explains what it can, and what it leaves counts as scatter in the same way. So a path that cannot be
learnt widens the interval, and does not bias the estimate.

Points are `samples × instants × arguments`.
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from torch import Tensor

from tvbo.estimators.integrand import Event
from tvbo.estimators.limit_state import System
from tvbo.learning.fitters import views_of_varying
from tvbo.learning.observations import Observations
from tvbo.learning.task import Task
from tvbo.models.history.network import Roles
from tvbo.models.history.regression import HistoryFit, fit_history
from tvbo.models.scatter.regression import ScatterRegression
from tvbo.problem import Problem
from tvbo.problem.histories import HistoryColumns
from tvbo.tensors import TINY, normal_cdf

# The scatter of a history is taken from so many of the latest runs, which lie near failure.
_LATEST_SHARE, _LEAST_LATEST = 0.7, 16


class Emulator(ABC):
    """Of the runs as they stand. An event's scatter is fitted when it is first wanted."""

    def __init__(self, task: Task, observed: Observations) -> None:
        assert isinstance(task.problem, Problem)
        self.task, self.observed = task, observed
        modes = list(self.observed.outputs)
        self.system = System(modes, task.problem.cut_sets(modes))
        self._units = [float(y.abs().mean().clamp(min=TINY)) for y in observed.outputs.values()]
        self._scatters: dict[Event, ScatterRegression] = {}

    @abstractmethod
    def margins(self, points: Tensor, event: Event, z: Tensor | float = 0.0) -> Tensor:
        """By sample and instant, with the scatter at the normal score `z`."""

    @abstractmethod
    def chances(
        self, points: Tensor, event: Event, instants: Tensor, draws: Tensor | None = None
    ) -> Tensor:
        """Of having failed by some `instants`; with `draws` of the scatter's model, for each."""

    @abstractmethod
    def points_of(self, runs: Tensor) -> Tensor:
        """The points of runs."""

    @abstractmethod
    def _fitted_scatter(self, event: Event) -> ScatterRegression: ...

    def variants(self) -> list["Emulator"]:
        """The jackknife of any model that comes before the scatter's."""
        return []

    def scatter(self, event: Event) -> ScatterRegression:
        event = None if len(self.system.modes) == 1 else event
        if event not in self._scatters:
            self._scatters[event] = self._fitted_scatter(event)
        return self._scatters[event]

    def observed_margins(self, event: Event) -> Tensor:
        return self._of_event(self.observed.outputs, event)

    def _of_event(self, by_mode: Mapping[str, Tensor], event: Event) -> Tensor:
        if event is not None or len(by_mode) == 1:
            return by_mode[event or self.system.modes[0]]
        pairs = zip(by_mode.values(), self._units, strict=True)
        return self.system.margin(torch.stack([y / unit for y, unit in pairs], -1))


class SeedEmulator(Emulator):
    """A run is one instant, and each instant has scatter of its own."""

    def margins(self, points: Tensor, event: Event, z: Tensor | float = 0.0) -> Tensor:
        return self.scatter(event).margins(points[..., self.task.space.varying], z)

    def chances(
        self, points: Tensor, event: Event, instants: Tensor, draws: Tensor | None = None
    ) -> Tensor:
        indices = self.scatter(event).indices(points[..., self.task.space.varying], draws)
        return -torch.special.log_ndtr(indices).cumsum(-1)[..., instants].expm1()

    def points_of(self, runs: Tensor) -> Tensor:
        return self.task.space.without_seeds(runs)[:, None]

    def _fitted_scatter(self, event: Event) -> ScatterRegression:
        space = self.task.space
        X = space.without_seeds(self.observed.points)[:, space.varying]
        y = self.observed_margins(event)
        return ScatterRegression(X, y, views=views_of_varying(space)).fit()


class HistoryEmulator(Emulator):
    """A run is a whole life. Its least margin so far scatters around the predicted one."""

    def __init__(self, task: Task, earlier: "HistoryEmulator | None" = None) -> None:
        super().__init__(task, task.observed)
        assert isinstance(task.problem.columns, HistoryColumns)
        self._columns, space, inputs = task.problem.columns, task.space, task.latent.inputs
        names = {i: space.names[i] for i in space.varying if space.low[i] < space.high[i]}
        statics = [i for i, name in names.items() if name not in self._columns.paths]
        paths = [i for i, name in names.items() if name in self._columns.paths and name != "t"]
        loads = [i for i in paths if any(inputs.given[n].process for n in inputs.lineage(names[i]))]
        times = task.latent.table["t"] - task.latent.start
        roles = Roles(statics, loads, [i for i in paths if i not in loads], times / times[-1])
        X, last = self.points_of(self.observed.points), earlier._models if earlier else {}  # noqa: SLF001
        self._models: dict[str, HistoryFit] = {
            mode: fit_history(X, Y, roles, last.get(mode))
            for mode, Y in self.observed.outputs.items()
        }
        self._units = [model.knee for model in self._models.values()]
        self._fold: int | None = None

    def margins(self, points: Tensor, event: Event, z: Tensor | float = 0.0) -> Tensor:
        scatter, predicted = self.scatter(event), self._predicted(points, event)
        # The scatter is taken at zero, so that the gradient is the prediction's wherever it is.
        zero = predicted.new_zeros(1, 1, 1).clamp(*scatter.train_inputs[0].aminmax())
        return predicted + scatter.margins(zero, z)

    def chances(
        self, points: Tensor, event: Event, instants: Tensor, draws: Tensor | None = None
    ) -> Tensor:
        least = self._predicted(points, event).cummin(1).values[:, instants]
        scatter = self.scatter(event)
        # Beyond the runs' own predictions, the error is taken to be as at the nearest.
        x = least.clamp(*scatter.train_inputs[0].aminmax())
        indices = scatter.indices(x[..., None], draws, level=-least)
        return normal_cdf(-indices).cummax(-1).values

    def points_of(self, runs: Tensor) -> Tensor:
        return self._columns.by_instant(runs)

    def variants(self) -> list[Emulator]:
        variants = [copy.copy(self) for _ in next(iter(self._models.values())).folds]
        for fold, variant in enumerate(variants):
            variant._fold = fold  # noqa: SLF001
        return list(variants)

    def _predicted(self, points: Tensor, event: Event) -> Tensor:
        modes = self.system.modes if event is None else [event]
        by_mode = {mode: self._models[mode](points, self._fold) for mode in modes}
        return self._in_knees(by_mode, event)

    def _in_knees(self, by_mode: Mapping[str, Tensor], event: Event) -> Tensor:
        is_alone = event is not None or len(by_mode) == 1
        knee = self._models[event or self.system.modes[0]].knee if is_alone else 1.0
        return (self._of_event(by_mode, event) / knee).asinh()

    def _fitted_scatter(self, event: Event) -> ScatterRegression:
        latest = slice(-max(_LEAST_LATEST, int(_LATEST_SHARE * len(self.observed))), None)
        left_out = {mode: model.left_out for mode, model in self._models.items()}
        predicted, true = (
            self._in_knees(y, event)[latest] for y in (left_out, self.observed.outputs)
        )
        # Each run is followed to its predicted failure. How far it falls after one says nothing.
        end = _first_failures(predicted)
        x = predicted.cummin(1).values.gather(1, end)
        y = true.cummin(1).values.gather(1, end.minimum(_first_failures(true)))
        return ScatterRegression(x, y - x, views=[torch.clone], curved=False).fit()


def emulator_of(task: Task, earlier: Emulator | None) -> Emulator:
    if earlier is not None and len(earlier.observed) == len(task.observed):
        return earlier
    if not task.problem.history:
        return SeedEmulator(task, task.observed)
    return HistoryEmulator(task, earlier if isinstance(earlier, HistoryEmulator) else None)


def _first_failures(margins: Tensor) -> Tensor:
    """The instant of each, as a column; the last one if there is none."""
    return ((margins <= 0).cumsum(1) == 0).sum(1, keepdim=True).clamp(max=margins.shape[1] - 1)
