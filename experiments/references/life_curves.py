"""Problems over a service life whose yearly probabilities follow by quadrature.

Given the slow variables, yearly loads are independent, and a smooth load's up-crossings are taken
as Poisson. Each function returns a problem and the probability of having failed by each year's end.
"""

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import special, stats

import tvbo
from tvbo.benchmarks.beams import beam_margin

Array = np.ndarray
Case = tuple[tvbo.Problem, Array]
WEAR_RATE = tvbo.lognormal(0.008, cov=0.3)


def nodes(*laws: Any, count: int) -> tuple[list[Array], Array]:
    """Each law's values on a grid of normal scores, as columns, and the grid's weights."""
    z = np.linspace(-7, 7, count)
    scores = [axis.reshape(-1, 1) for axis in np.meshgrid(*[z] * len(laws))]
    weights = np.exp(-sum(scores[i] ** 2 for i in range(len(laws))) / 2).ravel()
    values = [law.isf(special.ndtr(-x)) for law, x in zip(laws, scores, strict=True)]
    kept = weights > 1e-13
    return [value[kept] for value in values], weights[kept] / weights.sum()


def bar() -> Case:
    """A bar that loses half a per cent of its strength a year, under fifty yearly loads."""
    strength, load = tvbo.lognormal(300, cov=0.1), tvbo.gumbel(120, cov=0.15)
    years = np.arange(1, 51)
    inputs = {"r": strength, "s": tvbo.PulseProcess(load, period=1)}
    problem = tvbo.Problem(lambda r, s, t: r * (1 - 0.005 * t) - s, inputs, time=years)
    (r,), weights = nodes(strength, count=201)
    return problem, weights @ -np.expm1(load.logcdf(r * (1 - 0.005 * years)).cumsum(1))


def wall(likelihood: Callable[[Array], Array] = np.ones_like) -> Case:
    """A wall that wears at an uncertain rate for forty years. `likelihood` weights the rates."""
    strength, load = tvbo.lognormal(3.6, cov=0.08), tvbo.gumbel(1, cov=0.15)
    inputs = {"r": strength, "wear": tvbo.Accumulated(WEAR_RATE), "s": tvbo.PulseProcess(load, 1)}
    problem = tvbo.Problem(lambda r, wear, s: r * np.exp(-wear) - s, inputs, time=(0, 40))
    (r, rate), weights = nodes(strength, WEAR_RATE, count=141)
    weights = weights * likelihood(rate[:, 0])
    capacity = r * np.exp(-rate * np.arange(1, 41))
    return problem, weights @ -np.expm1(load.logcdf(capacity).cumsum(1)) / weights.sum()


def floor() -> Case:
    """A decaying floor under a yearly load and one that changes every five years."""
    strength, yearly = tvbo.lognormal(400, cov=0.12), tvbo.gumbel(90, cov=0.2)
    lasting = tvbo.lognormal(50, cov=0.3)
    inputs = {"r": strength, "s": tvbo.PulseProcess(yearly, 1), "q": tvbo.PulseProcess(lasting, 5)}
    problem = tvbo.Problem(lambda r, s, q, t: r * (1 - 3e-4 * t**2) - s - q, inputs, time=(0, 30))
    ((r,), weights), ((q,), of_q) = nodes(strength, count=101), nodes(lasting, count=101)
    capacity = r[:, None] * (1 - 3e-4 * np.arange(1, 31) ** 2) - q
    logs = yearly.logcdf(capacity).reshape(len(r), len(q), 6, 5).cumsum(3)
    within = np.log1p(np.einsum("q,rqby->rby", of_q, np.expm1(logs)).clip(1e-16 - 1))
    before = within[..., -1].cumsum(1) - within[..., -1]
    return problem, weights @ -np.expm1((within + before[..., None]).reshape(len(r), 30))


