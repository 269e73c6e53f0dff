"""The engineer's distributions, by mean and scatter. Each is a frozen scipy distribution."""

import math
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from tvbo.problem.checks import finite, positive


def normal(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """A normal distribution. Give either `std`, or `cov` = std / mean."""
    return stats.norm(mean, _scatter("normal", mean, std, cov))


def lognormal(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """A lognormal distribution. `mean` and `std` are the variable's own, not its logarithm's."""
    positive(mean, "The mean of a lognormal")
    log_variance = math.log1p((_scatter("lognormal", mean, std, cov) / mean) ** 2)
    return stats.lognorm(math.sqrt(log_variance), scale=mean * math.exp(-log_variance / 2))


def gumbel(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """A Gumbel distribution of maxima. Give either `std`, or `cov` = std / mean."""
    scale = _scatter("gumbel", mean, std, cov) * math.sqrt(6) / math.pi
    return stats.gumbel_r(mean - np.euler_gamma * scale, scale)


def weibull(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """A two-parameter Weibull distribution. Give either `std`, or `cov` = std / mean."""
    positive(mean, "The mean of a weibull")
    wanted = math.log1p((_scatter("weibull", mean, std, cov) / mean) ** 2)

    def excess(inverse_shape: float) -> float:
        first, second = special.gammaln([1 + inverse_shape, 1 + 2 * inverse_shape])
        return second - 2 * first - wanted

    inverse_shape = optimize.brentq(excess, 0, 100, xtol=1e-15)
    return stats.weibull_min(1 / inverse_shape, scale=mean / special.gamma(1 + inverse_shape))


def _scatter(family: str, mean: float, std: float | None, cov: float | None) -> float:
    finite(mean, f"The mean of a {family}")
    if (std is None) == (cov is None):
        raise ValueError(f"tvbo.{family} takes exactly one of std= and cov=.")
    if std is not None:
        return positive(std, f"The std of a {family}")
    if mean == 0:
        raise ValueError(f"A {family} with mean 0 has no cov (std / mean). Pass std= instead.")
    return positive(cov, f"The cov of a {family}") * abs(mean)
