"""Structures and soils as their solvers report them: by the worst member, with jumps, or coarsely.

Each family draws a `Structure` from a random generator. Its size is left open: `engineering` scales
the demand until failure has the wanted probability.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.random import Generator

from experiments.suite.exact import Array
from tvbo import gumbel, lognormal, normal


@dataclass(frozen=True)
class Structure:
    """Attributes:
    laws: The inputs, which `demand` and `report` get on the last axis of one array.
    demand: Proportional to the utilization, at 1 of which the structure fails.
    report: The margin that the solver returns, from the utilization and the inputs.
    """

    laws: list[Any]
    demand: Callable[[Array], Array]
    report: Callable[[Array, Array], Array] = lambda used, _: 1 - used


def _safety_factor(used: Array, _: Array) -> Array:
    return 1 / used - 1


def members(rng: Generator) -> Structure:
    """The worst of six members, of three materials, which share five loads."""
    shares, material = rng.dirichlet(np.ones(5), 6), [0, 0, 1, 1, 2, 2]
    laws = [lognormal(200, cov=rng.uniform(0.07, 0.13)) for _ in range(3)]
    laws += [gumbel(100, cov=rng.uniform(0.15, 0.3)) for _ in range(5)]
    return Structure(laws, lambda x: (x[..., 3:] @ shares.T / x[..., material]).max(-1))


def truss(rng: Generator) -> Structure:
    """The yield stress less the highest stress in a Warren truss of 23 bars, under six loads."""
    loads_at, cuts = np.arange(6) + 0.5, np.arange(1, 12) / 2  # in bays
    moments = np.minimum.outer(cuts, loads_at) * (6 - np.maximum.outer(cuts, loads_at)) / 6
    shears = (np.arange(12)[:, None] / 2 < loads_at) - loads_at / 6
    forces, group = np.vstack([moments, shears]), np.array([0, 1] * 5 + [0] + [2] * 12)
    # Each group of bars is sized for its worst, with a little to spare.
    worst = np.array([np.abs(forces[group == g].sum(1)).max() for g in range(3)])
    forces = forces / (worst * rng.uniform(1, 1.06, 3))[group, None]
    laws = [lognormal(355, cov=0.07), *(lognormal(1, cov=rng.uniform(0.04, 0.1)) for _ in range(3))]
    laws += [gumbel(50, cov=rng.uniform(0.15, 0.25))] * 6
    return Structure(
        laws,
        lambda x: (np.abs(x[..., 4:] @ forces.T) / x[..., 1 + group]).max(-1) / x[..., 0],
        lambda used, x: x[..., 0] * (1 - used),
    )


def frame(rng: Generator) -> Structure:
    """The collapse load factor of a portal frame with five hinges: beam, sway or combined."""
    rotations = np.array([[0, 1, 2, 1, 0], [1, 1, 0, 1, 1], [1, 0, 2, 2, 1]])
    sway = rng.uniform(0.6, 0.9)
    travel = np.array([[0, 1], [sway, 0], [sway, 1]])
    laws = [lognormal(150, cov=rng.uniform(0.08, 0.15)) for _ in range(5)]
    laws += [gumbel(50, cov=rng.uniform(0.3, 0.4)), gumbel(60, cov=rng.uniform(0.15, 0.25))]
    return Structure(
        laws, lambda x: (x[..., 5:] @ travel.T / (x[..., :5] @ rotations.T)).max(-1), _safety_factor
    )


def slope(rng: Generator) -> Structure:
    """The least factor of safety of 24 slip circles, in six layers of undrained clay."""
    depths = np.linspace(0, 2, 7)  # of the layers' boundaries, in heights of the slope
    reach, above = (a.ravel() for a in np.meshgrid(depths[1:], [0.3, 0.6, 1, 1.5]))
    radii = (reach + above)[:, None]
    arcs = -np.diff(np.arccos(np.minimum((depths + above[:, None]) / radii, 1))) * radii
    arcs *= 1 + (depths[1:] > 1)  # below the toe a circle passes through a layer twice
    means = 30 + rng.uniform(5, 15) * depths[1:]
    # Deeper circles are a little nearer to failure, but average over more layers.
    driving = arcs @ means * (1 + 0.2 * reach) * rng.uniform(0.95, 1, len(reach))
    laws = [lognormal(mean, cov=rng.uniform(0.2, 0.3)) for mean in means]
    laws += [normal(19, std=1), gumbel(10, cov=0.3)]

    def demand(x: Array) -> Array:
        pressure = 3 * reach * x[..., 6:7] + x[..., 7:]
        return (driving * pressure / (57 * reach + 10) / (x[..., :6] @ arcs.T)).max(-1)

    return Structure(laws, demand, _safety_factor)


def strut(rng: Generator) -> Structure:
    """A deflection that grows gently with the load, and jumps when the strut buckles."""
    laws = [lognormal(2e11, cov=0.05), lognormal(1e-6, cov=rng.uniform(0.05, 0.12))]
    laws += [normal(3, std=0.06), gumbel(1e5, cov=rng.uniform(0.15, 0.3))]
    return Structure(
        laws,
        lambda x: x[..., 3] * x[..., 2] ** 2 / (x[..., 0] * x[..., 1]),
        lambda used, _: np.where(used < 1, 1 - 0.3 * used, -4 - used),
    )


def resonance(rng: Generator) -> Structure:
    """The amplitude of a lightly damped machine floor, tuned well above the forcing frequency."""
    laws = [lognormal(1, cov=0.1), lognormal(1, cov=0.06), lognormal(0.01, cov=0.3)]
    laws += [normal(rng.uniform(0.79, 0.82), std=0.03), lognormal(1, cov=0.15)]

    def amplitude(x: Array) -> Array:
        stiffness, mass, damping, frequency, force = np.moveaxis(x, -1, 0)
        ratio = frequency * np.sqrt(mass / stiffness)
        return force / stiffness / np.hypot(1 - ratio**2, 2 * damping * ratio)

    return Structure(laws, amplitude)


def printed_deflection(rng: Generator) -> Structure:
    """A beam's deflection under two loads, printed in whole millimetres."""
    limit = rng.integers(12, 30)
    laws = [lognormal(3e4, cov=0.12), normal(0.5, std=0.015), normal(6, std=0.05)]
    laws += [normal(10, std=1), gumbel(30, cov=rng.uniform(0.2, 0.35))]

    def deflection(x: Array) -> Array:
        modulus, depth, span, spread, point = np.moveaxis(x, -1, 0)
        return (5 * spread * span / 384 + point / 48) * span**3 / (modulus * depth**3)

    return Structure(laws, deflection, lambda used, _: limit - np.round(used * (limit - 0.5)))


