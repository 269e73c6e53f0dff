"""Figures of designs."""

import math
from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

import tvbo
from experiments.figures.style import colour, methods_with
from experiments.runner import Kept, Record
from tvbo.comparison.plots import panels, with_legend
from tvbo.comparison.truth import goal_of

_LEAST_PF = 1e-9  # lower probabilities are drawn here, to keep the axis readable
_MARKERS = "os^vDP"
_REFERENCE = {"marker": "*", "color": "black", "markersize": 9, "linestyle": "", "zorder": 5}


def cost_landscapes(problems: Sequence[str], kept: Kept) -> Figure | None:
    """The cost along each variable as `"auto"` sees it, and the true cost of every design found."""
    shown = [
        (name, variable, records[0]["landscape"][variable])
        for name in problems
        if (records := methods_with("landscape", name, kept).get("auto"))
        for variable in records[0]["landscape"]
    ]
    if not shown:
        return None
    figure, axes = panels(len(shown), most=4, height=3.0)
    for ax, (name, variable, section) in zip(axes, shown, strict=True):
        known = tvbo.benchmarks.load(name).reference
        ax.plot(section["values"], section["cost"], color="0.4", label="surrogate of auto")
        methods = methods_with("true_cost", name, kept)
        for marker, (method, records) in zip(_MARKERS, methods.items(), strict=False):
            found = [(record["design"][variable], record["true_cost"]) for record in records]
            _mark(ax, found, marker, method)
        ax.plot(known.design[variable], known.cost, label="reference", **_REFERENCE)
        ax.set(title=name, xlabel=variable, ylabel="total cost", yscale="log")
        ax.locator_params(axis="x", nbins=5)
        ax.grid(alpha=0.25)
    return with_legend(figure)


def feasible_sets(problems: Sequence[str], kept: Kept) -> Figure | None:
    """Where each constraint meets its bound, over the cost's level sets, with the designs found."""
    shown = {name: kept[f"{name}/true-model"][0] for name in problems if kept[f"{name}/true-model"]}
    if not shown:
        return None
    figure, axes = panels(len(shown), height=4.3)
    for ax, (name, record) in zip(axes, shown.items(), strict=True):
        _feasible_set(ax, name, record)
        methods = methods_with("true_cost", name, kept)
        for marker, (method, records) in zip(_MARKERS, methods.items(), strict=False):
            _mark(ax, [list(record["design"].values()) for record in records], marker, method)
    return with_legend(figure)


def cycles(name: str, kept: Kept) -> Figure | None:
    """AK-ECO's stopping conditions and true probabilities by cycle: Cousin's Figures 4 and 5."""
    if not (records := kept[f"{name}/ak-eco"]):
        return None
    steps = [cycle for record in records for cycle in record["cycles"] if "true_pf" in cycle]
    benchmark, method = tvbo.benchmarks.load(name), tvbo.methods.AKECO()
    goal, done = goal_of(benchmark), [step["done"] for step in steps]
    figure, (cost, design, pf) = panels(3)
    line = {"color": colour("ak-eco"), "marker": "o"}
    changes = np.abs(np.diff([step["cost"] for step in steps])) / goal.cost_range
    moves = [math.dist(*(goal.unit(step["design"]) for step in pair)) for pair in pairwise(steps)]
    cost.plot(done[1:], changes, **line)
    design.plot(done[1:], moves, **line)
    for marker, constraint in zip(_MARKERS, benchmark.problem.constraints, strict=False):
        values = [step["true_pf"][constraint] for step in steps]
        pf.plot(done, np.clip(values, _LEAST_PF, 1), marker=marker, label=constraint)
    for ax, title, bound in (
        (cost, "change in cost, over its range", method.epsilon_cost),
        (design, "step of the design, in the unit cube", method.epsilon_design),
        (pf, "true probability", benchmark.max_pf),
    ):
        ax.axhline(bound, color="black", linestyle=":", label="threshold")
        ax.set(title=title, xlabel="cycles done", yscale="log", xticks=done)
        ax.grid(alpha=0.25)
    return with_legend(figure)


def _feasible_set(ax: Axes, name: str, record: Record) -> None:
    benchmark = tvbo.benchmarks.load(name)
    bounds, target = benchmark.problem.design, np.log(benchmark.max_pf)
    excess = {key: np.array(grid) - target for key, grid in record["log_pf_map"].items()}
    worst = np.max(list(excess.values()), axis=0)
    x, y = np.meshgrid(*(np.linspace(*pair, len(worst)) for pair in bounds.values()))

    ax.contourf(x, y, worst, [0, np.inf], colors="0.87")
    ax.fill([], [], color="0.87", label="infeasible")
    levels = ax.contour(x, y, benchmark.cost(x, y), colors="0.6", linewidths=0.6, linestyles="-")
    ax.clabel(levels, fontsize="x-small")
    ax.plot([], [], color="0.6", linewidth=0.6, label="cost")
    for constraint, grid in excess.items():
        line = {"wear": ":", "acceleration": "--", "velocity": "-."}.get(constraint, "-")
        ax.contour(x, y, grid, [0], colors="black", linewidths=1.2, linestyles=line)
        ax.plot([], [], line, color="black", linewidth=1.2, label=constraint)
    ax.plot(*benchmark.reference.design.values(), label="reference", clip_on=False, **_REFERENCE)
    xlabel, ylabel = bounds
    ax.set(title=name, xlabel=xlabel, ylabel=ylabel, xlim=bounds[xlabel], ylim=bounds[ylabel])


def _mark(ax: Axes, points: Sequence[Sequence[float]], marker: str, method: str) -> None:
    style = {"color": colour(method), "fillstyle": "none", "markersize": 8, "clip_on": False}
    ax.plot(*np.transpose(points), marker, label=method, zorder=4, **style)
