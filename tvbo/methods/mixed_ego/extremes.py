"""The inner level of the EGO methods: each anchor's lowest margin over time."""

from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from acquisitions import MixedExpectedImprovement
from tvbo.estimators.limit_state import System
from tvbo.learning.conclusion import assess, result_of
from tvbo.learning.estimate import Estimator
from tvbo.learning.initial import points_at
from tvbo.learning.surrogates import Fitted, ModelFitter
from tvbo.learning.task import Task
from tvbo.models.predictor import ModelPredictor
from tvbo.problem import Problem
from tvbo.problem.base import MARGIN
from tvbo.problem.latent import LatentSpace
from tvbo.results.result import Result
from tvbo.tensors import TINY, RandomStream, tensor

Key = tuple[float, ...]  # an anchor: a point's arguments without t
_FIRST_INSTANTS = 4  # an EGO over time alone needs so many runs before it can have a model


def hammersley_plan(task: Task, size: int, stream: RandomStream) -> Tensor:
    """Hammersley points through the inverse distribution functions, with time uniform."""
    dim = task.latent.score_dim
    halton = qmc.Halton(dim, scramble=False).random(size + 1)[1:]
    cube = tensor(np.c_[(np.arange(size) + 0.5) / size, halton], task.device)
    cube = (cube + stream.uniform(dim + 1) / size / 2).frac().clamp(1e-4, 1 - 1e-4)
    instants = (cube[:, -1] * task.latent.instants).long()
    return points_at(task, torch.special.ndtri(cube[:, :-1]), instants, task.design)