def footing(rng: Generator) -> Structure:
    """The bearing capacity that a strip footing has left, which is never below zero."""
    laws = [lognormal(rng.uniform(5, 20), cov=0.3), normal(rng.uniform(26, 34), std=2)]
    laws += [normal(18, std=1), gumbel(400, cov=rng.uniform(0.1, 0.25))]

    def demand(x: Array) -> Array:
        cohesion, friction, weight, load = np.moveaxis(x, -1, 0)
        n_c, n_q, n_weight = _bearing_factors(np.radians(friction))
        return load / (cohesion * n_c + weight * (n_q + n_weight))

    return Structure(laws, demand, lambda used, x: np.maximum(x[..., 3] * (1 / used - 1), 0))


def oscillator(rng: Generator) -> Structure:
    """The ductility that a blast asks of an elastic, perfectly plastic oscillator."""
    laws = [lognormal(1, cov=0.05), lognormal(40, cov=0.1), lognormal(1, cov=0.1)]
    laws += [lognormal(rng.uniform(0.6, 0.9), cov=0.2), lognormal(rng.uniform(0.2, 0.4), cov=0.2)]

    def ductility(x: Array) -> Array:
        mass, stiffness, strength, blast, duration = np.moveaxis(x, -1, 0)
        step = 0.02
        position, speed, spring, peak = np.zeros((4, *mass.shape))
        for t in np.arange(step / 2, 1.5, step):
            speed = speed + step * (blast * np.exp(-t / duration) - spring) / mass
            spring = np.clip(spring + stiffness * speed * step, -strength, strength)
            position = position + step * speed
            peak = np.maximum(peak, position)
        return peak * stiffness / strength

    return Structure(laws, ductility)


