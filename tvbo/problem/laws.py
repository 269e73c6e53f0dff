"""One face for the distributions of scipy and torch, and for a user's own."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import special, stats

from tvbo.tensors import tensor

Function = Callable[[np.ndarray], np.ndarray]

# The methods of a law: quantiles, then probabilities, each by the lower and by the upper tail.
_METHODS = [("ppf", "isf", "cdf", "sf"), ("icdf", "iccdf", "cdf", "ccdf")]
_FROZEN = type(stats.norm())


@dataclass(frozen=True)
class Law:
    """Each function comes twice, by the lower and the upper tail, so both keep their digits."""

    quantile_functions: tuple[Function, Function]
    tail_functions: tuple[Any, Any] | None = None
    support: tuple[Any, Any] = (-np.inf, np.inf)

    def quantiles(self, z: np.ndarray) -> np.ndarray:
        """The values at these normal scores, as the law gives them."""
        return _by_side(self.quantile_functions, special.ndtr(-np.abs(z)), z > 0)

    def tails(self, x: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """The probability up to each value, or where `upper` beyond it."""
        assert self.tail_functions is not None
        return _by_side(self.tail_functions, x, upper)


def is_distribution(value: Any) -> bool:
    return hasattr(value, "ppf") or hasattr(value, "icdf") or isinstance(value, stats.gaussian_kde)


def is_discrete(value: Any) -> bool:
    return isinstance(getattr(value, "dist", value), stats.rv_discrete) or any(
        base.__name__ == "DiscreteDistribution" for base in type(value).__mro__
    )


def as_law(value: Any, what: str) -> Law:
    if isinstance(value, torch.distributions.Distribution):
        return _torch_law(value, what)
    name = str(getattr(value, "name", ""))
    if isinstance(value, type) or (name and value is getattr(stats, name, None)):
        raise TypeError(f"{what} is a family of distributions. Call it with its parameters.")
    for names in _METHODS:
        lower, upper, below, above = (getattr(value, name, None) for name in names)
        if lower:
            support = value.support() if callable(getattr(value, "support", None)) else Law.support
            tails = (below, above) if _takes_arrays(below) and _takes_arrays(above) else None
            return Law((lower, upper or _mirrored(lower)), tails, support)
    if np.ndim(value) == 1 and len(value) > 1:
        raise TypeError(
            f"{what} is a sample of values, not a distribution. Failure is decided in the tail, "
            "beyond all that was observed, so the law that you assume there sets the answer. Fit "
            "one, as in stats.gumbel_r(*stats.gumbel_r.fit(sample)), and compare with another. "
            "stats.gaussian_kde(sample) works too, but its tails end just past the data."
        )
    raise TypeError(
        f"{what} must be a number or a one-dimensional distribution, not {value!r:.80}."
    )


def scipy_parameters(value: Any, family: Any) -> dict[str, float] | None:
    """By name, those of a frozen law of this family, if they are plain and valid numbers."""
    if type(value) is not _FROZEN or type(value.dist) is not type(family):
        return None
    names = [*(family.shapes or "").replace(",", " ").split(), "loc", "scale"]
    found = {"loc": 0.0, "scale": 1.0} | dict(zip(names, value.args, strict=False)) | value.kwds
    are_plain = all(isinstance(x, float | int) and math.isfinite(x) for x in found.values())
    return {n: float(x) for n, x in found.items()} if are_plain and found["scale"] > 0 else None


def scipy_twin(value: Any, what: str) -> Any:
    """The same law in scipy, where torch has no quantile function for it or clips its tails."""
    if not isinstance(value, torch.distributions.Distribution):
        return value
    if value.batch_shape.numel() != 1 or value.event_shape.numel() != 1:
        raise ValueError(f"{what} has array parameters. Give each variable its own name.")

    def get(name: str) -> np.ndarray:
        return getattr(value, name).detach().double().cpu().numpy().squeeze()

    def categorical(p: np.ndarray) -> Any:
        return stats.rv_discrete(values=(np.arange(p.size), p.ravel() / p.sum()))

    twins: dict[str, Callable[[], Any]] = {
        "Gamma": lambda: stats.gamma(get("concentration"), scale=1 / get("rate")),
        "Chi2": lambda: stats.chi2(get("df")),
        "Beta": lambda: stats.beta(get("concentration1"), get("concentration0")),
        "StudentT": lambda: stats.t(get("df"), get("loc"), get("scale")),
        "Gumbel": lambda: stats.gumbel_r(get("loc"), get("scale")),
        "Poisson": lambda: stats.poisson(get("rate")),
        "Bernoulli": lambda: stats.bernoulli(get("probs")),
        "Binomial": lambda: stats.binom(int(get("total_count")), get("probs")),
        "Geometric": lambda: stats.geom(get("probs"), loc=-1),
        "Categorical": lambda: categorical(get("probs")),
    }
    return twins.get(type(value).__name__, lambda: value)()


def _torch_law(value: Any, what: str) -> Law:
    held = (entry.device for entry in vars(value).values() if torch.is_tensor(entry))
    device = next(held, torch.device("cpu"))

    def lower(p: np.ndarray) -> np.ndarray:
        try:
            return value.icdf(tensor(p, device)).detach().cpu().numpy()
        except NotImplementedError:
            raise TypeError(f"{what} has no icdf in torch. Use scipy.stats.") from None

    return Law((lower, _mirrored(lower)))


def _mirrored(lower: Function) -> Function:
    """The upper quantile function. It loses accuracy beyond a probability of about 1e-12."""
    return lambda p: lower(1 - p)


def _takes_arrays(function: Any) -> bool:
    try:
        return np.shape(function(np.array([1.0, 2.0]))) == (2,)
    except Exception:  # it serves only as a check, so the law can do without
        return False


def _by_side(functions: tuple[Function, Function], x: np.ndarray, upper: np.ndarray) -> np.ndarray:
    result = np.empty(x.shape)
    for function, side in zip(functions, (~upper, upper), strict=True):
        if side.any():
            result[side] = _or_nan(function, x[side])
    return result


def _or_nan(function: Function, x: np.ndarray) -> np.ndarray:
    """Some laws raise at one remote argument, which must not cost the others their values."""
    try:
        return np.ravel(function(x))
    except (ArithmeticError, RuntimeError, ValueError):
        if len(x) == 1:
            return np.full(1, np.nan)
        return np.concatenate([_or_nan(function, half) for half in np.array_split(x, 2)])
