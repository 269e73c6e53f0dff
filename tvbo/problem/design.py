"""The designs that are allowed: bounds, catalogues of values, and equalities."""

from bisect import bisect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from itertools import islice, product
from numbers import Integral

import numpy as np

from tvbo.limits import check_limit
from tvbo.problem import checks

_READ_AT_MOST = 1_000_000  # entries, so that an endless iterable is refused too
_MOST_CORNERS = 16  # of the design box; every input is tried at each


class Catalogue:
    """A design variable that takes only these values, such as counts or stock sizes.

    The model, the cost, the constraints and the inputs' functions are called with no others. If all
    are integers, they arrive as integers.

    Args:
        values: At least two different numbers, in any order.

    Example:
        >>> Catalogue([16, 12, 20]).nearest(17.5)
        16
    """

    def __init__(self, values: Iterable[float]) -> None:
        if not isinstance(values, Iterable) or isinstance(values, str | Mapping):
            raise TypeError(f"A Catalogue takes a list of numbers, not {values!r:.80}.")
        given = list(islice(values, _READ_AT_MOST))
        check_limit("entries of a catalogue", len(given), "Give bounds (lower, upper) instead.")
        numbers = {checks.finite(value, "Each entry of a Catalogue") for value in given}
        if len(numbers) < 2:
            raise ValueError("A Catalogue needs two different values. A fixed value is an input.")
        self.is_whole = all(isinstance(value, Integral) for value in given)
        self.values: tuple[float, ...] = tuple(
            sorted(map(int, numbers) if self.is_whole else numbers)
        )

    def position(self, value: float) -> int:
        """That of the nearest entry."""
        after = min(max(bisect(self.values, value), 1), len(self.values) - 1)
        return after - (value - self.values[after - 1] <= self.values[after] - value)

    def nearest(self, value: float) -> float:
        """The entry nearest to a value."""
        return self.values[self.position(value)]

    def __repr__(self) -> str:
        return f"Catalogue({list(self.values)})"


@dataclass(frozen=True)
class Equality:
    """A constraint that is met where its function of design variables is zero."""

    function: Callable[..., float]

    def __post_init__(self) -> None:
        checks.parameters(self.function, "The argument of Equality")


DesignVariables = Mapping[str, tuple[float, float] | Catalogue]
Constraints = Mapping[str, Callable[..., float] | Equality]


def checked_bounds(design: DesignVariables) -> dict[str, tuple[float, float]]:
    return {
        name: checks.bounds(
            (x.values[0], x.values[-1]) if isinstance(x, Catalogue) else x,
            f"design variable {name!r}",
        )
        for name, x in design.items()
    }


def box_corners(bounds: Mapping[str, tuple[float, float]]) -> list[dict[str, float]]:
    """All the corners, or if there are many, some that lie opposite each other in pairs."""
    if 2 ** len(bounds) <= _MOST_CORNERS:
        rows = list(product((0, 1), repeat=len(bounds))) if bounds else []
    else:
        sides = np.random.default_rng(0).integers(2, size=(_MOST_CORNERS // 2, len(bounds)))
        rows = [*sides, *(1 - sides)]
    return [{n: bounds[n][side] for n, side in zip(bounds, row, strict=True)} for row in rows]
