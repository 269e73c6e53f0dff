"""The Nataf model: the correlation of normal scores that gives a wanted Pearson correlation.

By Mehler's formula, Pearson's correlation is a power series in that of the scores. Its
coefficients are the products of the two marginals' coefficients in Hermite polynomials.
"""

from collections.abc import Mapping
from functools import cache

import numpy as np
import torch
from scipy import optimize, special

from tvbo.problem.marginals import Marginal

_SCORES = np.linspace(-12, 12, 12_289)  # fine enough for the steps of a discrete law
_WEIGHTS = special.softmax(-(_SCORES**2) / 2)
_ORDERS = np.arange(1, 97)
_ROUNDING = 1e-9
_MOST_REPAIR = 0.01  # how far a correlation may be moved to make its matrix a valid one


def nataf_mixing(
    marginals: Mapping[str, Marginal], pairs: Mapping[tuple[str, str], float]
) -> np.ndarray:
    """The matrix that turns independent scores into ones with these Pearson correlations."""
    names = list(marginals)
    laws = {name: _Standardized(marginal, name) for name, marginal in marginals.items()}
    scores, pearson = np.eye(len(names)), np.eye(len(names))
    for (a, b), value in pairs.items():
        cells = ([names.index(a), names.index(b)], [names.index(b), names.index(a)])
        pearson[cells] = value
        scores[cells] = _score_correlation(laws[a], laws[b], value, f"{a!r} and {b!r}")
    return _mixing_matrix(scores, pearson, names)


class _Standardized:
    """A marginal with mean 0 and variance 1: its `values`, and its Hermite `coefficients`."""

    def __init__(self, marginal: Marginal, name: str) -> None:
        values = marginal.from_normal(torch.from_numpy(_SCORES)).numpy()
        if values[0] == values[-1]:
            raise ValueError(f"{name!r} cannot be correlated: it is not random.")
        values = values - _WEIGHTS @ values
        self.values = values / np.sqrt(_WEIGHTS @ values**2)
        if not (_WEIGHTS * self.values**2)[np.abs(_SCORES) > 7.5].sum() < 0.01:
            raise ValueError(
                f"{name!r} cannot be correlated: its tails are so heavy that its variance is not "
                "finite, or nearly so. Truncate its distribution."
            )
        self.coefficients = _weighted_polynomials() @ self.values


def _score_correlation(
    first: _Standardized, second: _Standardized, pearson: float, what: str
) -> float:
    """The correlation of the two scores. `what` names the pair in errors."""
    weighted, series = _WEIGHTS * first.values, first.coefficients * second.coefficients
    lowest, highest = weighted @ second.values[::-1], weighted @ second.values
    if not lowest - _ROUNDING <= pearson <= highest + _ROUNDING:
        raise ValueError(
            f"The correlation {pearson} of {what} cannot be reached: their distributions "
            f"allow only values between {lowest:.3f} and {highest:.3f}."
        )
    if not lowest + 1e-13 < pearson < highest - 1e-13:
        return float(np.sign(pearson))
    # A step's series converges slowly. One more term stands for the rest, and makes the ends exact.
    rest = {-1: lowest - series @ (-1.0) ** _ORDERS, 1: highest - series.sum()}

    def excess(rho: float) -> float:
        last = rest[1 if rho > 0 else -1] * abs(rho) ** (3 * len(_ORDERS))
        return series @ rho**_ORDERS + last - pearson

    return optimize.brentq(excess, -1, 1, xtol=1e-14)


def _mixing_matrix(scores: np.ndarray, pearson: np.ndarray, names: list[str]) -> np.ndarray:
    """The symmetric square root, which treats the inputs alike whatever their order.

    A singular matrix is valid. Rounding, and marginals that are not normal, may leave it slightly
    indefinite: that part is dropped.
    """
    root, culprits = _root(scores, names)
    if not culprits:
        return root
    if contradicting := _root(pearson, names)[1]:
        raise ValueError(
            f"The correlations among {contradicting} contradict each other: their matrix is not "
            "positive semidefinite. Weaken one, or add the missing pairs."
        )
    raise ValueError(
        f"The correlations among {culprits} are consistent, but Nataf's model cannot reach them "
        "all with these marginals. Weaken them, or use a RandomField or a copula."
    )


def _root(matrix: np.ndarray, names: list[str]) -> tuple[np.ndarray, str]:
    """The root of a valid matrix nearby, and the inputs at fault if that is not near enough."""
    values, vectors = np.linalg.eigh(matrix)
    root = (vectors * np.sqrt(np.where(values > 1e-13 * values[-1], values, 0))) @ vectors.T
    root /= np.linalg.norm(root, axis=1, keepdims=True)
    if np.abs(root @ root.T - matrix).max() <= _MOST_REPAIR:
        return root, ""
    at_fault = np.abs(vectors[:, 0]) > 1e-6
    return root, ", ".join(repr(name) for name, bad in zip(names, at_fault, strict=True) if bad)


@cache
def _weighted_polynomials() -> np.ndarray:
    """The orthonormal Hermite polynomials of `_ORDERS` at `_SCORES`, times `_WEIGHTS`."""
    rows = [_WEIGHTS, _WEIGHTS * _SCORES]
    for order in _ORDERS[1:]:
        rows.append((_SCORES * rows[-1] - np.sqrt(order - 1) * rows[-2]) / np.sqrt(order))
    return np.array(rows[1:])
