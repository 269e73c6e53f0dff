"""Inputs that take separate values: counts, and choices among labels."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from tvbo.limits import LIMITS
from tvbo.problem.tables import Table, scores_between, steps

_NEGLIGIBLE = 1e-20  # a mass that lies beyond the table's reach


@dataclass(frozen=True)
class Choice:
    """One of several labels, such as a type of soil. The model gets the label.

    Args:
        probabilities: By label, which is text, a number, a bool or None. They sum to 1.
    """

    probabilities: Mapping[Any, Any]

    def __post_init__(self) -> None:
        if not isinstance(self.probabilities, Mapping) or not self.probabilities:
            raise TypeError(
                'A Choice takes probabilities by label, as in {"clay": 0.7, "peat": 0.3}.'
            )
        object.__setattr__(self, "probabilities", dict(self.probabilities))
        for label, p in self.probabilities.items():
            if not isinstance(label, str | int | float | np.generic | None) or label != label:
                raise TypeError(f"A Choice's labels must be text or numbers, not {label!r}.")
            if np.asarray(p).dtype.kind not in "fiu" or not np.all(np.asarray(p) >= 0):
                raise ValueError(
                    f"The probability of {label!r} in a Choice must be from 0 to 1, not {p!r:.40}."
                )
        if len(set(map(str, self.labels))) < len(self.labels):
            raise ValueError(f"A Choice's labels must differ as text too: {self.labels}.")
        total = np.ravel(sum(self.probabilities.values()))
        if abs((worst := total[np.abs(total - 1).argmax()]) - 1) > 1e-6:
            raise ValueError(
                f"The probabilities of the Choice among {', '.join(map(repr, self.labels))} "
                f"must sum to 1, not {worst:.7g}."
            )

    @property
    def labels(self) -> list[Hashable]:
        return list(self.probabilities)

    def table(self) -> Table:
        """The position of a label by score. The rarest come last, because a rare label between
        two common ones would be a sliver that no sampler finds."""
        masses = np.array(list(self.probabilities.values()), float)
        order = np.argsort(-masses, kind="stable")
        return steps(order, masses[order])

    def positions(self, z: np.ndarray) -> np.ndarray:
        """The same where the probabilities are arrays, with an entry for each score."""
        masses = np.stack(np.broadcast_arrays(*self.probabilities.values(), z)[:-1], -1)
        order = np.argsort(-masses, kind="stable")
        edges = scores_between(np.take_along_axis(masses, order, -1))
        return np.take_along_axis(order, (z[:, None] >= edges).sum(-1, keepdims=True), -1)[:, 0]


def discrete_table(law: Any, median: float, what: str) -> Table:
    """From the masses, since scipy's discrete quantiles fail far out in the tails."""
    family, shift = getattr(law, "dist", law), 0.0
    if family is not law:
        # A shift that is no whole number would leave the values just off scipy's lattice.
        shapes, rest = law.args[: family.numargs], law.args[family.numargs :]
        keywords = dict(law.kwds)
        shift = keywords.pop("loc", rest[0] if rest else 0.0)
        law = family(*shapes, **keywords)
    if hasattr(family, "xk"):
        return steps(family.xk + shift, family.pk)
    most = LIMITS["values of a discrete input"]
    for half_width in (64, 1024, 16384, most // 2):
        values = round(np.asarray(median - shift).item()) + np.arange(-half_width, half_width)
        masses = np.nan_to_num(law.pmf(values))
        is_whole = abs(masses.sum() - 1) < 1e-6
        if is_whole and max(masses[:2].max(), masses[-2:].max()) < _NEGLIGIBLE:
            return steps(values + shift, masses)
    raise ValueError(
        f"{what} takes more than {most:,} values, which is the most for a discrete input. "
        "Truncate it, or use a continuous distribution."
    )
