"""The outer level of the EGO methods: a Kriging of the extremes over x, and its probability."""

from dataclasses import replace

from torch import Tensor

from tvbo.learning.band import with_curve
from tvbo.learning.conclusion import assess, result_of
from tvbo.learning.estimate import Estimator
from tvbo.learning.fitters import ModelFitter
from tvbo.learning.surrogates import Fitted
from tvbo.learning.task import Task
from tvbo.methods.mixed_ego.extremes import Anchors
from tvbo.models.predictor import ModelPredictor
from tvbo.problem.base import MARGIN
from tvbo.problem.latent import LatentSpace
from tvbo.results.result import Result
from tvbo.tensors import TINY

_CURVE_PRECISION = 0.2  # the curve is scaled to the final probability, so a rough one will do


class ExtremeResponse:
    """Attributes: `latent`, the inputs at a single instant: an extreme does not depend on time."""

    def __init__(self, task: Task, anchors: Anchors, kernel: str) -> None:
        assert task.latent.times is not None
        self._task, self._anchors = task, anchors
        first = task.latent.times[:1]
        self.latent = LatentSpace(task.latent.inputs, {"t": first}, first, task.device)
        self._fitter = ModelFitter(task, kernel, without=["t"])

    def fit(self, lowered_by: float = 0.0) -> Fitted:
        rows = self._anchors.weakest_runs()
        extremes = self._anchors.margins()[rows] - lowered_by
        return self._as_fitted(self._fitter(self._task.observed.points[rows], extremes), extremes)

    def conclude(self) -> Result:
        task, anchors = self._task, self._anchors
        result = self._integrate(self.fit())
        # The upper end allows for searches that stopped short of their extremes.
        upper = 1.0
        if anchors.are_ready:
            upper = self._integrate(self.fit(lowered_by=anchors.shortfall())).interval[1]
        over_time = self._as_fitted(anchors.model_over_time(), anchors.margins())
        curve = assess(Estimator(task)(over_time, task.design), _CURVE_PRECISION).curve
        modes = list(task.observed.outputs)
        by_mode = {modes[0]: result.pf} if len(modes) == 1 else {}
        interval = result.interval[0], max(result.interval[1], upper)
        result = replace(result, interval=interval, pf_by_mode=by_mode, pf_first_by_mode=by_mode)
        return with_curve(result, curve, task.is_continuous)

    def _integrate(self, fitted: Fitted) -> Result:
        task, over_time = self._task, self._task.latent
        task.latent = self.latent
        try:
            estimator = Estimator(task)
            estimator(fitted, task.design)  # the first estimate only aims the sampler
            return result_of(assess(estimator(fitted, task.design), task.sampling_tolerance))
        finally:
            task.latent = over_time

    def _as_fitted(self, predictor: ModelPredictor, margins: Tensor) -> Fitted:
        unit = margins.abs().mean().clamp(min=TINY)[None]
        return Fitted(self._task, {MARGIN: predictor}, unit, len(self._task.observed), merged=True)
