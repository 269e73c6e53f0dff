"""Fits a model to one output's growing data, each time from where the last fit ended."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from botorch.models.model import Model
from torch import Tensor

from tvbo.learning import margin_kinds
from tvbo.learning.piece_trials import PieceTrials
from tvbo.learning.power_law_trials import PowerLawTrials
from tvbo.learning.task import Task
from tvbo.models.censored import CensoredKriging, IntervalKriging
from tvbo.models.ensemble import KrigingEnsemble
from tvbo.models.gaussian import GaussianModel
from tvbo.models.kriging import Kriging
from tvbo.models.power_laws import PowerLawKriging
from tvbo.models.predictor import ModelPredictor
from tvbo.problem import Problem
from tvbo.problem.arguments import ArgumentSpace
from tvbo.tensors import View, global_seed

_MISSES_OF_A_JUMP = 4  # a steep but smooth margin closes its gap in fewer
# A plateau so many standard deviations from where the other runs lead is no clipping of them, but
# a mechanism of its own.
_CONTRADICTION = 4.0
_MANY_RUNS = 60  # from here on, a tenth more runs hardly move the length scales
_COLD_EVERY = 5  # runs; a fit that always starts from the last can stay in a poor optimum


class VaryingColumns:
    """The view that the default's models have: the arguments that vary, in physical units."""

    def __init__(self, space: ArgumentSpace) -> None:
        self._columns = space.varying

    def __call__(self, points: Tensor) -> Tensor:
        return points if len(self._columns) == points.shape[-1] else points[..., self._columns]


class SmoothFitter:
    """Fits a `KrigingEnsemble` of the arguments that vary. The next starts from the `latest`."""

    def __init__(self, task: Task) -> None:
        space, margins = task.space, isinstance(task.problem, Problem)
        names = [space.names[column] for column in space.varying]
        self._model = partial(
            KrigingEnsemble,
            warp=margins,
            # Designs and sea states take many more predictions for each run.
            members=4 if margins and task.goal is None else 3,
            views=views_of_varying(space),
            time_column=names.index("t") if margins and "t" in names and len(names) > 1 else None,
        )
        self.latest: KrigingEnsemble | None = None

    def __call__(self, X: Tensor, y: Tensor) -> KrigingEnsemble:
        self.latest = self._model(X, y).fit(self.latest)
        return self.latest


class EnsembleFitter:
    """The default: a `KrigingEnsemble`, unless the runs show that a margin jumps, is rounded or
    clipped, is made of pieces, or is a difference of power laws."""

    def __init__(self, task: Task) -> None:
        self._view, self._views = VaryingColumns(task.space), views_of_varying(task.space)
        self._margins = isinstance(task.problem, Problem)
        space, inputs = task.space, task.latent.inputs
        self._has_discrete_inputs = bool(inputs.broken)
        names = [space.names[column] for column in space.varying]
        self._catalogues = [i for i, name in enumerate(names) if name in inputs.catalogues]
        self._smooth, self._of_exact_runs = SmoothFitter(task), SmoothFitter(task)
        self._intervals: IntervalKriging | None = None
        self._best_model = PowerLawTrials(PieceTrials(self._views, self._smooth))
        self._misses = 0  # runs that were aimed at zero and left the gap around it open

    def __call__(self, points: Tensor, y: Tensor) -> ModelPredictor:
        fit = self._of_margin if self._margins else self._smooth
        return ModelPredictor(fit(self._view(points), y), self._view)

    def _of_margin(self, X: Tensor, y: Tensor) -> GaussianModel:
        gap = margin_kinds.has_gap(y)
        if gap and self._smooth.latest and self._misses < _MISSES_OF_A_JUMP:
            self._misses += margin_kinds.misses(self._smooth.latest, X, y)
        self._misses *= gap
        ties_are_clipped = not self._has_exact_ties(X, y)
        ends = margin_kinds.rounding_intervals(y) if ties_are_clipped else None
        if ends is not None:
            return self._of_intervals(IntervalKriging(X, *ends, views=self._views))
        if self._misses >= _MISSES_OF_A_JUMP:
            return self._of_signs(X, y)
        if len(y.unique()) < len(y):
            if margin_kinds.is_pass_or_fail(y) or (
                ties_are_clipped and margin_kinds.is_flat_beside_zero(y)
            ):
                return self._of_signs(X, y)
            # A jump with a plateau on its safe side: the clipped model would not count its misses.
            if ties_are_clipped and gap and len(y[y <= 0].unique()) > 2:
                return self._of_signs(X, y)
            if ties_are_clipped and (model := self._clipped(X, y)):
                self._smooth.latest = None  # it would count the runs since its fit as misses
                return model
        best = self._best_model(X, y)
        if isinstance(best, PowerLawKriging):
            self._misses = 0  # no margin with a jump is fitted so well
        return best

    def _has_exact_ties(self, X: Tensor, y: Tensor) -> bool:
        """Even an exact margin repeats its values, if it is of discrete inputs or of catalogues."""
        if self._has_discrete_inputs or not self._catalogues:
            return self._has_discrete_inputs
        return margin_kinds.depends_only_on(X[:, self._catalogues], y)

    def _of_signs(self, X: Tensor, y: Tensor) -> IntervalKriging:
        # A unit below every safe margin keeps the probes from being taken for surprises.
        unit = 2 ** math.floor(math.log2(y[y > 0].min()) - 1)
        return self._of_intervals(IntervalKriging.of_signs(X, y > 0, views=self._views, unit=unit))

    def _of_intervals(self, model: IntervalKriging) -> IntervalKriging:
        self._intervals = model.fit(self._intervals)
        return model

    def _clipped(self, X: Tensor, y: Tensor) -> GaussianModel | None:
        floor, ceiling = margin_kinds.plateaus(X, y)
        exact = (floor < y) & (y < ceiling)
        if exact.all() or not (y > 0).any() or (y > 0).all():
            return None
        if exact.sum() < X.shape[1] + 2:  # too few even for a plane
            return self._of_signs(X, y)
        ensemble = self._of_exact_runs(X[exact], y[exact])
        # The plateau may lie beyond a jump, so all that is sure is that it is past the exact runs.
        low, high = torch.aminmax(ensemble.warp(y[exact]))
        floor, ceiling = (
            float(end) if math.isfinite(plateau) else plateau
            for end, plateau in [(low.clamp(max=0), floor), (high.clamp(min=0), ceiling)]
        )
        (mean, variance), at_floor = ensemble.predict(X[~exact]), y[~exact] <= 0
        if (
            torch.where(at_floor, mean - floor, ceiling - mean) > _CONTRADICTION * variance.sqrt()
        ).any():
            return None
        return CensoredKriging(ensemble, X[~exact], at_floor, floor, ceiling)


