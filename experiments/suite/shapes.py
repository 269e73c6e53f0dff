"""Families of failure regions with a given shape in standard normal space.

A family takes a random generator, a dimension and a probability, and returns a margin that fails
with exactly that probability. The margin's argument `v` holds standard normals on its last axis.
"""

from collections.abc import Callable
from functools import wraps

import numpy as np
from numpy.random import Generator
from scipy import integrate, stats
from scipy.special import ndtr

from experiments.suite.exact import NODES, WEIGHTS, Array, any_of, calibrate, paraboloid_tail
from experiments.suite.physical import problem_of
from tvbo.problem import Problem

Margin = Callable[[Array], Array]
Shape = Callable[[Generator, int, float], Margin]
Family = Callable[[Generator, int, float], Problem]


def aligned(shape: Shape) -> Family:
    """Problems in which each coordinate of the shape is one input."""
    return _placed(shape, lambda rng, dim: rng.permutation(np.eye(dim)))


def rotated(shape: Shape) -> Family:
    """Problems in which each coordinate of the shape is a random mixture of all the inputs."""
    return _placed(shape, lambda rng, dim: stats.ortho_group.rvs(dim, random_state=rng))


def _placed(shape: Shape, draw_axes: Callable[[Generator, int], Array]) -> Family:
    @wraps(shape)
    def family(rng: Generator, dim: int, pf: float) -> Problem:
        margin, axes = shape(rng, dim, pf), draw_axes(rng, dim)
        # Like real inputs and margins, these come in unrelated units.
        means, unit = 10 ** rng.uniform(-3, 6, dim), 10 ** rng.uniform(-3, 6)
        stds = means * rng.uniform(0.02, 0.12, dim)
        laws = list(map(stats.norm, means, stds))
        return problem_of(lambda x: unit * margin((x - means) / stds @ axes), laws)

    return family


def _curvatures(rng: Generator, dim: int) -> Array:
    """Curvatures of both signs that fall off, as a few directions usually hold most of them."""
    return rng.uniform(-0.2, 0.4, dim - 1) / np.sqrt(np.arange(1, dim))


def paraboloid(rng: Generator, dim: int, pf: float) -> Margin:
    """A smooth surface with one design point, curved differently in every direction."""
    curvatures = _curvatures(rng, dim)
    level = calibrate(lambda level: paraboloid_tail(level, curvatures), pf, -3, 9)
    return lambda v: level - v[..., 0] + v[..., 1:] ** 2 @ curvatures / 2


def bowl(rng: Generator, dim: int, pf: float) -> Margin:
    """A surface that is curved about as much in each of its many directions."""
    curvatures = rng.choice([-0.6, 0.6]) * rng.uniform(0.5, 1.5, dim - 1) / np.sqrt(dim)
    level = calibrate(lambda level: paraboloid_tail(level, curvatures), pf, -6, 12)
    return lambda v: level - v[..., 0] + v[..., 1:] ** 2 @ curvatures / 2


def wavy(rng: Generator, dim: int, pf: float) -> Margin:
    """A smooth surface that undulates at two wavelengths."""
    amplitudes, frequencies = rng.uniform(0.3, 0.8, 2), rng.uniform([0.8, 2], [1.5, 3])
    phases = rng.uniform(0, 2 * np.pi, 2)

    def wave(across: Array) -> Array:
        return np.sin(np.multiply.outer(across, frequencies) + phases) @ amplitudes

    level = calibrate(lambda level: ndtr(-level - wave(NODES)) @ WEIGHTS, pf, -3, 9)
    return lambda v: level + wave(v[..., 1]) - v[..., 0]


def corner(rng: Generator, dim: int, pf: float) -> Margin:
    """The greatest of up to three planes, with the design point on the kink between them."""
    count = min(dim, 3)
    rho, slopes = rng.uniform(0.1, 0.6), rng.uniform(0.5, 2, count)
    mixing = np.linalg.cholesky(rho + (1 - rho) * np.eye(count))

    def probability(level: float) -> float:  # the planes are independent given their common part
        return ndtr((np.sqrt(rho) * NODES - level) / np.sqrt(1 - rho)) ** count @ WEIGHTS

    level = calibrate(probability, pf, -3, 9)
    return lambda v: (slopes * (level - v[..., :count] @ mixing.T)).max(axis=-1)


def step(rng: Generator, dim: int, pf: float) -> Margin:
    """A plane that drops suddenly past a threshold, as when a contact opens or a brace buckles."""
    threshold, drop = rng.uniform(0.5, 1.5), rng.uniform(0.8, 1.5)
    level = calibrate(
        lambda level: ndtr(threshold) * ndtr(-level) + ndtr(-threshold) * ndtr(drop - level),
        pf,
        -3,
        9,
    )
    return lambda v: level - v[..., 0] - drop * (v[..., 1] > threshold)


