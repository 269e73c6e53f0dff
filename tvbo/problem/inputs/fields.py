"""Inputs that vary in space."""

import hashlib
from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from tvbo.limits import LIMITS, check_limit
from tvbo.problem.checks import positive
from tvbo.problem.inputs.kernels import Kernel, check_expansion, correlation_at

_NODES = (256, 512, 1024, 1536)  # tried in turn, until they explain the field between them
_CANDIDATES = 20_000  # of the points, for nodes
_CHECKED = 2048  # points at which the explained variance is measured
_LEAST_SAMPLED = 256
_BLOCK = 2**20  # numbers to work on at once


@dataclass(frozen=True, eq=False)
class RandomField:
    """A property that varies in space, expanded by EOLE. The model gets an array, by point.

    Args:
        marginal: The continuous distribution at each point. If it is not normal, the field is a
            translation of a Gaussian one.
        points: `n` positions along a line, or `n × k` coordinates in up to three dimensions.
        correlation_length: In the units of `points`: one number, or one for each axis.
        kernel: As for `RandomProcess`: a function of distance / length, by default `exp(-r**2)`.
        truncation: The share of the variance that the dropped terms may hold. The kept terms
            are rescaled, so the marginal is exact.
    """

    marginal: Any
    points: Any
    correlation_length: Any
    _: KW_ONLY
    kernel: Kernel = None
    truncation: float = 1e-3

    def __post_init__(self) -> None:
        points = _checked_points(self.points)
        lengths = np.ravel(self.correlation_length).tolist()
        if len(lengths) not in (1, points.shape[1]):
            raise ValueError(
                "A RandomField's correlation_length must be one number, or one for each of its "
                f"{points.shape[1]} axes, not {len(lengths)}."
            )
        for length in lengths:
            positive(length, "A RandomField's correlation_length")
        check_expansion(self.kernel, self.truncation, "RandomField")
        object.__setattr__(self, "points", points)

    def __getstate__(self) -> dict[str, Any]:
        """The expansion is large, and follows from the rest."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    @cached_property
    def geometry(self) -> str:
        """A digest of all that the expansion depends on."""
        shape = correlation_at(self.kernel, np.linspace(0.1, 3, 8))
        parts = (self.points.shape, self._scaled_points, shape, self.truncation)
        data = b"".join(np.asarray(part, np.float32).tobytes() for part in parts)
        return hashlib.sha256(data).hexdigest()

    @cached_property
    def expansion(self) -> "Expansion":
        return Expansion(self._scaled_points, self.kernel, self.truncation)

    @property
    def _scaled_points(self) -> np.ndarray:
        return (self.points - self.points[0]) / np.ravel(self.correlation_length)


class Expansion:
    """The linear map from independent standard normal terms to a Gaussian field's scores.

    Attributes:
        amplitudes: Each term's standard deviation over the field, relative to the first's.
    """

    def __init__(self, points: np.ndarray, kernel: Kernel, truncation: float) -> None:
        """`points` are in correlation lengths."""
        nodes, weights, self.amplitudes = _leading_terms(points, kernel, truncation)
        # Single precision halves the memory, and its rounding is simply part of the map.
        self._modes = np.empty((len(points), len(self.amplitudes)), np.float32)
        for rows in _blocks(len(points), len(nodes)):
            modes = correlation_at(kernel, cdist(points[rows], nodes)) @ weights
            deviation = np.linalg.norm(modes, axis=1, keepdims=True)
            if deviation.min() < 1e-3:
                raise ValueError("some of its points are too far from all others. Leave them out.")
            self._modes[rows] = modes / deviation

    def scores(self, terms: np.ndarray) -> np.ndarray:
        """`runs × terms` to `runs × points`."""
        scores = np.empty((len(terms), len(self._modes)))
        for rows in _blocks(*self._modes.shape):
            scores[:, rows] = terms @ self._modes[rows].astype(float).T
        return scores

    def sampled_modes(self) -> np.ndarray:
        """`points × terms`, at enough of the points to tell the terms apart."""
        count = max(_LEAST_SAMPLED, 3 * len(self.amplitudes))
        return self._modes[np.argsort(_scattered(len(self._modes)))[:count]].astype(float)

    def terms(self, scores: np.ndarray) -> np.ndarray:
        """The terms that come nearest to these `runs × points` scores."""
        size = len(self.amplitudes)
        gram, moments = np.zeros((size, size)), np.zeros((size, len(scores)))
        for rows in _blocks(*self._modes.shape):
            modes = self._modes[rows].astype(float)
            gram += modes.T @ modes
            moments += modes.T @ scores[:, rows].T
        return np.linalg.solve(gram, moments).T


def _leading_terms(
    points: np.ndarray, kernel: Kernel, truncation: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The nodes, the weights that turn correlations with them into modes, and the amplitudes."""
    shuffled = points[np.argsort(_scattered(len(points)))]
    for count in _NODES:
        nodes = _spread_out(shuffled[:_CANDIDATES], count)
        # A symmetric domain has pairs of equal eigenvalues, whose vectors differ from one machine
        # to the next. Slightly unequal weights part them, so that stored terms keep their meaning.
        tilt = 1 + 0.01 * _scattered(len(nodes))[:, None]
        values, vectors = np.linalg.eigh(
            tilt * correlation_at(kernel, cdist(nodes, nodes)) * tilt.T
        )
        if values[0] < -1e-6 * values[-1]:
            raise ValueError("its kernel is no valid correlation: it is not positive definite.")
        kept = np.flatnonzero(values > 1e-12 * values[-1])[::-1][: LIMITS["terms of a field"]]
        values, vectors = values[kept], vectors[:, kept]
        signs = np.sign((_scattered(len(nodes)) - 0.5) @ vectors)
        weights = tilt * vectors * signs / np.sqrt(values)
        checked = np.r_[shuffled[-_CHECKED:], nodes]
        lost = 1 - np.square(correlation_at(kernel, cdist(checked, nodes)) @ weights).cumsum(1)
        mean_lost, least = lost[: -len(nodes)].mean(0), max(truncation, 1e-9)
        enough = (mean_lost <= least) & (lost.max(0) <= least**0.5)
        # Where the nodes only just suffice, more of them lead to fewer terms.
        if enough.any() and (mean_lost[-1] <= least / 2 or len(nodes) > LIMITS["terms of a field"]):
            size = enough.argmax() + 1
            return nodes, weights[:, :size], np.sqrt(values[:size] / values[0])
        # Further nodes each explain less than those so far.
        if (1 - mean_lost[-1]) * _NODES[-1] / count < 1 - truncation:
            break
    raise ValueError(
        f"tvbo handles at most {LIMITS['terms of a field']:,} terms of a field, and it needs more. "
        "Raise its truncation or its correlation_length, or take fewer points."
    )


