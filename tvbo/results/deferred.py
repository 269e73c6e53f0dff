"""Parts of a result that are computed only if they are wanted."""

import pickle
from collections.abc import Callable
from functools import cache, partial
from typing import Any


class Deferred:
    """A value that is computed when it is first wanted. Its function may hold a whole study, so
    it is the value that is pickled; or None, if even that cannot be."""

    def __init__(self, compute: Callable[[], Any]) -> None:
        self._compute = cache(compute)

    def __call__(self) -> Any:
        return self._compute()

    def __reduce__(self) -> tuple[Any, ...]:
        try:
            return Deferred, (partial(pickle.loads, pickle.dumps(self())),)
        except (ValueError, TypeError, AttributeError, pickle.PicklingError):
            return type(None), ()


class Transient:
    """A function that holds a whole study, and so becomes None when it is pickled."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()
