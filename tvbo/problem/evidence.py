"""What is known of one particular structure: that it has stood, and what was measured on it."""

from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from tvbo.problem import checks
from tvbo.problem.base import BaseProblem
from tvbo.problem.problem import Problem

_TRIED_ROWS = 8  # at which a function on whole columns must agree with single calls


@dataclass(frozen=True)
class Survived:
    """The structure did not fail up to the time `until`, that instant included."""

    until: float

    def __post_init__(self) -> None:
        checks.finite(self.until, "Survived's until")


@dataclass(frozen=True)
class Measured:
    """The outcome of an inspection.

    Args:
        quantity: An input's name, or a cheap function of inputs, design variables and `t` by name.
        value: What was measured.
        std: The standard deviation of the measurement's normal error.
        t: When it was measured. A quantity that does not change needs none.
        likelihood: In place of `std`: the chance, or the density, of this outcome, as a function
            of the quantity's true value. With a second argument, it gets `value` as well.
    """

    quantity: str | Callable[..., Any]
    value: float | None = None
    _: KW_ONLY
    std: float | None = None
    t: float | None = None
    likelihood: Callable[..., Any] | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.quantity, str):
            checks.parameters(self.quantity, "Measured's quantity, if it is no input's name,")
        if self.t is not None:
            checks.finite(self.t, "Measured's t")
        if (self.std is None) == (self.likelihood is None):
            raise ValueError("Give Measured either std= for a normal error, or likelihood=.")
        if self.likelihood is None:
            checks.positive(self.std, "Measured's std")
        if self.likelihood is None or self._passes_value:
            checks.finite(self.value, "Measured's value")

    def names(self, problem: BaseProblem) -> list[str]:
        """The inputs, design variables and `t` that the quantity depends on."""
        if isinstance(self.quantity, str):
            return [checks.one_of(self.quantity, problem.inputs, "input in Measured,")]
        timed = getattr(problem, "time", None) is not None
        offered = [*problem.inputs, *problem.design, *["t"] * timed]
        return checks.names_taken(self.quantity, offered, "Measured's quantity")

    def residuals(self, arguments: Mapping[str, np.ndarray]) -> np.ndarray:
        """For a normal error: the quantity less the measured value, in standard deviations."""
        true = self._true(arguments)
        if true.ndim != 1 or true.dtype.kind not in "fiub" or np.isnan(true).any():
            raise ValueError(
                "Measured's quantity must be one number, and never NaN. For a field pass a "
                "function that picks a point, and for labels a likelihood=."
            )
        return (true - self.value) / self.std

    def log_likelihood(self, arguments: Mapping[str, np.ndarray]) -> np.ndarray:
        """For a normal error it is zero at the measured value."""
        if self.likelihood is None:
            return -0.5 * self.residuals(arguments) ** 2
        true = self._true(arguments)
        extra = [np.full(len(true), self.value)] * self._passes_value
        chances = _by_row(self.likelihood, (true, *extra), {}).astype(float)
        if chances.ndim != 1 or not (np.isfinite(chances) & (chances >= 0)).all():
            raise ValueError("Measured's likelihood must return a finite number, zero or more.")
        with np.errstate(divide="ignore"):
            return np.log(chances)

    def _true(self, arguments: Mapping[str, np.ndarray]) -> np.ndarray:
        if isinstance(self.quantity, str):
            return arguments[self.quantity]
        return _by_row(self.quantity, (), arguments)

    @property
    def _passes_value(self) -> bool:
        assert self.likelihood is not None
        return len(checks.required_names(self.likelihood, "Measured's likelihood")) > 1


Given = tuple[Survived | Measured, ...]


def checked_given(given: Any, problem: BaseProblem) -> Given:
    given = [given] if isinstance(given, Survived | Measured) else () if given is None else given
    facts = tuple(given) if isinstance(given, Iterable) else (given,)
    for fact in facts:
        if not isinstance(fact, Survived | Measured):
            raise TypeError(
                f"given= takes a list of tvbo.Survived and tvbo.Measured, not {fact!r}."
            )
        if not isinstance(problem, Problem):
            raise ValueError("given= is for a Problem. A SpectralProblem does not take it.")
        when = fact.until if isinstance(fact, Survived) else fact.t
        if when is None:
            assert isinstance(fact, Measured)
            if changing := list(filter(problem.joint_inputs.changes, fact.names(problem))):
                raise ValueError(f"{changing[0]!r} changes over time, so Measured needs t=.")
        elif problem.time is None:
            raise ValueError(f"{fact!r} names a time, but the problem has no time=.")
        elif not problem.time[0] <= when <= problem.time[-1]:
            life = f"{problem.time[0]:g} to {problem.time[-1]:g}"
            raise ValueError(f"{fact!r} lies outside the problem's time, which is {life}.")
        elif isinstance(fact, Survived) and when == problem.time[-1]:
            raise ValueError(f"{fact!r} leaves no time in which to fail. Lengthen time=.")
        elif isinstance(fact, Measured) and not _is_instant(when, problem.time):
            raise ValueError(f"{fact!r} is at none of the problem's instants. Add it to time=.")
    return facts


def _is_instant(when: float, time: Any) -> bool:
    return isinstance(time, tuple) or bool(np.abs(time - when).min() <= 1e-9 * np.ptp(time))


def _by_row(
    function: Callable[..., Any], columns: tuple[np.ndarray, ...], named: Mapping[str, np.ndarray]
) -> np.ndarray:
    """Call a function on whole columns if it can take them, and else on one row at a time."""
    every = [*columns, *named.values()]
    if not every:
        raise ValueError("Measured's quantity must depend on an input.")

    def at(rows: Iterable[int]) -> np.ndarray:
        return np.array(
            [
                function(*(x[row] for x in columns), **{name: x[row] for name, x in named.items()})
                for row in rows
            ]
        )

    count = len(every[0])
    if all(column.ndim == 1 for column in every):
        # A function such as r - np.max([a, b]) takes columns, but then means something else.
        tried = list(range(0, count, count // _TRIED_ROWS + 1))
        # An error that is the function's own comes again below.
        with suppress(Exception), np.errstate(over="ignore", under="ignore"):
            copies = {name: x.copy() for name, x in named.items()}  # it may change them in place
            found = np.asarray(function(*(x.copy() for x in columns), **copies))
            if found.shape == (count,) and np.allclose(found[tried], at(tried), 1e-9, 0):
                return found
    return at(range(count))
