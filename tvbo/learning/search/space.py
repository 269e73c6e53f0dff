"""The allowed designs, and their coordinates.

unit    a design as a point of the unit cube. A catalogue's entries are equally spaced in it
piece   a range of one coordinate over which a descent may move: the whole range of a plain
        variable, one entry of a catalogue, or the stretch between two steps of the cost
rule    one of the user's `constraints`, divided by its range over the design box
"""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from tvbo.problem import checks
from tvbo.problem.design import Catalogue, Constraints, Equality
from tvbo.problem.inputs.joint import Design

Steps = Mapping[str, float]  # by variable: how far it is moved for a finite difference
Pieces = tuple[int, ...]  # for each variable, which of its pieces a design lies in

STEP = 1e-5  # of a range: small against any curvature, and large against a surrogate's rounding
_SAMPLES = 32  # designs over which a function's range is taken
_EQUAL = 1e-8  # an equality counts as met within this share of its range
_ACTIVE = 1e-4  # a rule or a bound holds a design that is within this share of its range


class DesignSpace:
    """Attributes: `pieces`, for each variable the ends of its pieces, as `pieces × 2`."""

    def __init__(
        self,
        bounds: Mapping[str, tuple[float, float]],
        catalogues: Mapping[str, Catalogue],
        constraints: Constraints | None,
    ) -> None:
        if not isinstance(constraints, Mapping | None) or not all(
            isinstance(name, str) for name in constraints or ()
        ):
            raise TypeError(
                'constraints must be a dict by name, as in {"fit": lambda b, h: h - b}.'
            )
        self.bounds, self.catalogues, constraints = bounds, catalogues, constraints or {}
        self.widths = np.array([high - low for low, high in bounds.values()])
        self.pieces = [
            np.linspace([0.0, 0.0], 1, len(catalogues[name].values))
            if name in catalogues
            else np.array([[0.0, 1.0]])
            for name in bounds
        ]
        self.constraints = {
            name: checks.ByName(
                rule.function if isinstance(rule, Equality) else rule,
                bounds,
                f"The constraint {name!r}",
            )
            for name, rule in constraints.items()
        }
        self.is_equality = np.array([isinstance(c, Equality) for c in constraints.values()], bool)
        self._ranges = np.ones(len(constraints))
        ranges = np.ptp([self.rules(design) for design in self.samples()], axis=0)
        self._ranges = np.where(ranges > 0, ranges, 1)

    @property
    def is_box(self) -> bool:
        return not (self.constraints or self.catalogues)

    @property
    def has_pieces(self) -> bool:
        return any(len(ends) > 1 for ends in self.pieces)

    def samples(self) -> list[dict[str, float]]:
        """The same spread of designs each time, which may break rules."""
        return list(map(self.design, np.random.default_rng(0).random((_SAMPLES, len(self.bounds)))))

    def design(self, unit: np.ndarray) -> dict[str, float]:
        """The design at a point of the unit cube. Each entry of a catalogue has an equal share."""
        design = {}
        for (name, (low, high)), x in zip(self.bounds.items(), unit.tolist(), strict=True):
            if name in self.catalogues:
                values = self.catalogues[name].values
                design[name] = values[min(max(int(x * len(values)), 0), len(values) - 1)]
            else:
                design[name] = min(max(low * (1 - x) + high * x, low), high)
        return design

    def unit(self, design: Design) -> np.ndarray:
        return np.array(
            [
                listed.position(design[name]) / (len(listed.values) - 1)
                if (listed := self.catalogues.get(name))
                else (design[name] - low) / (high - low)
                for name, (low, high) in self.bounds.items()
            ]
        )

    def pieces_of(self, design: Design) -> Pieces:
        pairs = zip(self.pieces, self.unit(design), strict=True)
        return tuple(int(np.maximum(ends[:, 0] - x, x - ends[:, 1]).argmin()) for ends, x in pairs)

    def limits(self, design: Design) -> np.ndarray:
        """The lower and the upper ends of the design's pieces, as two rows."""
        pairs = zip(self.pieces, self.pieces_of(design), strict=True)
        return np.array([ends[piece] for ends, piece in pairs]).T

    def steps(self, design: Design, size: float = STEP) -> Steps:
        """For the variables that can move, a step towards the middle of their piece."""
        (low, high), unit = self.limits(design), self.unit(design)
        steps = np.where(unit < (low + high) / 2, size, -size) * self.widths * (low < high)
        return {name: step for name, step in zip(self.bounds, steps.tolist(), strict=True) if step}

    def slopes(self, function: Callable[[Design], Any], design: Design, steps: Steps) -> np.ndarray:
        """Finite differences in unit coordinates, `values × variables`; zero without a step."""
        here = np.atleast_1d(function(design))
        slopes = np.zeros((len(here), len(self.bounds)))
        for column, name in enumerate(self.bounds):
            if name in steps and len(here):
                moved = function({**design, name: design[name] + steps[name]})
                slopes[:, column] = (moved - here) / steps[name]
        return slopes * self.widths

    def rules(self, design: Design) -> np.ndarray:
        pairs = self.constraints.items()
        values = [amount(rule(design), f"The constraint {name!r}", design) for name, rule in pairs]
        return np.array(values) / self._ranges

    def violations(self, design: Design) -> np.ndarray:
        """By how much each rule is broken."""
        rules = self.rules(design)
        return np.where(self.is_equality, np.abs(rules) - _EQUAL, -rules).clip(min=0)

    def allows(self, design: Design) -> bool:
        if any(design[name] not in listed.values for name, listed in self.catalogues.items()):
            return False
        # A value that has been through a tensor is no longer an integer.
        entries = {name: listed.nearest(design[name]) for name, listed in self.catalogues.items()}
        return not self.violations({**design, **entries}).any()

    def active(self, design: Design) -> list[str]:
        """The bounds and the rules that hold the design."""
        bounds = [
            f"{name} {'>=' if x < 0.5 else '<='} {ends[int(x > 0.5)]:g}"
            for (name, ends), x in zip(self.bounds.items(), self.unit(design), strict=True)
            if min(x, 1 - x) < 10 * _ACTIVE
        ]
        rules = zip(self.constraints, self.rules(design), strict=True)
        return bounds + [name for name, value in rules if value < _ACTIVE]


def amount(value: Any, what: str, design: Design) -> float:
    """What a user's function returned at a design, as a finite number."""
    if isinstance(value, float) and math.isfinite(value):
        return float(value)
    number = value.item() if getattr(value, "shape", None) in ((), (1,)) else value
    return checks.finite(number, f"{what} at {dict(design)}")
