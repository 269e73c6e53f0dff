"""A result's curve over the life, with its band."""

import math
from dataclasses import replace

import numpy as np

from tvbo.learning.life import RESOLVED, LifeCurve
from tvbo.results.result import Result
from tvbo.tensors import TINY

_WIDEST = 30  # a half-width in logarithms: it says nothing already, and more could overflow
_LEAST_SURVIVAL = 1e-6  # a structure that stood against longer odds is not the one described


def with_curve(result: Result, curve: LifeCurve, continuous: bool) -> Result:
    """The curve is scaled to end at the result's `pf`, so its band ends at the `interval`."""
    steps, (low, high) = curve.steps.copy(), result.interval
    steps[-1] += TINY
    shares = (steps.cumsum() / steps.cumsum()[-1]).clip(max=1)  # rounding can leave a step below 0
    pf, resolved = result.pf * shares, result.pf * shares >= min(RESOLVED, result.pf / 1e3)
    surrogate = (curve.surrogate * steps).cumsum() / (steps.cumsum() + TINY)
    # The error of the shares. That of the end, which scales them all, is in the `interval`.
    own = np.hypot(curve.share_sampling, surrogate * np.sqrt(1 - shares**2)).clip(max=_WIDEST)
    own[-1] = 0  # but for rounding, it is so already
    lower = pf - np.hypot((result.pf - low) * shares, pf * np.expm1(-own))
    upper = pf + np.hypot((high - result.pf) * shares, pf * np.expm1(own))
    # The curve cannot fall, so its band need not. That also bounds what is too rare to resolve.
    lower = np.maximum.accumulate(np.where(resolved, lower, 0).clip(0, low))
    upper = np.minimum.accumulate(np.where(resolved & (pf > 0), upper, high)[::-1])[::-1]
    whole = (high - low) / 2 / max(result.pf, TINY**0.5)
    sampling = np.maximum(curve.sampling, curve.share_sampling)
    shared = np.hypot(np.hypot(sampling, curve.surrogate), whole)
    return replace(
        result,
        times=curve.times,
        pf_curve=pf,
        pf_curve_interval=(lower, upper),
        step_errors=(shared, curve.step_errors * result.pf / steps.sum()),
        continuous_time=continuous,
    )


def updated(curve: LifeCurve, grid_error: float) -> Result:
    """The probability given the evidence. `grid_error` is the share that the instants miss."""
    if curve.survival < _LEAST_SURVIVAL:
        reason = (
            "the inputs make the survival in given= nearly impossible: its chance is below "
            f"{_LEAST_SURVIVAL:g}. Check the model and the distributions"
        )
        return Result(pf=math.nan, interval=(0.0, 1.0), reason=reason)
    missed = 0.0 if curve.exact_in_time else grid_error
    pf = min(float(curve.steps.sum()) * (1 + missed), 1.0)
    surrogate = curve.surrogate @ curve.steps / (curve.steps.sum() + TINY)
    width = min(math.hypot(curve.sampling[-1], surrogate, missed / 2), _WIDEST)
    return Result(pf=pf, interval=(pf * math.exp(-width), min(pf * math.exp(width), 1.0)))