def capped(rng: Generator, dim: int, pf: float) -> Margin:
    """A margin that is constant except in a band around the failure surface."""
    margin = paraboloid(rng, dim, pf)
    floor, ceiling = -rng.uniform(0.3, 1), rng.uniform(1, 2)
    return lambda v: np.clip(margin(v), floor, ceiling)


def staircase(rng: Generator, dim: int, pf: float) -> Margin:
    """A margin that is reported in coarse steps, and so is flat almost everywhere."""
    margin, height = paraboloid(rng, dim, pf), rng.uniform(0.3, 0.6)
    return lambda v: height * (np.ceil(margin(v) / height) - 0.5)


def series(rng: Generator, dim: int, pf: float) -> Margin:
    """The least of up to four planes at right angles, each with a fair share of the failures."""
    count = min(dim, 4)
    offsets, slopes = rng.uniform(0, 0.4, count), rng.uniform(0.5, 2, count)
    level = calibrate(lambda level: any_of(ndtr(-level - offsets)), pf, -3, 9)
    return lambda v: (slopes * (level + offsets - v[..., :count])).min(axis=-1)


def hidden(rng: Generator, dim: int, pf: float) -> Margin:
    """A gentle mode governs around the mean, but a steep one causes most of the failures."""
    gentle_pf = pf * rng.uniform(0.02, 0.3)
    gentle, steep = stats.norm.isf([gentle_pf, (pf - gentle_pf) / (1 - gentle_pf)])
    warning = rng.uniform(0.3, 1)  # how far before its surface the steep mode starts to govern
    return lambda v: np.minimum(1 - v[..., 0] / gentle, (steep - v[..., 1]) / warning)


def islands(rng: Generator, dim: int, pf: float) -> Margin:
    """Two separate balls of failure, with safe ground all around them."""
    distances = stats.norm.isf(pf) + rng.uniform(0.5, 0.9, 2)
    centres = distances[:, None] * np.eye(2, dim)
    touching = np.hypot(*distances) / 2
    radius = calibrate(lambda r: stats.ncx2.cdf(r**2, dim, distances**2).sum(), pf, 0, touching)
    return lambda v: ((v[..., None, :] - centres) ** 2).sum(axis=-1).min(axis=-1) - radius**2


def false_slope(rng: Generator, dim: int, pf: float) -> Margin:
    """A margin that first rises on the way to failure, and sinks harmlessly the other way."""
    level = stats.norm.isf(pf)
    growth = np.append(rng.uniform(0.4, 0.6), rng.normal(0, 0.1, dim - 1))
    return lambda v: (level - v[..., 0]) * (0.2 + np.exp(v @ growth))


def sliver(rng: Generator, dim: int, pf: float) -> Margin:
    """A thin curved band that is safe on both sides, like a resonance."""
    centre, bend = stats.norm.isf(pf) - rng.uniform(0.6, 1), rng.uniform(0.05, 0.2)
    middle = centre + bend * NODES**2
    width = calibrate(lambda w: (ndtr(w - middle) - ndtr(-w - middle)) @ WEIGHTS, pf, 0, 2)
    return lambda v: np.hypot(v[..., 0] - centre - bend * v[..., 1] ** 2, width) - 2**0.5 * width


def wedge(rng: Generator, dim: int, pf: float) -> Margin:
    """A sharp wedge, a few degrees wide, that points at the mean."""
    slope = rng.uniform(6, 12)

    def probability(tip: float) -> float:
        def density(depth: float) -> float:
            return np.exp(-((tip + depth) ** 2) / 2) * (2 * ndtr(depth / slope) - 1)

        return integrate.quad(density, 0, 15, epsabs=0)[0] / np.sqrt(2 * np.pi)

    tip = calibrate(probability, pf, -3, 9)
    return lambda v: tip + slope * np.abs(v[..., 1]) - v[..., 0]


def exploding(rng: Generator, dim: int, pf: float) -> Margin:
    """A response that grows exponentially: the margin is nearly 1 when safe, then vast."""
    margin, growth = paraboloid(rng, dim, pf), rng.uniform(3, 5)
    return lambda v: -np.expm1(-growth * margin(v))


def noisy(rng: Generator, dim: int, pf: float) -> Margin:
    """A smooth margin with a repeatable error of a few percent of its spread, as from remeshing."""
    curvatures, amplitude = _curvatures(rng, dim), rng.uniform(0.02, 0.08)
    # A sawtooth this fine is uniform and independent of the smooth part, for any integral.
    teeth = rng.normal(0, 1e6, dim)
    errors, weights = np.polynomial.legendre.leggauss(4)

    def probability(level: float) -> Array:
        return weights @ [paraboloid_tail(level + amplitude * e, curvatures) for e in errors] / 2

    level = calibrate(probability, pf, -3, 9)

    def margin(v: Array) -> Array:
        error = amplitude * (2 * (v @ teeth % 1) - 1)
        return level - v[..., 0] + v[..., 1:] ** 2 @ curvatures / 2 + error

    return margin
