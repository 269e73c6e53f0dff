"""The figure of a result."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from os import PathLike
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tvbo.results import lifetime
from tvbo.results.fields import ResultFields
from tvbo.results.summary import printable

_BLUE, _RED = "#1f5fa8", "#c23b22"
_BAND: dict[str, Any] = {"color": _BLUE, "alpha": 0.2, "linewidth": 0, "label": "95 % band"}
_DECADES = 7  # of the curve and the hazard that are shown, unless a limit lies lower
_MOST_BARS = 12
_MOST_POINTS = 1000  # of a curve, or of markers that are drawn one by one
_LONGEST_LABEL = 28  # a longer name would leave its plot no room
PANEL_SIZE = (4.6, 3.4)  # inches

Panel = Callable[[Axes], None]
LeaveOneOut = Mapping[str, Mapping[str, list[float]]]


@dataclass(frozen=True)
class Limits:
    max_pf: float | None = None
    max_hazard: float | None = None
    period: float | None = None  # of the hazard; by default one, if that suits the life

    def __post_init__(self) -> None:
        for name in ("max_pf", "max_hazard"):
            if (limit := getattr(self, name)) is not None:
                lifetime.checked_probability(limit, name)


def panels_of(
    result: ResultFields, limits: Limits, alpha: Mapping[str, float], leave_one_out: LeaveOneOut
) -> dict[str, Panel]:
    """The plots that this result has, each as a function that draws it."""
    panels: dict[str, Panel] = {"convergence": partial(_convergence, result=result)}
    if result.pf_curve is not None:
        panels["curve"] = partial(_curve, result=result, limit=limits.max_pf)
    for name in result.landscape:
        panels[f"landscape {name}"] = partial(_landscape, result=result, name=name)
    if result.step_errors is not None and len(result.step_errors[0]) > 1 and result.pf > 0:
        panels["hazard"] = partial(_hazard, result=result, limits=limits)
    if len(alpha) > 1:
        panels["alpha"] = partial(_alpha, alpha=alpha)
    if leave_one_out:
        panels["check"] = partial(_leave_one_out, by_mode=leave_one_out)
    return panels


def plot_result(
    result: ResultFields,
    path: str | PathLike[str] | None,
    limits: Limits,
    alpha: Mapping[str, float],
    leave_one_out: LeaveOneOut,
) -> Figure:
    panels = list(panels_of(result, limits, alpha, leave_one_out).values())
    columns = 2 if len(panels) == 4 else min(len(panels), 3)
    rows = -(-len(panels) // columns)
    size = (PANEL_SIZE[0] * columns, PANEL_SIZE[1] * rows)
    if path is None:
        from matplotlib import pyplot  # only a figure to be shown needs a backend

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    for row, part in enumerate(figure.subfigures(rows, squeeze=False)[:, 0]):
        own = panels[row * columns :][:columns]
        for draw, ax in zip(own, part.subplots(1, len(own), squeeze=False)[0], strict=True):
            draw(ax)
            tidy(ax)
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure


def tidy(ax: Axes) -> None:
    ax.grid(alpha=0.25)
    ax.spines[["top", "right"]].set_visible(False)


def standardized_errors(runs: Mapping[str, list[float]]) -> np.ndarray:
    """Of each run's prediction from the others, in its standard deviations."""
    observed, predicted, std = (np.array(runs[k], float) for k in ("observed", "predicted", "std"))
    return (predicted - observed) / std.clip(1e-300)


def _label(name: str) -> str:
    """To be drawn with `parse_math=False`, or a $ would start a formula."""
    text = printable(name)
    return text if len(text) <= _LONGEST_LABEL else text[: _LONGEST_LABEL - 1] + "…"


def _convergence(ax: Axes, result: ResultFields) -> None:
    steps = [[step[key] for key in ("calls", "pf", "lower", "upper")] for step in result.history]
    calls, pf, lower, upper = np.array([*steps, [result.calls, result.pf, *result.interval]]).T
    ax.plot(calls, pf, color=_BLUE, label="estimate")
    ax.fill_between(calls, lower, upper, color=_BLUE, alpha=0.2, linewidth=0, label="95 % interval")
    ax.plot(result.calls, result.pf, "o", color=_RED, label="result")
    ax.set(xlabel="simulator calls", ylabel="failure probability", title="Convergence")
    if result.pf > 0:
        # Early intervals can span many decades, and would flatten the rest.
        low = max(np.nanmin(lower) / 1.5, result.pf / 10)
        high = min(np.nanmax(upper) * 1.5, result.pf * 10, 1.5)
        ax.set(yscale="log", ylim=(low, high))
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.legend(frameon=False)


