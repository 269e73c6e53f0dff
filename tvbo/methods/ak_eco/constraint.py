"""One constraint of AK-ECO: its probability on its surrogate, and the run that it wants next."""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from tvbo.estimators.integrand import Integrand, Outcome
from tvbo.estimators.integration import Z95, integrate
from tvbo.estimators.sampler import Sampler
from tvbo.learning.choice import best_allowed
from tvbo.methods.ak_eco.augmented import Augmented
from tvbo.methods.ak_eco.models import DEVIATIONS, SMOOTHING, ConstraintModel, constraint_model
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import Draw

_ROUGH_STRIDE = 16  # a rough probability takes one sample in so many
_CANDIDATES = 48  # samples whose criterion is computed in every state
_MOST_FINAL_SAMPLES = 30_000  # the size of the paper's sample


class Bounds(NamedTuple):
    """The paper's p, p− and p+."""

    pf: float
    lower: float
    upper: float


class SampledConstraint:
    """A constraint's model, and an importance sample that serves the designs near one."""

    def __init__(self, augmented: Augmented, name: str, kernel: str, samples: int) -> None:
        self._model, self._fitted_on = constraint_model(augmented, name, kernel), 0
        self._augmented, self._name, self._samples = augmented, name, samples
        self._sampler = Sampler(augmented.latent, augmented.task.stream)
        self._kept: tuple[object, tuple[Tensor, Tensor]] | None = None

    @property
    def model(self) -> ConstraintModel:
        """Fitted to all the runs. Most constraints are seldom asked, and so seldom fitted."""
        observed = self._augmented.task.observed
        if len(observed) != self._fitted_on:
            points = self._augmented.extend(observed.points, observed.notes)
            self._model.fit(points, observed.outputs)
            self._fitted_on = len(observed)
        return self._model

    def resample(self, design: Design) -> None:
        self._sample = self._sampler.adapt(self._integrand(design, SMOOTHING), self._samples)
        self._kept = None

    def log_pf(self, design: Design, rough: bool = False) -> float:
        """Equation 49 or 50, as a smooth function of the design."""
        stride = _ROUGH_STRIDE if rough else 1
        log_p = self._integrand(design, SMOOTHING)(self._sample.draw[::stride]).log_p[:, 0]
        return float((log_p + self._sample.log_weights[::stride]).logsumexp(0)) + math.log(stride)

    def bounds(self, design: Design) -> Bounds:
        """Equations 51 and 52."""
        mean, std = self._moments(design)
        shifted = (mean + shift * std for shift in (0, -DEVIATIONS, DEVIATIONS))
        weights = self._sample.log_weights.exp()
        return Bounds(*(float(self.model.log_p(M, design).exp() @ weights) for M in shifted))

    def estimate(self, design: Design) -> Bounds:
        """The probability from a larger sample, with that sample's error added to p− and p+."""
        precision = self._augmented.task.sampling_tolerance / Z95
        found = integrate(self._sampler, self._integrand(design), precision, _MOST_FINAL_SAMPLES)
        pf, error, rough = float(found.pf), Z95 * float(found.std_error), self.bounds(design)
        below, above = error + rough.pf - rough.lower, error + rough.upper - rough.pf
        return Bounds(pf, max(0.0, pf - below), min(1.0, pf + above))

    def best_point(self, design: Design, pending: Tensor) -> Tensor | None:
        """The sample and state with the highest C_E or C_I, if any is still worth running."""
        augmented, model, draw = self._augmented, self.model, self._sample.draw
        mean, std = self._moments(design)
        log_density = augmented.log_density(model.inputs, draw, design)
        # Raising M in all states at once bounds the criterion, so only a high bound counts.
        bound = model.log_p(mean + DEVIATIONS * std, design, SMOOTHING) + log_density
        rows = bound.topk(min(_CANDIDATES, len(bound))).indices
        values = augmented.values(draw[rows], design)
        density = (log_density[rows] - log_density[rows].max()).exp()
        criterion = model.criterion(values, design, pending) * density[:, None]
        points = augmented.space.points(values).flatten(end_dim=1)
        observed = replace(augmented.task.observed, pending=augmented.arguments(pending))
        allowed = observed.worth_running(augmented.arguments(points))
        return points[best_allowed(criterion.flatten(), allowed)] if allowed.any() else None

    def _moments(self, design: Design) -> tuple[Tensor, Tensor]:
        """M on the sample. The bounds and the choice of a run both need it, so it is kept."""
        key = len(self._augmented.task.observed), dict(design)
        if self._kept is None or self._kept[0] != key:
            self._kept = key, self.model.predict(self._augmented.values(self._sample.draw, design))
        return self._kept[1]

    def _integrand(self, design: Design, smoothing: float = 0.0) -> Integrand:
        return _OnTheMean(self._augmented, design, self._name, self.model, smoothing)


class _OnTheMean(Integrand):
    def __init__(
        self,
        augmented: Augmented,
        design: Design,
        name: str,
        model: ConstraintModel,
        smoothing: float,
    ) -> None:
        super().__init__(augmented.latent, augmented.space, design, [name])
        self._augmented, self._model, self._smoothing = augmented, model, smoothing

    def __call__(self, draw: Draw) -> Outcome:
        M = self._model.mean(self._augmented.values(draw, self.design))
        # The sampler ranks samples by log_p, so it must stay finite.
        log_p = self._model.log_p(M, self.design, self._smoothing).clamp(min=-1e100)[:, None]
        return Outcome(log_p, torch.zeros_like(log_p, dtype=torch.long), draw)