class ModelFitter:
    """Ordinary Kriging with one kernel, or the user's `surrogate`."""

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
        self._task, self._kernel, space = task, kernel, space or task.space
        names = [space.names[column] for column in space.varying]
        self.names = [name for name in names if name not in without]
        view = space.unit_cube if task.surrogate else space.physical if physical else space.scores
        self.view = partial(_columns, view, [names.index(name) for name in self.names])
        self._last: Kriging | None = None
        self._fitted_on = 0

    def __call__(self, points: Tensor, y: Tensor) -> ModelPredictor:
        X = self.view(points)
        model = self._users_model(X, y) if self._task.surrogate else self._kriging(X, y)
        return ModelPredictor(model, self.view, (X, y))

    def _kriging(self, X: Tensor, y: Tensor) -> Model:
        last = self._last
        known = 0 if last is None else len(last.train_targets)
        grown = last is not None and torch.equal(last.train_targets, y[:known])
        if last is not None and grown and _MANY_RUNS < len(y) < 1.1 * self._fitted_on:
            if len(y) > known:
                last = last.condition_on_observations(X[known:], y[known:, None])  # type: ignore[assignment]
        else:
            start = last.length_scale if last and len(y) % _COLD_EVERY else None
            last, self._fitted_on = Kriging(X, y, self._kernel, ordinary=True).fit(start), len(y)
        self._last = last
        return last

    def _users_model(self, X: Tensor, y: Tensor) -> Model:
        assert self._task.surrogate is not None
        with global_seed(self._task.seed + len(y)), torch.enable_grad():
            model = self._task.surrogate(X.clone(), y[:, None].clone())
        if not isinstance(model, Model) or model.num_outputs != 1:
            raise TypeError(f"surrogate= must return a single-output BoTorch model, not {model!r}.")
        return model


def views_of_varying(space: ArgumentSpace) -> list[View]:
    """Those among which a model of the arguments that vary may choose."""
    return [on_varying(space, view) for view in space.views()]


def on_varying(space: ArgumentSpace, view: View) -> View:
    """The view as a function of just the arguments that vary."""
    return view if space.dim == len(space.names) else partial(_with_constants, space, view)


# These are functions of a module, not closures, so that a model which holds them can be pickled.
def _with_constants(space: ArgumentSpace, view: View, X: Tensor) -> Tensor:
    points = space.low.expand(*X.shape[:-1], -1).clone()
    points[..., space.varying] = X.to(points)
    return view(points)


def _columns(view: View, columns: list[int], points: Tensor) -> Tensor:
    X = view(points)
    return X if len(columns) == X.shape[-1] else X[..., columns]