@cache
def beam() -> Case:
    """The benchmark `beam-fixed` at (0.22, 0.06), whose load is seen at sixty instants a year."""
    laws = {
        "b": tvbo.lognormal(0.22, cov=0.03),
        "h": tvbo.lognormal(0.06, cov=0.03),
        "fy": tvbo.lognormal(240e6, cov=0.1),
    }
    force, times = tvbo.RandomProcess(tvbo.normal(6e3, cov=0.3), 1 / 12), np.linspace(0, 10, 601)
    inputs = laws | {"depth": tvbo.Accumulated(1e-3), "force": force}
    (b, h, fy), weights = nodes(*laws.values(), count=27)
    level = (beam_margin(b, h, fy, 1e-3 * times, 0.0) / 1.25 - 6e3) / 1.8e3
    # The chance of being below the level at one instant and above it at the next, by Owen's T.
    rho, before, after = np.exp(-(0.2**2)), level[:, :-1], level[:, 1:]
    crossings = np.diff(stats.norm.sf(level)) / 2 + (before * after < 0) / 2
    for x, y in [(before, after), (after, before)]:
        crossings += special.owens_t(x, (y - rho * x) / (x * np.sqrt(1 - rho**2)))
    expected = stats.norm.sf(level[:, :1]) + crossings.cumsum(1)[:, 59::60]
    return tvbo.Problem(beam_margin, inputs, time=times), weights @ -np.expm1(-expected)


def tie() -> Case:
    """A tie that rusts at an uncertain rate for twenty years, under a smooth lognormal load."""
    strength, rate = tvbo.lognormal(3.8, cov=0.1), tvbo.lognormal(0.015, cov=0.25)
    load = tvbo.RandomProcess(stats.lognorm(0.2), correlation_length=0.25)
    inputs = {"r": strength, "rust": tvbo.Accumulated(rate), "s": load}
    problem = tvbo.Problem(lambda r, rust, s: r * np.exp(-rust) - s, inputs, time=(0, 20))
    (r, rates), weights = nodes(strength, rate, count=57)
    level = (np.log(r) - rates * np.linspace(0, 20, 401)) / 0.2
    return problem, weights @ _by_rice(level, 0.25, 20)


@cache
def fast_load() -> Case:
    """Sudret's corroding beam: twenty years of a load whose correlation length is one day."""

    def margin(fy: Any, b0: Any, h0: Any, force: Any, t: Any) -> Any:
        loss = 1e-4 * t
        return (b0 - loss) * (h0 - loss) ** 2 * fy / 4 - force * 5 / 4 - 78.5e3 * b0 * h0 * 25 / 8

    laws = {
        "fy": tvbo.lognormal(240e6, cov=0.1),
        "b0": tvbo.lognormal(0.2, cov=0.05),
        "h0": tvbo.lognormal(0.04, cov=0.1),
    }
    inputs = laws | {"force": tvbo.RandomProcess(tvbo.normal(3500, std=700), 1 / 365)}
    (fy, b0, h0), weights = nodes(*laws.values(), count=41)
    level = (margin(fy, b0, h0, 0, np.linspace(0, 20, 81)) / 1.25 - 3500) / 700
    return tvbo.Problem(margin, inputs, time=(0, 20)), weights @ _by_rice(level, 1 / 365, 20)


def _by_rice(level: Array, length: float, years: int) -> Array:
    """`level` holds a row of standardized barriers for each node, evenly over the years."""
    step, frequency = years / (level.shape[1] - 1), np.sqrt(2) / length
    middle, slope = (level[:, 1:] + level[:, :-1]) / 2, np.diff(level) / step / frequency
    speed = stats.norm.pdf(slope) - slope * stats.norm.sf(slope)
    crossings = (step * frequency * stats.norm.pdf(middle.clip(0)) * speed).cumsum(1)
    each = round(1 / step)
    return -np.expm1(stats.norm.logcdf(level[:, :1]) - crossings[:, each - 1 :: each])
