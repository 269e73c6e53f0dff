"""Figures of estimated probabilities."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
import torch
from matplotlib.figure import Figure

import tvbo
from experiments.figures.style import colour, methods_with
from experiments.runner import Kept
from tvbo.comparison import plots
from tvbo.comparison.plots import BLUE, RED, panels, with_legend


def error_against_calls(problems: Sequence[str], kept: Kept) -> Figure | None:
    """Each method's median error as it learns, with the band between the quartiles of its seeds."""
    shown = {name: found for name in problems if (found := methods_with("history", name, kept))}
    return plots.error_against_calls(shown, colour) if shown else None


def failure_surface(name: str, methods: Sequence[str], kept: Kept) -> Figure | None:
    """The runs of the first seed on a problem of two arguments, and the surface they teach."""
    found = methods_with("runs", name, kept)
    shown = {method: found[method][0]["runs"] for method in methods if method in found}
    if not shown:
        return None
    problem = tvbo.benchmarks.load(name).problem
    points = {m: np.transpose([runs[x] for x in problem.arguments]) for m, runs in shown.items()}
    everywhere = np.concatenate(list(points.values()))
    pad = 0.04 * np.ptp(everywhere, axis=0)
    x, y = np.meshgrid(*np.linspace(everywhere.min(0) - pad, everywhere.max(0) + pad, 250).T)
    true = problem.model(**dict(zip(problem.arguments, (x, y), strict=True)))

    figure, axes = panels(len(shown), height=4.1)
    for ax, (method, X) in zip(axes, points.items(), strict=True):
        margins = np.array(shown[method]["margin"])
        model = tvbo.Kriging(torch.tensor(X), torch.tensor(margins)).fit()
        learned = model.predict_mean(torch.tensor(np.c_[x.ravel(), y.ravel()])).view(x.shape)
        ax.contourf(x, y, true <= 0, [0.5, 1.5], colors="0.87")
        ax.contour(x, y, learned, [0], colors="black", linewidths=1)
        ax.fill([], [], color="0.87", label="true failure")
        ax.plot([], [], color="black", linewidth=1, label="Kriging of the runs")
        ax.plot(*X[margins > 0].T, "o", color=BLUE, markersize=4, label="safe run")
        ax.plot(*X[margins <= 0].T, "X", color=RED, markersize=5, label="run that fails")
        ax.set(xlabel=problem.arguments[0], ylabel=problem.arguments[1])
        ax.set_title(f"{method}: {len(X)} calls")
    return with_legend(figure)


def probability_curves(problems: Sequence[str], kept: Kept) -> Figure | None:
    """The cumulative probability by `"auto"`, with the range of its seeds, on the true one."""
    shown = {name: found for name in problems if (found := methods_with("pf_curve", name, kept))}
    if not shown:
        return None
    figure, axes = panels(len(shown), height=3.0)
    for ax, (name, methods) in zip(axes, shown.items(), strict=True):
        for method, records in methods.items():
            times, curves = records[0]["times"], [record["pf_curve"] for record in records]
            low, middle, high = np.percentile(curves, [0, 50, 100], axis=0)
            line = "--" if method == "true-model" else "-"
            ax.fill_between(times, low, high, color=colour(method), alpha=0.2, linewidth=0)
            ax.plot(times, middle, line, color=colour(method), label=method)
        ax.set(title=name, xlabel="years", ylabel="probability of having failed")
        ax.ticklabel_format(axis="y", scilimits=(-2, 2))
        ax.grid(alpha=0.25)
    return with_legend(figure)


def errors_by_kind(kept: Kept) -> Figure | None:
    """Every run of the suite: its error and its calls, by the kind of problem."""
    kinds = defaultdict(list)
    for label, records in kept.items():
        for record in records:
            kinds[label.split("/")[0]].append(record)
    if not kinds:
        return None
    figure, (left, right) = panels(2, height=1.5 + 0.27 * len(kinds))
    rng = np.random.default_rng(0)
    for level, records in enumerate(kinds.values()):
        for converged, marker, shade in ((True, "o", BLUE), (False, "X", RED)):
            runs = [record for record in records if record["converged"] == converged]
            heights = level + rng.uniform(-0.25, 0.25, len(runs))
            errors = np.clip([100 * abs(record["error"]) for record in runs], *plots.ERRORS)
            label = "converged" if converged else "not converged"
            style = {"color": shade, "markersize": 4, "alpha": 0.7, "label": label}
            left.plot(errors, heights, marker, **style)
            right.plot([record["calls"] for record in runs], heights, marker, **style)
    left.axvline(10, color="black", linewidth=0.8, linestyle="--", label="10 %")
    for ax, what in ((left, "error of pf, %"), (right, "simulator calls")):
        ax.set(xlabel=what, xscale="log", ylim=(len(kinds) - 0.5, -0.5))
        ax.set_yticks(range(len(kinds)), kinds if ax is left else [""] * len(kinds))
        ax.xaxis.set_major_formatter("{x:g}")
        ax.xaxis.set_minor_formatter("")
        ax.grid(alpha=0.25)
    return with_legend(figure)
