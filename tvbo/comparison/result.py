"""What a comparison found."""

from dataclasses import dataclass
from itertools import cycle
from os import PathLike
from typing import TYPE_CHECKING

from tvbo.comparison import columns
from tvbo.comparison.records import Record, succeeded
from tvbo.comparison.tables import errors, line_of, markdown

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A problem's records fill the columns of a probability or those of a design, never both.
_COLUMNS = {
    "calls": columns.mean("calls"),
    "median error": columns.median("error", columns.percent),
    "worst error": columns.worst("error", columns.percent),
    "median cost error": columns.median("cost_error", columns.percent),
    "worst cost error": columns.worst("cost_error", columns.percent),
    "true pf / max_pf": columns.span("pf_over_target"),
    "coverage": columns.count("holds"),
    "converged": columns.count("converged"),
    "seconds": columns.mean("seconds"),
}


@dataclass(frozen=True, repr=False)
class Comparison:
    """The answer of `compare`. It prints as its table.

    Attributes:
        records: A dict for each replication, with its `problem`, `method` and `seed`, and what was
            measured. `pandas.DataFrame(records)` takes them.
    """

    records: list[Record]

    def table(self) -> str:
        """Calls, error, coverage and time in Markdown, and then any replications that raised."""
        kept = self._by_row()
        lines = [
            {"problem": problem, "method": method} | line_of(records, _COLUMNS)
            for (problem, method), records in kept.items()
        ]
        raised = errors({"/".join(labels): records for labels, records in kept.items()})
        return f"{markdown(lines, aligned=True)}\n\n{raised}".strip()

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw each method's error against its calls, in a panel for each problem.

        The figure is saved if a `path` is given. Otherwise `matplotlib.pyplot.show()` shows it.
        """
        from tvbo.comparison import plots  # matplotlib is slow to import

        problems: dict[str, dict[str, list[Record]]] = {}
        for (problem, method), records in self._by_row().items():
            if good := succeeded(records):
                problems.setdefault(problem, {})[method] = good
        if not problems:
            raise ValueError("Every replication raised, so there is nothing to plot.")
        methods = dict.fromkeys(record["method"] for record in self.records)
        colour = dict(zip(methods, cycle(plots.PALETTE))).__getitem__
        if path is None:
            from matplotlib import pyplot  # only a figure to be shown needs a backend

            return plots.error_against_calls(problems, colour, pyplot.figure)
        figure = plots.error_against_calls(problems, colour)
        figure.savefig(path, dpi=160)
        return figure

    def __repr__(self) -> str:
        return self.table()

    def _by_row(self) -> dict[tuple[str, str], list[Record]]:
        rows: dict[tuple[str, str], list[Record]] = {}
        for record in self.records:
            rows.setdefault((record["problem"], record["method"]), []).append(record)
        return rows
