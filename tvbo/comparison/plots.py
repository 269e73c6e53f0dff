"""The plot of error against calls."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from tvbo.comparison.records import Record

# Okabe and Ito's palette, which colour-blind readers can tell apart.
BLUE, RED, GREEN, ORANGE = "#0072B2", "#D55E00", "#009E73", "#E69F00"
PINK, SKY = "#CC79A7", "#56B4E9"
PALETTE = [BLUE, RED, GREEN, ORANGE, PINK, SKY, "black", "#999999", "#882255", "#999933"]
ERRORS = (0.03, 300.0)  # the range that is drawn, in per cent


def error_against_calls(
    problems: Mapping[str, Mapping[str, list[Record]]],
    colour: Callable[[str], str],
    new: Callable[..., Figure] = Figure,
) -> Figure:
    """A panel for each problem, from its records by method."""
    figure, axes = panels(len(problems), new=new)
    for ax, (name, methods) in zip(axes, problems.items(), strict=True):
        is_design = any(record.get("design") for runs in methods.values() for record in runs)
        for method, records in methods.items():
            # Matplotlib leaves a label that starts with an underscore out of the legend.
            style = {"color": colour(method), "label": " " * method.startswith("_") + method}
            if not is_design and all(record.get("history") for record in records):
                _learning_curve(ax, records, style)
            else:
                _final_errors(ax, records, "cost_error" if is_design else "error", style)
        ax.set_title(name, parse_math=False)
        ax.set(xlabel="simulator calls", yscale="log")
        ax.set_ylabel(f"error of {'the true cost' if is_design else 'pf'}, %")
        if ax.dataLim.x1 > 30 * ax.dataLim.x0 > 0:  # one method's calls would hide the others'
            ax.set_xscale("log")
        else:
            ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
        ax.yaxis.set_major_formatter("{x:g}")
        low, high = ax.get_ylim()
        stretch = max(1.0, 20 * low / high) ** 0.5  # tall enough to hold a labelled tick
        ax.set_ylim(low / stretch, high * stretch)
        ax.yaxis.set_minor_formatter("")
        ax.grid(alpha=0.25)
    figure.suptitle("Median and quartiles over seeds, up to the median stop", fontsize="medium")
    return with_legend(figure)


def _learning_curve(ax: Axes, records: list[Record], style: dict[str, Any]) -> None:
    end = int(np.median([record["calls"] for record in records]))
    calls = np.arange(min(end, max(record["history"][0][0] for record in records)), end + 1)
    errors = np.array([_error_after(calls, record) for record in records])
    # The curve ends at the final errors, as the table has them.
    errors[:, -1] = np.clip([100 * abs(record["error"]) for record in records], *ERRORS)
    low, middle, high = np.percentile(errors, [25, 50, 75], axis=0)
    ax.fill_between(calls, low, high, color=style["color"], alpha=0.15, linewidth=0)
    ax.plot(calls, middle, "-o", markevery=[-1], **style)


def _error_after(calls: np.ndarray, record: Record) -> np.ndarray:
    """A study that has stopped keeps its last error."""
    steps, pf = np.array([*record["history"], (record["calls"], record["pf"])]).T
    latest, truth = (np.searchsorted(steps, calls, side="right") - 1).clip(0), record["true_pf"]
    return np.clip(100 * np.abs(np.nan_to_num(pf[latest]) - truth) / (truth or 1.0), *ERRORS)


def _final_errors(ax: Axes, records: list[Record], key: str, style: dict[str, Any]) -> None:
    """A baseline has no history, and a design is judged only at its end."""
    ends = [(r["calls"], np.clip(100 * abs(r[key]), *ERRORS)) for r in records if key in r]
    if ends:
        low, middle, high = np.percentile(ends, [25, 50, 75], axis=0)
        x_bar, y_bar = np.array([middle - low, high - middle]).T[..., None]
        ax.errorbar(middle[0], middle[1], y_bar, x_bar, fmt="none", color=style["color"], alpha=0.5)
        ax.plot(*middle, "o", **style)


def panels(
    count: int, most: int = 3, height: float = 3.5, new: Callable[..., Figure] = Figure
) -> tuple[Figure, list[Axes]]:
    """So many panels, at `most` in a row."""
    across = min(count, most)
    down = -(-count // across)
    figure = new(figsize=(max(4.3 * across, 5.5), height * down + 0.4), layout="constrained")
    axes = [figure.add_subplot(down, across, index + 1) for index in range(count)]
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
    return figure, axes


def with_legend(figure: Figure) -> Figure:
    """One legend under all the panels."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    across = int(figure.get_figwidth() / 1.7)
    legend = figure.legend(
        entries.values(), entries, loc="outside lower center", ncols=across, frameon=False
    )
    for text in legend.get_texts():
        text.set_parse_math(False)
    return figure
