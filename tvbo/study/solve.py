"""The two questions, answered in one call each."""

from collections.abc import Callable, Sequence
from os import PathLike
from typing import Any

import torch

from tvbo.learning.task import Method
from tvbo.problem import Measured, Problem, SpectralProblem, Survived
from tvbo.problem.design import Constraints
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result
from tvbo.study.driver import DrivenStudy
from tvbo.study.options import OnError, Surrogate, suggesting_options


@suggesting_options
def failure_probability(
    problem: Problem | SpectralProblem,
    *,
    at: Design | None = None,
    given: Sequence[Survived | Measured] = (),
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
) -> Result:
    """The probability of failure, over the whole life if the problem has one.

    Args:
        problem: What to assess.
        at: The design, as a dict, if the problem has design variables.
        given: What is known of this structure. `pf` is then that of failing after the last
            `Survived`, given all of it.
        method: `"auto"`, a published method by name, or one of `tvbo.methods`.
        tolerance: The relative half-width wanted of the 95 % interval.
        max_calls: The budget of simulator runs.
        batch: How many runs are in flight at once.
        executor: A `concurrent.futures.Executor` or a Dask `Client` to run them on.
        store: A file that keeps every run. The same call again resumes.
        data: Earlier runs: a CSV file, a workbook, a DataFrame, or a dict of columns such as a
            result's `runs`.
        on_error: `"skip"`, `"failure"` or `"raise"`, for a run that raises or returns NaN.
        surrogate: A function `(X, Y)` that returns a fitted BoTorch model.
        seed: Makes the study repeatable.
        device: Where tensors live; by default a GPU, if there is one and it should pay.
        progress: By default shown on a terminal or in a notebook.
    """
    return _solve(**locals())


@suggesting_options
def optimize(
    problem: Problem | SpectralProblem,
    cost: Callable[..., float],
    *,
    failure_cost: Any = None,
    discount_rate: float = 0.0,
    period: float = 1.0,
    charge: str = "first-failure",
    max_pf: Any = None,
    max_hazard: float | None = None,
    constraints: Constraints | None = None,
    start: Design | None = None,
    given: Sequence[Survived | Measured] = (),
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
) -> Result:
    """The design with the least total cost, among those that meet `max_pf` and `constraints`.

    Args:
        problem: A problem with `design=` bounds.
        cost: A cheap function of design variables by name: building, operation, inspection and
            maintenance, in present value. It may also name outputs of the model, such as a mass,
            which are then no failure modes.
        failure_cost: A number or such a function, charged once on system failure; or a dict of
            them by mode, each charged on that mode's own first passage.
        discount_rate: Per period. A failure in period n is discounted by (1 + rate)^−n.
        period: Its length, in the units of `time`.
        charge: `"first-failure"` charges in the period of the failure; `"cumulative"` in that
            one and in every later one.
        max_pf: A bound on the system's probability (on each constraint of a `SpectralProblem`),
            or a dict of bounds by mode.
        max_hazard: A bound on the system's probability in every `period`, given survival to it.
        constraints: By name, cheap functions of design variables that must be at or above zero;
            or at zero, within an `Equality`. No run is made at a design that breaks one.
        start: The design to start from; by default the middle of the bounds. If it breaks a
            constraint, the nearest that does not.

    The other arguments are those of `failure_probability`.
    """
    if cost is None:
        raise TypeError("cost must be a function of the design variables, not None.")
    return _solve(**locals())


def _solve(problem: Any, **arguments: Any) -> Result:
    if getattr(problem, "model", True) is None:
        raise ValueError("The problem has no model to run. Give it one, or use tvbo.Study.")
    return DrivenStudy(problem, **arguments).run()
