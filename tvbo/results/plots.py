"""The figure of a result."""

from os import PathLike

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tvbo.results.fields import ResultFields

_BLUE, _RED = "#1f5fa8", "#c23b22"


def plot_result(result: ResultFields, path: str | PathLike[str] | None) -> Figure:
    panels = 1 + (result.pf_curve is not None) + len(result.landscape)
    columns = panels if panels <= 3 else 2 + (panels > 4)
    rows = -(-panels // columns)
    size = (4.6 * columns, 3.4 * rows)
    if path is None:
        from matplotlib import pyplot  # only a figure to be shown needs a backend

        figure = pyplot.figure(figsize=size, layout="constrained")
    else:
        figure = Figure(figsize=size, layout="constrained")
    axes = (figure.add_subplot(rows, columns, i + 1) for i in range(panels))
    _convergence(next(axes), result)
    if result.pf_curve is not None:
        _curve(next(axes), result)
    for name in result.landscape:
        _landscape(next(axes), result, name)
    for ax in figure.axes:
        ax.grid(alpha=0.25)
        ax.spines[["top", "right"]].set_visible(False)
    if path is not None:
        figure.savefig(path, dpi=130)
    return figure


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
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True))
    ax.legend(frameon=False)


def _curve(ax: Axes, result: ResultFields) -> None:
    assert result.times is not None and result.pf_curve is not None
    ax.plot(result.times, result.pf_curve, color=_BLUE)
    if result.pf > 0:
        low, high = (result.pf_curve * (end / result.pf) for end in result.interval)
        ax.fill_between(result.times, low, high, color=_BLUE, alpha=0.2, linewidth=0)
    ax.set(xlabel="time", ylabel="probability of having failed", title="Over the service life")
    ax.ticklabel_format(axis="y", scilimits=(-2, 2))


def _landscape(ax: Axes, result: ResultFields, name: str) -> None:
    assert result.design is not None and result.cost is not None
    values, cost = (
        np.array(result.landscape[name][key], dtype=float) for key in ("values", "cost")
    )
    allowed = np.array(result.landscape[name]["allowed"], dtype=bool)
    ax.plot(values, np.where(allowed, cost, np.nan), color=_BLUE)
    if not allowed.all():
        ax.plot(values, cost, ":", color=_BLUE, label="over max_pf")
    ax.plot(result.design[name], result.cost, "o", color=_RED, label="best design")
    if 0 < 20 * np.nanmin(cost) < np.nanmax(cost):
        ax.set_yscale("log")
    ax.set_xlabel(name, parse_math=False)
    ax.set(ylabel="total cost", title="Cost landscape")
    ax.legend(frameon=False)
