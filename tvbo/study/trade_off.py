"""The least cost at each of several targets of reliability, all from one growing set of runs."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from scipy import special

from tvbo.learning.goal import Goal
from tvbo.learning.task import Method
from tvbo.problem import Problem, SpectralProblem
from tvbo.problem.design import Constraints
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result
from tvbo.results.summary import printable
from tvbo.study.options import OnError, Surrogate, check_problem, suggesting_options
from tvbo.study.solve import optimize

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class TradeOff:
    """What reliability costs. Printed, it is a table.

    Attributes:
        max_pf: The targets, loosest first. Of a dict of bounds by mode, the largest.
        results: The result of `optimize` for each.
        calls: The simulator runs that all of them took together.
    """

    max_pf: Sequence[float]
    results: Sequence[Result]
    calls: int

    @property
    def table(self) -> dict[str, np.ndarray]:
        """Columns with a row for each target, as `pandas.DataFrame` takes them."""
        columns: dict[str, Any] = {
            "max_pf": self.max_pf,
            "target beta": -special.ndtri(self.max_pf),
            "total cost": [np.nan if r.cost is None else r.cost for r in self.results],
        }
        for name in dict.fromkeys(name for r in self.results for name in r.design or ()):
            heading = f"design {name}" if name in (*columns, "pf", "converged") else name
            columns[heading] = [(r.design or {}).get(name, np.nan) for r in self.results]
        columns["pf"] = [r.pf for r in self.results]
        columns["converged"] = [r.converged for r in self.results]
        return {heading: np.array(column) for heading, column in columns.items()}

    def plot(self, path: str | PathLike[str] | None = None) -> "Figure":
        """Draw the least cost against the target. The figure is saved if a `path` is given."""
        from matplotlib import pyplot  # it is slow to import
        from matplotlib.figure import Figure

        figure = (Figure if path else pyplot.figure)(figsize=(5.5, 3.8), layout="constrained")
        table, ax = self.table, figure.add_subplot()
        target, cost, good = table["max_pf"], table["total cost"], table["converged"]
        ax.plot(target[good], cost[good], "o-", label="least cost")
        if not good.all():
            ax.plot(target[~good], cost[~good], "x", label="not converged")
            ax.legend(frameon=False)
        ax.set(xscale="log", xlabel="max_pf", ylabel="total cost")
        ax.invert_xaxis()
        betas = [f"{beta:.2f}" for beta in table["target beta"]]
        top = ax.secondary_xaxis("top", xlabel="target reliability index")
        top.set_ticks(target, betas)
        top.minorticks_off()
        ax.grid(alpha=0.25)
        if path:
            figure.savefig(path, dpi=130)
        return figure

    def __repr__(self) -> str:
        columns = [
            [printable(heading), *(str(x) if x.dtype == bool else f"{x:.5g}" for x in values)]
            for heading, values in self.table.items()
        ]
        padded = ([cell.rjust(max(map(len, column))) for cell in column] for column in columns)
        lines = ["  ".join(row) for row in zip(*padded, strict=True)]
        pairs = zip(self.max_pf, self.results, strict=True)
        lines += [f"At {p:g}: {printable(r.reason)}" for p, r in pairs if not r.converged]
        return "\n".join([*lines, f"Simulator calls: {self.calls}"])


@suggesting_options
def trade_off(
    problem: Problem | SpectralProblem,
    cost: Callable[..., float],
    *,
    max_pf: Iterable[float | Mapping[str, float]],
    failure_cost: Any = None,
    discount_rate: float = 0.0,
    period: float = 1.0,
    charge: str = "first-failure",
    constraints: Constraints | None = None,
    start: Design | None = None,
    method: str | Method = "auto",
    tolerance: float = 0.05,
    max_calls: int | None = None,
    batch: int = 1,
    executor: Any = None,
    store: str | PathLike[str] | None = None,
    data: Any = None,
    on_error: OnError = "skip",
    surrogate: Surrogate | None = None,
    seed: int | None = None,
    device: str | torch.device | None = None,
    progress: bool | None = None,
) -> TradeOff:
    """The cheapest design for each of several bounds on the probability of failure.

    Each is found from all the runs before it, and as few more as it needs.

    Args:
        problem: A problem with `design=`.
        cost: As for `optimize`.
        max_pf: The targets. Each is what `optimize` takes: a number, or a dict by mode.
        max_calls: The budget of all targets together.

    The other arguments are those of `optimize`.
    """
    arguments = dict(locals())
    if not isinstance(max_pf, Iterable) or isinstance(max_pf, str | Mapping):
        raise TypeError(f"max_pf must be a list of targets, as in [1e-3, 1e-4], not {max_pf!r}.")
    if not (targets := list(max_pf)) or any(t is None or t == {} for t in targets):
        raise ValueError("max_pf must hold at least one target, and no empty one.")
    check_problem(problem)
    # Making each goal checks its target, before any run is spent on another.
    goals = [Goal(problem, cost, failure_cost, discount_rate, period, charge, t) for t in targets]
    bounds = [max(goal.max_pf.values()) for goal in goals]
    order = sorted(range(len(targets)), key=bounds.__getitem__)
    results, calls = [], 0
    # The strictest comes first: its probes reach furthest, so they serve all the others.
    for row in order:
        arguments["max_pf"] = targets[row]
        results.append(result := optimize(**arguments))
        arguments["start"] = result.design or start
        # A store holds the earlier runs already, and counts them against the budget.
        calls = result.calls + (calls if store is None else 0)
        if store is None:
            arguments["data"] = result.runs if len(result.runs["error"]) else None
            arguments["max_calls"] = max_calls and max_calls - calls
    return TradeOff([bounds[row] for row in reversed(order)], results[::-1], calls)
