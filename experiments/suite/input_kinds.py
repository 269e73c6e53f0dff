"""Each kind of input, beside a like problem whose inputs are continuous and independent.

Every margin is a lognormal resistance less a load. The load's law is found here by quadrature,
without tvbo, and the resistance is scaled until failure has the probability asked for.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import optimize, special, stats

import tvbo
from tvbo.benchmarks import Benchmark, Reference

Nodes = tuple[np.ndarray, np.ndarray]  # values, and their masses

_YEARS = 20
_Z = np.linspace(-7.5, 7.5, 301)
_MASSES = special.softmax(-(_Z**2) / 2)
_WIND, _HEIGHT, _DEAD = tvbo.gumbel(50, cov=0.2), tvbo.weibull(3, cov=0.5), tvbo.normal(30, std=5)


@dataclass(frozen=True)
class Load:
    """A function of inputs, and the `values` that it takes with these `masses`."""

    function: Callable[..., Any]
    inputs: dict[str, Any]
    values: np.ndarray
    masses: np.ndarray
    options: dict[str, Any] = field(default_factory=dict)

    def benchmark(self, pf: float) -> Benchmark:
        def excess(mean: float) -> float:
            return np.sum(tvbo.lognormal(mean, cov=0.1).cdf(self.values) * self.masses) - pf

        def margin(r: float, **inputs: Any) -> float:
            return r - self.function(*(inputs[name] for name in self.inputs))

        inputs = {"r": tvbo.lognormal(optimize.brentq(excess, 1e-3, 1e5), cov=0.1), **self.inputs}
        # Over time, the model must not take t: its two arguments are named.
        model = (lambda r, a, b: margin(r, a=a, b=b)) if "time" in self.options else margin
        problem = tvbo.Problem(model, inputs, **self.options)
        return Benchmark(problem=problem, reference=Reference(pf=pf))

    def yearly(self) -> "Load":
        """The largest of the loads from a fresh draw in each year."""
        order = np.argsort(-self.values, axis=None)
        beyond = self.masses.ravel()[order].cumsum().clip(max=1 - 1e-16)
        masses = np.diff(-np.expm1(_YEARS * np.log1p(-beyond)), prepend=0)
        inputs = {n: x if callable(x) else tvbo.PulseProcess(x, 1) for n, x in self.inputs.items()}
        options = {"time": np.arange(_YEARS)}
        return Load(self.function, inputs, self.values.ravel()[order], masses, options)


class Sometimes:
    """A load that is absent in nine cases of ten."""

    def isf(self, p: np.ndarray) -> np.ndarray:
        return np.where(p < 0.1, _WIND.isf(np.minimum(p / 0.1, 1 - 1e-12)), 0.0)

    def ppf(self, p: np.ndarray) -> np.ndarray:
        return self.isf(1 - p)


def _nodes(law: Any) -> Nodes:
    return np.where(_Z < 0, law.ppf(special.ndtr(_Z)), law.isf(special.ndtr(-_Z))), _MASSES


def _pair(function: Callable[..., Any], a: Any, b: Any, a_nodes: Nodes | None = None) -> Load:
    (x, p), (y, q) = a_nodes or _nodes(a), _nodes(b)
    return Load(function, {"a": a, "b": b}, function(x[:, None], y), np.outer(p, q))


def _weighted_sum(a: Any, b: Any) -> Any:
    return 15 * a + b


def _count() -> tuple[Load, Load]:
    law, n = stats.poisson(3), np.arange(40)
    like = _pair(_weighted_sum, stats.gamma(3), _WIND)
    return _pair(_weighted_sum, law, _WIND, (n, law.pmf(n))), like


def _choice() -> tuple[Load, Load]:
    odds = {"clay": 0.7, "void": 0.001, "sand": 0.049, "peat": 0.25}
    factor = {"clay": 1.0, "void": 2.0, "sand": 0.8, "peat": 1.4}
    nodes = np.array(list(factor.values())), np.array(list(odds.values()))
    load = _pair(np.multiply, tvbo.Choice(odds), _WIND, nodes)
    like = _pair(np.multiply, tvbo.lognormal(1.1, cov=0.2), _WIND)
    return replace(load, function=lambda soil, wind: factor[soil] * wind), like


def _atom() -> tuple[Load, Load]:
    x, p = _nodes(_WIND)
    nodes = np.r_[0, x], np.r_[0.9, 0.1 * p]
    return _pair(np.add, Sometimes(), _DEAD, nodes), _pair(np.add, _WIND, _DEAD)


def _kde() -> tuple[Load, Load]:
    law = stats.gaussian_kde(_WIND.rvs(200, random_state=0))
    x, step = np.linspace(-20, 200, 1101, retstep=True)
    return _pair(np.add, law, _DEAD, (x, law(x) * step)), _pair(np.add, _WIND, _DEAD)


def _conditional(sqrt: Callable[[Any], Any] = np.sqrt) -> tuple[Load, Load]:
    load = _pair(lambda a, e: a * (4 + 2 * a**0.5) * e, _HEIGHT, tvbo.lognormal(1, cov=0.1))
    inputs = {"a": _HEIGHT, "b": lambda a: tvbo.lognormal(4 + 2 * sqrt(a), cov=0.1)}
    like = _pair(np.multiply, _HEIGHT, tvbo.lognormal(7.4, cov=0.15))
    return replace(load, function=np.multiply, inputs=inputs), like


def _copula() -> tuple[Load, Load]:
    import pyvinecopulib as pv

    w = -special.log_ndtr(np.r_[-40, (_Z[1:] + _Z[:-1]) / 2, 9])
    # Gumbel's copula with the parameter 2, less one so that its upper tail keeps its digits.
    masses = np.diff(np.diff(np.expm1(-np.hypot(w[:, None], w)), axis=0), axis=1).clip(0)
    model = pv.Bicop(family=pv.BicopFamily.gumbel, parameters=np.array([[2.0]]))
    like = _pair(_weighted_sum, _HEIGHT, _WIND)
    return replace(like, masses=masses, options={"copula": {("a", "b"): model}}), like


def _singular() -> tuple[Load, Load]:
    import pandas as pd

    inputs, x = {f"c{i}": tvbo.normal(10, std=2) for i in range(20)}, np.linspace(0, 1, 20)
    matrix = np.exp(-(((x[:, None] - x) / 0.3) ** 2))
    like = Load(lambda *c: np.mean(c), inputs, 10 + 2 * _Z / 20**0.5, _MASSES)
    options = {"correlation": pd.DataFrame(matrix, list(inputs), list(inputs))}
    return replace(like, values=10 + 2 * matrix.mean() ** 0.5 * _Z, options=options), like


def _field() -> tuple[Load, Load]:
    x, law = np.linspace(0, 1, 200), stats.lognorm(0.3, scale=10)
    given, variance = tvbo.RandomField(law, x, 0.2), np.exp(-25 * (x[:, None] - x) ** 2).mean()
    apart = {f"c{i}": law for i in range(len(given.expansion.amplitudes))}
    return (
        Load(stats.gmean, {"c": given}, 10 * np.exp(0.3 * variance**0.5 * _Z), _MASSES),
        Load(lambda *c: stats.gmean(c), apart, 10 * np.exp(0.3 * _Z / len(apart) ** 0.5), _MASSES),
    )


def _yearly(kind: Callable[[], tuple[Load, Load]]) -> tuple[Load, Load]:
    load, like = kind()
    return load.yearly(), like.yearly()


KINDS: dict[str, Callable[[], tuple[Load, Load]]] = {
    "count": _count,
    "choice": _choice,
    "atom": _atom,
    "kde": _kde,
    "conditional": _conditional,
    "conditional,tabulated": partial(_conditional, math.sqrt),
    "copula": _copula,
    "singular": _singular,
    "field": _field,
}
KINDS |= {
    f"{name},pulses": partial(_yearly, KINDS[name])
    for name in ("count", "choice", "atom", "conditional")
}


def benchmark(kind: str, pf: float, like: bool) -> Benchmark:
    return KINDS[kind]()[like].benchmark(pf)


def beam(points: int, length: float, rough: bool, beta: float) -> Benchmark:
    """The mid-span deflection of a simply supported beam whose stiffness is a lognormal field.

    The reference samples the field at every point, with no expansion, around its design point.
    """
    x = (np.arange(points) + 0.5) / points
    weights = np.minimum(x, 1 - x) * x * (1 - x)  # by the principle of virtual work
    weights /= weights.sum()
    kernel = (lambda r: np.exp(-r)) if rough else (lambda r: np.exp(-(r**2)))
    values, vectors = np.linalg.eigh(kernel(np.abs(x[:, None] - x) / length))
    log_std, load_log_std = 0.3, 0.2
    root = log_std * vectors * np.sqrt(values.clip(0))
    scatter = np.hypot(np.linalg.norm(weights @ root), load_log_std)
    log_limit, centre = beta * scatter, -beta / scatter * weights @ root
    u = np.random.default_rng(0).standard_normal((100_000, points)) + centre
    chances = special.ndtr((np.log(np.exp(-u @ root.T) @ weights) - log_limit) / load_log_std)
    pf = np.mean(chances * np.exp(centre @ centre / 2 - u @ centre))
    stiffness = tvbo.RandomField(stats.lognorm(log_std), x, length, kernel=kernel)
    problem = tvbo.Problem(
        lambda stiffness, load: np.exp(log_limit) - load * np.sum(weights / stiffness),
        {"stiffness": stiffness, "load": stats.lognorm(load_log_std)},
    )
    return Benchmark(problem=problem, reference=Reference(pf=float(pf)))
