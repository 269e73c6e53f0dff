"""Tells from its values that a margin is a polynomial, or that it jumps, is rounded or clipped."""

import math
from collections.abc import Iterable

import torch
from torch import Tensor

from tvbo.models.censored import CensoredKriging, IntervalKriging
from tvbo.models.ensemble import KrigingEnsemble
from tvbo.models.piecewise import Envelope, Piecewise, TwoRegimes
from tvbo.models.predictor import ModelPredictor

_GAP = 0.25  # of the median on its side: a smooth margin's runs soon come nearer to zero than this
_AIMED = 0.5  # a run predicted within this share of its margin was expected near the limit state
_RUNS_FOR_A_KINK = 50  # with fewer, the evidence for a kernel is too weak to name a cause
# Runs that differ in fewer inputs are steps from one point, and tie if those inputs do nothing.
_UNRELATED = 3
_EXACT = 1e-6  # of the margin's scatter: a smooth margin seldom comes so near a polynomial
_COARSE = 0.03  # of the margin's scatter: finer rounding passes for a little noise


def is_polynomial(X: Tensor, y: Tensor) -> bool:
    """Whether a plane or a quadratic with fewer terms than there are runs passes through all."""
    terms = plane = torch.cat([torch.ones_like(X[:, :1]), X], 1)
    first, second = torch.triu_indices(plane.shape[1], plane.shape[1], device=X.device)
    if len(first) < len(y):
        terms = plane[:, first] * plane[:, second]
    if terms.shape[1] >= len(y) or len(y.unique()) < len(y):
        return False
    basis = torch.linalg.qr(terms).Q
    return bool((y - basis @ (y @ basis)).norm() < _EXACT * y.std())


def has_gap(y: Tensor) -> bool:
    """Whether the values keep away from zero on both sides, as they do across a jump."""
    sides = y[y > 0], -y[y <= 0]
    return all(len(side) > 1 and side.min() >= _GAP * side.median() for side in sides)


def is_pass_or_fail(y: Tensor) -> bool:
    values = y.unique()
    return len(values) == 2 and len(y) > 4 and bool(values[0] <= 0 < values[1])


def is_flat_beside_zero(y: Tensor) -> bool:
    """Whether all failures tie, and many safe runs at the least safe value: then only their signs
    tell where the limit state is."""
    failed, safe = y[y <= 0], y[y > 0]
    if not len(failed) or not len(safe) or failed.min() < failed.max():
        return False
    return int((safe == safe.min()).sum()) >= max(3, len(safe) / 4)


def depends_only_on(X: Tensor, y: Tensor) -> bool:
    """Whether all runs that agree in these columns have the same value."""
    return len(torch.column_stack([X, y]).unique(dim=0)) == len(X.unique(dim=0))


def misses(model: KrigingEnsemble, X: Tensor, y: Tensor) -> int:
    """How many of the runs that the model has not seen came out much further from zero."""
    new = slice(len(model.train_targets), None)
    return int((model.predict_mean(X[new]).abs() < _AIMED * model.warp(y[new]).abs()).sum())


def rounding_intervals(y: Tensor) -> tuple[Tensor, Tensor] | None:
    """If the values are coarse steps apart: the interval of each, moved to put failure at zero."""
    values = y.unique()
    if len(values) < 4:  # so few are equally spaced by chance
        return None
    step = values.diff().min()
    steps = (y - values[0]) / step
    if step < _COARSE * y.std() or (steps - steps.round()).abs().max() > 1e-6:
        return None
    counts = (y / step - 1e-6).ceil()
    return (counts - 1) * step, counts * step


def plateaus(X: Tensor, y: Tensor) -> tuple[float, float]:
    """The floor and the ceiling at which several runs were clipped; infinite where none was."""

    def repeats(value: Tensor) -> bool:
        tied = X[y == value]
        return bool((tied != tied[0]).sum(1).max() >= min(_UNRELATED, X.shape[1]))

    low, high = torch.aminmax(y)
    floor = float(low) if low <= 0 and repeats(low) else -math.inf
    return floor, float(high) if high > 0 and repeats(high) else math.inf


def is_envelope(predictors: Iterable[ModelPredictor]) -> bool:
    return any(isinstance(predictor.model, Envelope) for predictor in predictors)


def has_use_for_slopes(predictors: Iterable[ModelPredictor]) -> bool:
    """Intervals have no slopes, and pieces find their own."""
    return not any(isinstance(p.model, IntervalKriging | Piecewise) for p in predictors)


def remedy(predictors: Iterable[ModelPredictor]) -> str:
    """A sentence on what makes the margins dear to learn, if their models show it."""
    for model in (predictor.model for predictor in predictors):
        if isinstance(model, IntervalKriging | TwoRegimes):
            return (
                ". The margin jumps or is coarse: return a continuous margin, with all its digits"
            )
        if isinstance(model, Envelope):
            return (
                f". The margin is the worst or best of about {model.pieces} others: "
                "return each member's margin, as a dict"
            )
        if isinstance(model, CensoredKriging):
            return ". The margin is clipped: return it as it was before"
        if isinstance(model, KrigingEnsemble) and len(model.train_targets) >= _RUNS_FOR_A_KINK:
            if model.noise:
                return ". The margin is rough or noisy: tighten the solver's own tolerances"
            if model.family.kernel == "matern32":
                return ". The margin has kinks: if it is the worst of several, return each of them"
    return ""