def _curve(ax: Axes, result: ResultFields, limit: float | None) -> None:
    assert result.times is not None and result.pf_curve is not None
    shown = np.unique(np.linspace(0, len(result.times) - 1, _MOST_POINTS).round().astype(int))
    ax.plot(result.times[shown], result.pf_curve[shown], color=_BLUE, label="estimate")
    ax.set(xlabel="time", ylabel="probability of having failed", title="Over the service life")
    if result.pf > 0:
        lower, upper = result.pf_curve_interval or (result.pf_curve, result.pf_curve)
        ax.fill_between(result.times[shown], lower[shown], upper[shown], **_BAND)
        _finish_log_axis(ax, result.pf_curve, upper, limit)


def _hazard(ax: Axes, result: ResultFields, limits: Limits) -> None:
    assert result.times is not None
    span, gap = np.ptp(result.times), np.diff(result.times).min()
    usual = 1.0 if 4 <= span <= 500 else float(f"{span / 20:.1g}")
    period = limits.period or (usual if result.continuous_time else max(usual, gap))
    ends, rates = lifetime.period_ends(result, period), lifetime.hazard(result, period)
    lower, upper = lifetime.hazard_interval(result, period)
    ax.stairs(rates, ends, baseline=None, color=_BLUE, linewidth=1.5, label="estimate")
    ax.stairs(upper, ends, baseline=lower, fill=True, **_BAND)
    ax.set(xlabel="time", ylabel=f"probability in a period of {period:g}", title="Hazard")
    _finish_log_axis(ax, rates, upper, limits.max_hazard)


def _finish_log_axis(ax: Axes, values: np.ndarray, upper: np.ndarray, limit: float | None) -> None:
    low, high = max(values.min() / 2, values.max() / 10**_DECADES), min(upper.max() * 2, 1.5)
    if limit is not None:
        ax.axhline(limit, color=_RED, linestyle="--", linewidth=1, label="target")
        low, high = min(low, limit / 3), max(high, limit * 3)
    ax.set(yscale="log", ylim=(low, high))
    ax.legend(frameon=False)


def _alpha(ax: Axes, alpha: Mapping[str, float]) -> None:
    names = sorted(alpha, key=lambda name: abs(alpha[name]))[-_MOST_BARS:]
    values = [alpha[name] for name in names]
    ax.barh(range(len(names)), values, color=[_BLUE if x > 0 else _RED for x in values])
    ax.set_yticks(range(len(names)), list(map(_label, names)), parse_math=False)
    ax.axvline(0, color="black", linewidth=0.8)
    # A browser would run plain spaces together.
    ax.set(xlabel="← load\u2003\u2003α\u2003\u2003resistance →", xticks=[-1, -0.5, 0, 0.5, 1])
    ax.set(xlim=(-1, 1), title="At the design point")


def _leave_one_out(ax: Axes, by_mode: LeaveOneOut) -> None:
    """Near the diagonal of a plot of predictions, errors are too small to see. So it is the error
    that is drawn, in standard deviations."""
    are_many = sum(len(runs["observed"]) for runs in by_mode.values()) > _MOST_POINTS
    for runs in by_mode.values():
        scaled = np.array(runs["observed"]) / np.abs(runs["observed"]).max(initial=1e-300)
        ax.plot(scaled, standardized_errors(runs), "o", color=_BLUE, ms=4, rasterized=are_many)
    ax.axhspan(-1.96, 1.96, color=_BLUE, alpha=0.12, linewidth=0, label="95 % should lie here")
    ax.axvline(0, color="black", linewidth=0.8)
    ax.set(xlabel="output of the run, scaled", ylabel="error / standard deviation")
    ax.set(title="Each run, predicted from the others")
    ax.margins(y=0.25)
    ax.legend(frameon=False, loc="upper right")


def _landscape(ax: Axes, result: ResultFields, name: str) -> None:
    assert result.design is not None and result.cost is not None
    values, cost = (
        np.array(result.landscape[name][key], dtype=float) for key in ("values", "cost")
    )
    allowed = np.array(result.landscape[name]["allowed"], dtype=bool)
    ax.plot(values, np.where(allowed, cost, np.nan), color=_BLUE)
    if not allowed.all():
        ax.plot(values, cost, ":", color=_BLUE, label="not allowed")
    ax.plot(result.design[name], result.cost, "o", color=_RED, label="best design")
    if 0 < 20 * np.nanmin(cost) < np.nanmax(cost):
        ax.set_yscale("log")
    ax.set_xlabel(_label(name), parse_math=False)
    ax.set(ylabel="total cost", title="Cost landscape")
    ax.legend(frameon=False)
