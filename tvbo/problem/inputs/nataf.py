"""The Nataf model: the correlation of normal scores that gives a wanted Pearson correlation."""

import numpy as np
import torch
from scipy import optimize

from tvbo.problem.marginals import Marginal
from tvbo.tensors import tensor

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(48)
_WEIGHTS = _WEIGHTS / _WEIGHTS.sum()


def score_correlation(
    first: Marginal, second: Marginal, pearson: float, what: str, device: torch.device
) -> float:
    """The correlation of the two scores. `what` names the pair in errors."""

    def values(marginal: Marginal, z: np.ndarray) -> np.ndarray:
        return marginal.from_normal(tensor(z, device)).cpu().numpy()

    def standardized(marginal: Marginal, z: np.ndarray) -> np.ndarray:
        nodal = values(marginal, _NODES)
        mean = _WEIGHTS @ nodal
        return (values(marginal, z) - mean) / np.sqrt(_WEIGHTS @ (nodal - mean) ** 2)

    for marginal in (first, second):
        variance_by_node = _WEIGHTS * standardized(marginal, _NODES) ** 2
        if not variance_by_node[np.abs(_NODES) > 7.5].sum() < 0.01:
            raise ValueError(
                f"{what} cannot be correlated: one has tails so heavy that its variance is not "
                "finite, or nearly so. Truncate its distribution."
            )
    outer = _WEIGHTS * standardized(first, _NODES)

    def reached(rho: float) -> float:
        inner = standardized(second, rho * _NODES[:, None] + np.sqrt(1 - rho**2) * _NODES)
        return float(outer @ inner @ _WEIGHTS)

    lowest, highest = reached(-1), reached(1)
    if not lowest < pearson < highest:
        raise ValueError(
            f"The correlation {pearson} of {what} cannot be reached: their distributions "
            f"allow only values strictly between {lowest:.3f} and {highest:.3f}."
        )
    return optimize.brentq(lambda rho: reached(rho) - pearson, -1, 1, xtol=1e-10)


def mixing_matrix(correlation: np.ndarray, names: list[str]) -> np.ndarray:
    """The symmetric square root, which treats the inputs alike whatever their order."""
    values, vectors = np.linalg.eigh(correlation)
    if values[0] < 1e-12:
        culprits = [name for name, v in zip(names, vectors[:, 0], strict=True) if abs(v) > 1e-6]
        raise ValueError(
            f"The correlations among {', '.join(map(repr, culprits))} contradict each other: "
            "their matrix is not positive definite. Weaken one, or add the missing pairs."
        )
    return (vectors * np.sqrt(values)) @ vectors.T
