"""The two questions, answered in one call each."""

from collections.abc import Callable
from typing import Any

from tvbo.problem import Problem, SpectralProblem
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result
from tvbo.study.driver import DrivenStudy
from tvbo.study.options import Options


def failure_probability(
    problem: Problem | SpectralProblem, *, at: Design | None = None, **options: Any
) -> Result:
    """The probability of failure, over the whole life if the problem has one.

    Args:
        problem: What to assess.
        at: The design, as a dict, if the problem has design variables.

    Other Args:
        method (str | Method): `"auto"`, a published method by name, or one of `tvbo.methods`.
        tolerance (float): The relative half-width wanted of the 95 % interval; 0.05 by default.
        max_calls (int): The budget of simulator runs.
        batch (int): How many runs are in flight at once.
        executor (Executor): A `concurrent.futures.Executor` or a Dask `Client` to run them on.
        store (str): A file that keeps every run. The same call again resumes.
        data (dict): Earlier runs: a DataFrame, a dict of columns, or a result's `runs`.
        on_error (str): `"skip"`, `"failure"` or `"raise"`, for a run that raises or returns NaN.
        surrogate (Callable): A function `(X, Y)` that returns a fitted BoTorch model.
        seed (int): Makes the study repeatable.
        device (str): Where tensors live; by default CUDA, where there is one.
        progress (bool): By default shown on a terminal or in a notebook.
    """
    _check_runnable(problem, options)
    return DrivenStudy(problem, at=at, **options).run()


def optimize(
    problem: Problem | SpectralProblem,
    cost: Callable[..., float],
    *,
    failure_cost: Any = None,
    discount_rate: float = 0.0,
    period: float = 1.0,
    charge: str = "first-failure",
    max_pf: Any = None,
    start: Design | None = None,
    **options: Any,
) -> Result:
    """The design with the least total cost, among those that meet `max_pf`.

    Args:
        problem: A problem with `design=` bounds.
        cost: A cheap function of design variables by name: building, operation, inspection and
            maintenance, in present value.
        failure_cost: A number or such a function, charged once on system failure; or a dict of
            them by mode, each charged on that mode's own first passage.
        discount_rate: Per period. A failure in period n is discounted by (1 + rate)^−n.
        period: Its length, in the units of `time`.
        charge: `"first-failure"` charges in the period of the failure; `"cumulative"` in that
            one and in every later one.
        max_pf: A bound on the system's probability (on each constraint of a `SpectralProblem`),
            or a dict of bounds by mode.
        start: The design to start from; by default the middle of the bounds.
        **options: As for `failure_probability`.
    """
    _check_runnable(problem, options)
    if cost is None:
        raise TypeError("cost must be a function of the design variables, not None.")
    study = DrivenStudy(
        problem,
        cost=cost,
        failure_cost=failure_cost,
        discount_rate=discount_rate,
        period=period,
        charge=charge,
        max_pf=max_pf,
        start=start,
        **options,
    )
    return study.run()


def _check_runnable(problem: Any, options: dict[str, Any]) -> None:
    Options.read(options)  # or `Study` would take a stray cost= or at= as its own
    if getattr(problem, "model", True) is None:
        raise ValueError("The problem has no model to run. Give it one, or use tvbo.Study.")