def wall(rng: Generator) -> Structure:
    """The least factor of safety of a gravity wall: in sliding, overturning and bearing."""
    laws = [normal(32, std=2.5), normal(18, std=1), gumbel(12, cov=0.35), normal(24, std=0.8)]
    laws += [lognormal(0.55, cov=0.1), normal(30, std=1.5), lognormal(10, cov=0.3)]
    sizing = rng.uniform(0.92, 1.08, 3) * [1.3, 2.2, 4.3]

    def demand(x: Array) -> Array:
        fill, weight, surcharge, concrete, grip, ground, cohesion = np.moveaxis(x, -1, 0)
        active, own = np.tan(np.radians(45 - fill / 2)) ** 2, 10 * concrete
        thrust = active * (12.5 * weight + 5 * surcharge)
        moment = active * (20.8 * weight + 12.5 * surcharge)
        n_c, _, n_weight = _bearing_factors(np.radians(ground))
        bearing = (own / 2.5 + 0.5 * moment) / (cohesion * n_c + 20 * n_weight) / 1.4
        used = [thrust / (grip * own), moment / (1.5 * own), bearing]
        return (np.stack(used, -1) * sizing).max(-1)

    return Structure(laws, demand, _safety_factor)


def column(rng: Generator) -> Structure:
    """Only whether a slender column stood, under an axial force and a moment."""
    squash, slender = rng.uniform(0.3, 0.6), rng.uniform(0.1, 0.2)
    laws = [lognormal(1, cov=0.08), lognormal(1, cov=0.05), normal(1, std=0.03)]
    laws += [normal(1, std=rng.uniform(0.1, 0.2)), gumbel(1, cov=rng.uniform(0.2, 0.35))]

    def demand(x: Array) -> Array:
        strength, modulus, size, force, moment = np.moveaxis(x, -1, 0)
        magnified = moment * np.exp(slender * force / (modulus * size**4))
        return (squash * force / size**2 + (1 - squash) * magnified / size**3) / strength

    return Structure(laws, demand, lambda used, _: used < 1)


def girder(rng: Generator) -> Structure:
    """The worst of seven sections of a beam over four spans, with its own load on each span."""
    # The three-moment equation, for a unit load on each of the equal spans.
    beside = np.eye(3, 4) + np.eye(3, 4, 1)
    hogging = np.linalg.solve(4 * np.eye(3) + np.eye(3, k=1) + np.eye(3, k=-1), beside / 4)
    moments = np.vstack([hogging, np.eye(4) / 8 - beside.T @ hogging / 2])
    usual = 0.5 * moments.sum(1) + 1.5 * moments.max(1)
    moments = moments / (usual * rng.uniform(1, 1.1, 7))[:, None]
    laws = [lognormal(1, cov=rng.uniform(0.06, 0.12)) for _ in range(7)]
    laws += [normal(0.5, std=0.05), *[gumbel(0.6, cov=rng.uniform(0.25, 0.35))] * 4]
    return Structure(laws, lambda x: ((x[..., 7:8] + x[..., 8:]) @ moments.T / x[..., :7]).max(-1))


def _bearing_factors(friction: Array) -> tuple[Array, Array, Array]:
    """Those of cohesion, overburden and the soil's weight, as in Eurocode 7."""
    tangent = np.tan(friction)
    n_q = np.exp(np.pi * tangent) * np.tan(np.pi / 4 + friction / 2) ** 2
    return (n_q - 1) / tangent, n_q, 2 * (n_q - 1) * tangent
