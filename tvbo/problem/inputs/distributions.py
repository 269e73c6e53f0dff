"""The engineer's distributions, by mean and scatter. Each is a frozen scipy distribution.

They take arrays too, as the function of an input that is given other inputs gets them.
"""

import copy
import math
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import optimize, special, stats

from tvbo.problem import checks


def normal(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """A normal distribution. Give either `std`, or `cov` = std / mean."""
    return _frozen(stats.norm, mean, _scatter("normal", mean, std, cov))


def lognormal(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """A lognormal distribution. `mean` and `std` are the variable's own, not its logarithm's."""
    log_variance = _log_moment_ratio("lognormal", mean, std, cov)
    return _frozen(stats.lognorm, np.sqrt(log_variance), scale=mean * np.exp(-log_variance / 2))


def gumbel(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """A Gumbel distribution of maxima. Give either `std`, or `cov` = std / mean."""
    scale = _scatter("gumbel", mean, std, cov) * math.sqrt(6) / math.pi
    return _frozen(stats.gumbel_r, mean - np.euler_gamma * scale, scale)


def weibull(mean: float, *, std: float | None = None, cov: float | None = None) -> Any:
    """A two-parameter Weibull distribution. Give either `std`, or `cov` = std / mean."""
    wanted = _log_moment_ratio("weibull", mean, std, cov)

    def excess(k: Any) -> Any:
        return special.gammaln(1 + 2 * k) - 2 * special.gammaln(1 + k) - wanted

    def slope(k: Any) -> Any:
        return 2 * (special.digamma(1 + 2 * k) - special.digamma(1 + k))

    # The excess is convex in the inverse of the shape, so Newton's steps cannot go astray.
    start = np.sqrt(6 * wanted) / math.pi
    inverse_shape = optimize.newton(excess, start, slope, tol=1e-9, disp=False)
    scale = mean / special.gamma(1 + inverse_shape)
    return _frozen(stats.weibull_min, 1 / inverse_shape, scale=scale)


def _frozen(family: Any, *args: Any, **kwds: Any) -> Any:
    """The same as `family(*args, **kwds)`, which takes a millisecond to write its docstrings.

    A design search makes thousands of laws, so each is copied from a template.
    """
    template = _template(family)
    law = copy.copy(template)
    law.args, law.kwds, law.dist = args, kwds, object.__new__(type(family))
    vars(law.dist).update(vars(template.dist))  # it holds the law's own random state
    return law


@cache
def _template(family: Any) -> Any:
    return family(*[1.0] * family.numargs)


def _log_moment_ratio(family: str, mean: Any, std: Any, cov: Any) -> Any:
    """The logarithm of the second moment over the squared mean, for a positive variable."""
    _each(checks.positive, mean, f"The mean of a {family}")
    return np.log1p((_scatter(family, mean, std, cov) / mean) ** 2)


def _scatter(family: str, mean: Any, std: Any, cov: Any) -> Any:
    _each(checks.finite, mean, f"The mean of a {family}")
    if (std is None) == (cov is None):
        raise ValueError(f"tvbo.{family} takes exactly one of std= and cov=.")
    if std is not None:
        return _each(checks.positive, std, f"The std of a {family}")
    if np.any(mean == 0):
        raise ValueError(f"A {family} with mean 0 has no cov (std / mean). Pass std= instead.")
    return _each(checks.positive, cov, f"The cov of a {family}") * abs(mean)


def _each(check: Callable[[Any, str], float], value: Any, what: str) -> Any:
    if not isinstance(value, np.ndarray):
        return check(value, what)
    for extreme in (value.min(), value.max()):
        check(extreme.item(), what)
    return value