def _spread_out(points: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the points, each the farthest from those before it."""
    axes = np.ascontiguousarray(points.T)
    # A slight tilt decides between equal distances, whatever their last digits.
    chosen: list[np.intp] = []
    distance, tilt = np.full(len(points), np.inf), 1 + 1e-6 * _scattered(len(points))
    while len(chosen) < count and distance.max() > 0:
        chosen.append(distance.argmax())
        distance = np.minimum(distance, np.square(axes - axes[:, chosen[-1], None]).sum(0) * tilt)
    return points[chosen]


def _scattered(count: int) -> np.ndarray:
    """Numbers between 0 and 1 without order. Unlike a random stream, no release can change them."""
    index = np.arange(1, count + 1, dtype=np.int64)
    return index * index % 1_000_003 * 618_034 % 1_000_003 / 1_000_003


def _blocks(rows: int, width: int) -> list[slice]:
    step = max(1, _BLOCK // width)
    return [slice(start, start + step) for start in range(0, rows, step)]


def _checked_points(given: Any) -> np.ndarray:
    try:
        points = np.array(given, dtype=float)
    except (TypeError, ValueError):
        raise TypeError("A RandomField's points must be an array of numbers.") from None
    shape = points.shape
    points = points[:, None] if points.ndim == 1 else points
    if points.ndim != 2 or not points.size or points.shape[1] > 3:
        raise ValueError(
            "A RandomField's points must have the shape (n,), or (n, k) with a row for each point "
            f"and k up to 3, not {shape}."
        )
    if not np.isfinite(points).all():
        raise ValueError("A RandomField's points must be finite.")
    check_limit("points of a field", len(points))
    return points
