"""The inner level of the EGO methods: each anchor's lowest margin over time."""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from acquisitions import MixedExpectedImprovement
from tvbo.estimators.limit_state import System
from tvbo.learning.choice import best_allowed
from tvbo.learning.fitters import ModelFitter
from tvbo.learning.task import Task
from tvbo.models.predictor import ModelPredictor
from tvbo.problem import Problem
from tvbo.tensors import TINY, tensor

Key = tuple[float, ...]  # an anchor: a point's arguments without t

_FEWEST_RUNS = 4  # for a Kriging model worth the name
_SUBSTEPS = 8  # continuous time is searched this much finer beside an anchor's weakest run
_FLAT = 1e-3  # a scatter below this share of the margins' size is no scale for an improvement
_DEVIATIONS = 2  # how far below its mean a search's model lets the margin be


@dataclass(frozen=True)
class Search:
    """Where one anchor's EGO stands."""

    improvement: float  # the highest expected improvement, as a share of the margins' scatter
    point: Tensor  # where that is
    shortfall: float  # how far the extreme may still lie below the weakest run


class Anchors:
    """Groups the runs by anchor, and searches each until its extreme is found."""

    def __init__(self, task: Task, kernel: str, epsilon: float, shared: bool) -> None:
        """If `shared`, one model over (x, t) serves all searches; else each has its own."""
        assert isinstance(task.problem, Problem) and task.latent.times is not None
        self._task, self._problem = task, task.problem
        self._epsilon, self._shared = epsilon, shared
        self._t = task.space.names.index("t")
        self._others = [i for i in range(len(task.space.names)) if i != self._t]
        self._times = tensor(task.latent.times, task.device)
        self._over_time = ModelFitter(task, kernel)
        self._model: ModelPredictor | None = None
        self._rows: dict[Key, list[int]] = {}  # each anchor's runs
        self._searches: dict[Key, Search] = {}
        self._searched_at: dict[Key, tuple[int, int]] = {}  # the runs and failed runs behind each
        self._own_fitters: dict[Key, ModelFitter] = defaultdict(
            lambda: ModelFitter(task, kernel, without=[n for n in task.space.names if n != "t"])
        )
        self._found: dict[Key, float] = {}  # the shortfall of each finished search, in order

    @property
    def are_ready(self) -> bool:
        """Whether enough extremes are found to model them."""
        return len(self._found) >= min(len(self._rows), _FEWEST_RUNS)

    @property
    def open_points(self) -> Tensor:
        """A point of each anchor that is still being searched."""
        rows = [rows[0] for key, rows in self._rows.items() if key not in self._found]
        return self._task.observed.points[rows]

    def are_new(self, points: Tensor) -> Tensor:
        observed = self._task.observed
        new = self._absent(points, observed.tried)
        return new if observed.crash_region is None else new & ~observed.crash_region(points)

    def are_idle(self, points: Tensor) -> Tensor:
        return self._absent(points, self._task.observed.pending)

    def margins(self) -> Tensor:
        """The system's margin at each run."""
        outputs = self._task.observed.outputs
        system = System(list(outputs), self._problem.cut_sets(list(outputs)))
        return system.margin(torch.stack(list(outputs.values()), 1))

    def model_over_time(self) -> ModelPredictor:
        """The Kriging over (x, t) of all the runs."""
        observed = self._task.observed
        if self._model is None or self._model.runs != len(observed):
            self._model = self._over_time(observed.points, self.margins())
        return self._model

    def weakest_runs(self) -> list[int]:
        """The run that stands for each extreme found; until there are enough, for each anchor."""
        margins = self.margins().tolist()
        keys = self._found if self.are_ready else self._rows
        return [min(self._rows[key], key=margins.__getitem__) for key in keys]

    def first_instants(self, points: Tensor, at_random: bool) -> Tensor:
        """New anchors, at random instants or else where the model over (x, t) is lowest."""
        if at_random:
            columns = self._task.stream.integers(len(self._times), len(points))
        else:
            columns = self.model_over_time().mean(self._along(points, self._times)).argmin(1)
        points = points.clone()
        points[:, self._t] = self._times[columns]
        return points

    def searches(self) -> Tensor:
        """The next run of each anchor whose extreme may still be lower, most promising first."""
        observed, margins = self._task.observed, self.margins()
        self._rows = defaultdict(list)
        for row, key in enumerate(self._keys(observed.points)):
            self._rows[key].append(row)
        busy = set(self._keys(observed.pending))
        idle = [key for key in self._rows if key not in self._found and key not in busy]
        if not idle:
            return observed.points[:0]
        model = self.model_over_time() if self._shared else None
        for key in idle:
            # An anchor with its own model learns nothing from the others' runs.
            state = len(observed) if self._shared else len(self._rows[key]), len(observed.failed)
            if self._searched_at.get(key) != state:
                self._searched_at[key] = state
                self._searches[key] = self._search(self._rows[key], margins, model)
        searches = self._searches
        going = [key for key in idle if searches[key].improvement > self._epsilon]
        # The first anchors finish together, since every run still teaches the shared model.
        if self._found or not (going or busy):
            self._found |= {key: searches[key].shortfall for key in idle if key not in going}
        going.sort(key=lambda key: -searches[key].improvement)
        return torch.stack([searches[key].point for key in going]) if going else observed.points[:0]

    def reopen(self) -> bool:
        """Search again where the shared model has since learned of a lower margin than the one
        found, as when a second peak turns up. Tells whether there was any such anchor."""
        if not (self._shared and self._found and self.are_ready):
            return False
        margins, model = self.margins(), self.model_over_time()
        least = self._epsilon * _scatter(margins)
        missed = [key for key, gap in zip(self._found, self._gaps(), strict=True) if gap > least]
        missed = [
            key
            for key in missed
            if self._search(self._rows[key], margins, model).improvement > self._epsilon
        ]
        for key in missed:
            del self._found[key], self._searched_at[key]
        return bool(missed)

    def shortfall(self) -> float:
        """How far the true extremes may lie below those found, on average. A search can only
        stop short, so this error is all on the unsafe side."""
        return float(np.maximum(self._gaps(), list(self._found.values())).mean())

    def _gaps(self) -> np.ndarray:
        """How far the model over (x, t) falls below each of the weakest runs, at its anchor."""
        rows, model = self.weakest_runs(), self.model_over_time()
        lowest = model.mean(self._along(self._task.observed.points[rows], self._times)).amin(1)
        return (self.margins()[rows] - lowest).cpu().numpy()

    def _search(self, rows: list[int], margins: Tensor, model: ModelPredictor | None) -> Search:
        observed = self._task.observed
        runs, own = observed.points[rows], margins[rows]
        times = self._candidate_times(runs[own.argmin(), self._t])
        points = self._along(runs[:1], times)[0]
        apart = (times[:, None] - runs[:, self._t]).abs().amin(1)
        # An instant can come back with another rounding, and is then no new one.
        allowed = observed.worth_running(points) & (apart > 1e-9 * (times.max() - times.min()))
        if not allowed.any():
            return Search(0.0, points[0], 0.0)
        if model is None:
            if len(rows) < _FEWEST_RUNS:
                return Search(np.inf, points[(apart * allowed).argmax()], np.inf)
            model, margins = self._own_fitters[self._keys(runs)[0]](runs, own), own
        X = model.view(torch.cat([points, runs]))
        acquisition = MixedExpectedImprovement(
            model.model, X[:1, :-1], own.min()[None], maximize=False
        )
        gains, at_runs = acquisition(X[:, None]).split([len(points), len(rows)])
        # A model with noise expects to improve even where it has been, and would never stop.
        improvement = float(gains[allowed].max() - at_runs.max()) / _scatter(margins)
        shortfall = np.inf
        if improvement <= self._epsilon:
            mean, std = model.predict(points[allowed])
            shortfall = float((own.min() - (mean - _DEVIATIONS * std).min()).clamp(min=0))
        return Search(improvement, points[best_allowed(gains, allowed)], shortfall)

    def _candidate_times(self, weakest: Tensor) -> Tensor:
        """The problem's instants; in continuous time, with finer ones beside the `weakest`."""
        times = self._times
        if not isinstance(self._problem.time, tuple):
            return times
        steps = torch.arange(-_SUBSTEPS, _SUBSTEPS + 1, device=times.device)
        finer = weakest + (times[1] - times[0]) / _SUBSTEPS * steps
        return torch.cat([times, finer.clamp(times[0], times[-1])])

    def _along(self, points: Tensor, times: Tensor) -> Tensor:
        """Each point at each of the times, `points × times × arguments`."""
        points = points[:, None].repeat(1, len(times), 1)
        points[..., self._t] = times
        return points

    def _keys(self, points: Tensor) -> list[Key]:
        return [tuple(row) for row in points[:, self._others].tolist()]

    def _absent(self, points: Tensor, among: Tensor) -> Tensor:
        known = set(self._keys(among))
        absent = [key not in known for key in self._keys(points)]
        return torch.tensor(absent, dtype=torch.bool, device=points.device)


def _scatter(margins: Tensor) -> float:
    """The scale of an improvement. The paper takes the trend constant, which can be near zero,
    and changes with the threshold of failure."""
    return max(float(margins.std()), _FLAT * float(margins.abs().mean()), TINY)
