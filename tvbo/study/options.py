"""The options that `Study`, `failure_probability` and `optimize` share."""

import inspect
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import wraps
from os import PathLike
from typing import Any, Literal, ParamSpec, TypeVar

from botorch.models.model import Model
from torch import Tensor

from tvbo import methods
from tvbo.learning.task import Method
from tvbo.limits import check_limit
from tvbo.problem import Problem, SpectralProblem, checks

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (getattr(methods, name) for name in methods.__all__)
}
OnError = Literal["skip", "failure", "raise"]
Surrogate = Callable[[Tensor, Tensor], Model]
_P = ParamSpec("_P")
_R = TypeVar("_R")


def check_problem(problem: object) -> None:
    if not isinstance(problem, Problem | SpectralProblem):
        raise TypeError(f"Pass a tvbo.Problem or a tvbo.SpectralProblem, not {problem!r}.")


def suggesting_options(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """A misspelt keyword gets a suggestion, which Python gives only from version 3.13."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        for name in kwargs.keys() - known:
            raise TypeError(f"Unknown option {name!r}. {checks.suggest(name, known)}")
        return function(*args, **kwargs)

    return checked


@dataclass(frozen=True)
class Options:
    """`failure_probability` describes them, and has their defaults."""

    method: Any
    tolerance: float
    max_calls: int | None
    batch: int
    executor: Any
    store: str | PathLike[str] | None
    data: Any
    on_error: OnError
    surrogate: Surrogate | None
    seed: int | None
    device: Any
    progress: bool | None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "Options":
        return cls(*(arguments[field.name] for field in fields(cls)))

    def __post_init__(self) -> None:
        if not isinstance(self.method, Method):
            method = METHODS[checks.one_of(self.method, METHODS, "method")]()
            object.__setattr__(self, "method", method)
        if checks.positive(self.tolerance, "tolerance") >= 1:
            raise ValueError(f"tolerance is a share, such as 0.05, not {self.tolerance}.")
        if self.max_calls is not None:
            check_limit("runs", checks.whole(self.max_calls, "max_calls", 0), "Lower max_calls.")
        checks.whole(self.batch, "batch")
        checks.one_of(self.on_error, ("skip", "failure", "raise"), "on_error")
        if self.seed is not None:
            checks.whole(self.seed, "seed", 0)
        if not (self.surrogate is None or callable(self.surrogate)):
            raise TypeError("surrogate must be a function (X, Y) that returns a fitted model.")
        if not (self.executor is None or hasattr(self.executor, "submit")):
            raise TypeError("executor must be a concurrent.futures.Executor or a Dask Client.")
        if not isinstance(self.store, str | PathLike | None):
            raise TypeError(f"store must be the path of a file, not {self.store!r}.")
