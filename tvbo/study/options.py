"""The options that `Study`, `failure_probability` and `optimize` share."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from os import PathLike
from typing import Any

from tvbo import methods
from tvbo.learning.task import Method
from tvbo.limits import check_limit
from tvbo.problem import checks

METHODS: dict[str, type[Method]] = {
    method.name: method for method in (getattr(methods, name) for name in methods.__all__)
}


@dataclass(frozen=True, kw_only=True)
class Options:
    method: Any = "auto"
    tolerance: float = 0.05
    max_calls: int | None = None
    batch: int = 1
    executor: Any = None
    store: str | PathLike[str] | None = None
    data: Any = None
    on_error: str = "skip"
    surrogate: Callable[..., Any] | None = None
    seed: int | None = None
    device: Any = None
    progress: bool | None = None

    @classmethod
    def read(cls, given: Mapping[str, Any]) -> "Options":
        known = [field.name for field in fields(cls)]
        for name in given:
            if name not in known:
                raise TypeError(f"Unknown option {name!r}. {checks.suggest(name, known)}")
        return cls(**given)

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