class Anchors:
    """Groups the runs by anchor, and searches each until its extreme is found."""

    def __init__(self, task: Task, kernel: str, epsilon: float, shared: bool) -> None:
        """If `shared`, one model over (x, t) serves all searches; else each has its own."""
        assert isinstance(task.problem, Problem) and task.latent.times is not None
        self._task, self._problem, self._epsilon, self._shared = task, task.problem, epsilon, shared
        self._t = task.space.names.index("t")
        self._others = [i for i in range(len(task.space.names)) if i != self._t]
        times = task.latent.times
        self._times = tensor(times, task.device)
        self.latent = LatentSpace(task.latent.inputs, {"t": times[:1]}, times[:1], task.device)
        self._over_time = ModelFitter(task, kernel)
        self._over_x = ModelFitter(task, kernel, without=["t"])
        self._kernel = kernel
        self._found: dict[Key, int] = {}  # each finished anchor's weakest run, in finishing order
        self._rows: dict[Key, list[int]] = {}
        self.progress: Mapping[str, float] | None = None

    @property
    def are_ready(self) -> bool:
        """Whether enough extremes are found to model them."""
        return len(self._found) >= min(len(self._rows), 4)

    @property
    def open_points(self) -> Tensor:
        rows = [rows[0] for key, rows in self._rows.items() if key not in self._found]
        return self._task.observed.points[rows]

    def are_new(self, points: Tensor) -> Tensor:
        observed = self._task.observed
        new = self._absent(points, torch.cat([observed.points, observed.pending, observed.failed]))
        return new if observed.crash_region is None else new & ~observed.crash_region(points)

    def are_idle(self, points: Tensor) -> Tensor:
        return self._absent(points, self._task.observed.pending)

    def at_random_instants(self, points: Tensor) -> Tensor:
        points = points.clone()
        points[:, self._t] = self._times[self._task.stream.integers(len(self._times), len(points))]
        return points

    def searches(self) -> Tensor:
        """The next run of each anchor whose extreme may still be lower, most promising first."""
        observed, margins = self._task.observed, self._margins()
        self._rows = defaultdict(list)
        for row, key in enumerate(self._keys(observed.points)):
            self._rows[key].append(row)
        busy = set(self._keys(observed.pending))
        idle = [key for key in self._rows if key not in self._found and key not in busy]
        if not idle:
            return observed.points[:0]
        model = self._over_time(observed.points, margins) if self._shared else None
        gains, points = zip(
            *(self._search(self._rows[key], margins, model) for key in idle), strict=True
        )
        # The paper divides by the trend constant alone, which can be near zero.
        size = max(abs(float(margins.mean())), float(margins.std()), TINY)
        unfinished = [gain > self._epsilon * size for gain in gains]
        # The first anchors finish together, since every run still teaches the shared model.
        if self._found or not (any(unfinished) or busy):
            for key, going in zip(idle, unfinished, strict=True):
                if not going:
                    self._found[key] = min(self._rows[key], key=lambda row: margins[row])
        order = np.argsort(gains)[::-1][: sum(unfinished)].tolist()
        return torch.stack(points)[order]

    def fit_extremes(self, provisional: bool = False) -> Fitted:
        """The surrogate of the extremes found, or with `provisional` of all anchors so far."""
        margins, rows = self._margins(), list(self._found.values())
        if provisional and len(rows) < 4:
            rows = [min(own, key=lambda row: margins[row]) for own in self._rows.values()]
        predictor = self._over_x(self._task.observed.points[rows], margins[rows])
        return self._as_fitted(predictor, margins[rows])

    def conclude(self) -> Result:
        task, over_time = self._task, self._task.latent
        # The model over (x, t) only gives the curve its shape.
        margins = self._margins()
        fitted = self._as_fitted(self._over_time(task.observed.points, margins), margins)
        shape = result_of(assess(Estimator(task)(fitted, task.design), 0.2))
        task.latent = self.latent
        try:
            estimator, fitted = Estimator(task), self.fit_extremes(provisional=True)
            estimator(fitted, task.design)
            result = result_of(assess(estimator(fitted, task.design), task.sampling_tolerance))
        finally:
            task.latent = over_time
        assert shape.pf_curve is not None
        curve = shape.pf_curve * (result.pf / max(shape.pf, TINY))
        modes = list(task.observed.outputs)
        by_mode = {modes[0]: result.pf} if len(modes) == 1 else {}
        return replace(
            result,
            times=shape.times,
            pf_curve=np.r_[curve[:-1].clip(max=result.pf), result.pf],
            pf_by_mode=by_mode,
            pf_first_by_mode=by_mode,
        )

    def _search(
        self, rows: list[int], margins: Tensor, model: ModelPredictor | None
    ) -> tuple[float, Tensor]:
        """One anchor's highest expected improvement over time, and where it is."""
        observed = self._task.observed
        points = observed.points[rows[0]].repeat(len(self._times), 1)
        points[:, self._t] = self._times
        allowed = observed.worth_running(points)
        if model is None and len(rows) < _FIRST_INSTANTS:
            apart = (self._times[:, None] - observed.points[rows, self._t]).abs().amin(1) * allowed
            return np.inf if allowed.any() else 0.0, points[apart.argmax()]
        if model is None:
            others = [name for name in self._task.space.names if name != "t"]
            model = ModelFitter(self._task, self._kernel, without=others)(
                observed.points[rows], margins[rows]
            )
        X = model.view(torch.cat([points, observed.points[rows]]))
        improvement = MixedExpectedImprovement(
            model.model, X[:1, :-1], margins[rows].min()[None], maximize=False
        )
        gains, at_runs = improvement(X[:, None]).split([len(points), len(rows)])
        # A model with noise expects to improve even where it has been, and would never stop.
        gains = (gains - at_runs.max()) * allowed
        return float(gains.max()), points[gains.argmax()]

    def _margins(self) -> Tensor:
        outputs = self._task.observed.outputs
        system = System(list(outputs), self._problem.cut_sets(list(outputs)))
        return system.margin(torch.stack(list(outputs.values()), 1))

    def _as_fitted(self, predictor: ModelPredictor, margins: Tensor) -> Fitted:
        unit = margins.abs().mean().clamp(min=TINY)[None]
        return Fitted(self._task, {MARGIN: predictor}, unit, len(self._task.observed), merged=True)

    def _keys(self, points: Tensor) -> list[Key]:
        return [tuple(row) for row in points[:, self._others].tolist()]

    def _absent(self, points: Tensor, among: Tensor) -> Tensor:
        known = set(self._keys(among))
        absent = [key not in known for key in self._keys(points)]
        return torch.tensor(absent, dtype=torch.bool, device=points.device)
