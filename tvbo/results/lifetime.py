"""What follows from the curve over the life: each period's probability, and the time to a limit."""

import math
from numbers import Real
from typing import Any

import numpy as np

from tvbo.results.fields import ResultFields

_MOST_PERIODS = 1_000_000


def period_ends(result: ResultFields, period: float) -> np.ndarray:
    """The start of the first period, and the end of each. The last may be cut short."""
    times, period = _curve(result)[0], _positive(period, "period")
    start, gaps = float(times[0]), np.diff(times)
    if not result.continuous_time:
        gap = float(gaps.min()) if len(gaps) else period
        if gap > period * (1 + 1e-9):
            raise ValueError(
                f"period={period:g} is shorter than the step between the problem's instants, "
                f"which is {gap:g}."
            )
        # An instant then stands for the period that it closes, as in time=[1, 2, 3].
        start -= gap * (math.isclose(gap, period) or math.isclose(gap, start))
    count = math.ceil((times[-1] - start) / period - 1e-9)
    if count > _MOST_PERIODS:
        raise ValueError(f"period={period:g} gives more than {_MOST_PERIODS:,} periods.")
    return np.minimum(start + period * np.arange(count + 1), times[-1])


def hazard(result: ResultFields, period: float) -> np.ndarray:
    ends = period_ends(result, period)
    failed = _at(result, _curve(result)[1], ends)
    left = 1 - failed[:-1]
    return np.divide(np.diff(failed), left, out=np.ones_like(left), where=left > 0).clip(0, 1)


def hazard_interval(result: ResultFields, period: float) -> tuple[np.ndarray, np.ndarray]:
    ends, rates = period_ends(result, period), hazard(result, period)
    if result.step_errors is None or result.pf_curve_interval is None:
        raise ValueError("This result's curve has no band. Solve again, with data=result.runs.")
    steps, (shared, own) = np.diff(_curve(result)[1], prepend=0), result.step_errors
    total, shared, variance = (
        np.diff(_at(result, np.cumsum(x), ends)).clip(0) for x in (steps, steps * shared, own**2)
    )
    width = (np.hypot(shared, np.sqrt(variance)) / (total + 1e-300)).clip(max=30)
    lower, upper = (_at(result, end, ends) for end in result.pf_curve_interval)
    # A period in which nothing was resolved is bounded only by the curve's own band.
    most = ((upper[1:] - lower[:-1]) / (1 - lower[:-1]).clip(1e-300)).clip(rates, 1)
    resolved = (lower[1:] > 0) & (total > 0)
    high = np.where(resolved, np.minimum(rates * np.exp(width), most), most)
    return rates * np.exp(-width) * resolved, high


def life(
    result: ResultFields, max_pf: float | None, max_hazard: float | None, period: float
) -> float:
    times, curve = _curve(result)
    if max_pf is None and max_hazard is None:
        raise ValueError("Give life a limit: max_pf=, max_hazard= or both.")
    found = math.inf
    if max_pf is not None and curve[-1] >= checked_probability(max_pf, "max_pf"):
        last = int(np.argmax(curve >= max_pf))
        span = slice(max(last - 1, 0), last + 1)
        scale = np.log if curve[span][0] > 0 else np.asarray
        found = float(np.interp(scale(max_pf), scale(curve[span]), times[span]))
    if max_hazard is not None:
        over = hazard(result, period) > checked_probability(max_hazard, "max_hazard")
        if over.any():
            found = min(found, float(period_ends(result, period)[over.argmax()]))
    return found


def _at(result: ResultFields, totals: np.ndarray, ends: np.ndarray) -> np.ndarray:
    """A running sum at the periods' ends. What happens at the first instant is in the first."""
    times = _curve(result)[0]
    if result.continuous_time:
        found = np.interp(ends[1:], times, totals)
    else:
        slack = 1e-9 * (ends[1] - ends[0])
        found = totals[np.searchsorted(times, ends[1:] + slack, side="right") - 1]
    return np.r_[0.0, found]


def _curve(result: ResultFields) -> tuple[np.ndarray, np.ndarray]:
    if result.times is None or result.pf_curve is None:
        raise ValueError("This result has no curve over time. That needs a problem with time=.")
    return result.times, result.pf_curve


def _positive(value: Any, what: str) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise ValueError(f"{what} must be a positive number, not {value!r}.")
    return float(value)


def checked_probability(value: Any, what: str) -> float:
    if _positive(value, what) >= 1:
        raise ValueError(f"{what} is a probability, so it must be below 1, not {value!r}.")
    return float(value)
