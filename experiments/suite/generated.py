"""Problems drawn from seeded families. A number at the end of a name is its count of inputs."""

import zlib
from collections.abc import Callable

import numpy as np
from numpy.random import Generator

from experiments.suite import over_time, physical, shapes
from experiments.suite.case import Case
from experiments.suite.shapes import Family, aligned, rotated
from tvbo.problem import Problem

# name: kind, family, inputs, probability
STATIC: dict[str, tuple[str, Family, int, float]] = {
    "wavy-2": ("smooth", rotated(shapes.wavy), 2, 0.5),
    "paraboloid-3": ("smooth", rotated(shapes.paraboloid), 3, 0.1),
    "paraboloid-8": ("smooth", rotated(shapes.paraboloid), 8, 1e-6),
    "power-law-6": ("smooth", physical.power_law, 6, 1e-9),
    "paraboloid-20": ("many-inputs", rotated(shapes.paraboloid), 20, 1e-4),
    "gamma-sum-20": ("many-inputs", physical.gamma_sum, 20, 1e-5),
    "paraboloid-50": ("many-inputs", aligned(shapes.paraboloid), 50, 1e-3),
    "bowl-100": ("many-inputs", aligned(shapes.bowl), 100, 1e-3),
    "power-law-100": ("many-inputs", physical.power_law, 100, 1e-4),
    "corner-2": ("kink", rotated(shapes.corner), 2, 1e-4),
    "corner-5": ("kink", rotated(shapes.corner), 5, 1e-7),
    "weakest-link-6": ("kink", physical.weakest_link, 6, 1e-3),
    "step-2": ("jump", aligned(shapes.step), 2, 1e-2),
    "step-4": ("jump", rotated(shapes.step), 4, 1e-3),
    "step-6": ("jump", rotated(shapes.step), 6, 1e-4),
    "capped-3": ("plateau", rotated(shapes.capped), 3, 1e-3),
    "staircase-4": ("plateau", rotated(shapes.staircase), 4, 2e-2),
    "series-3": ("several-regions", rotated(shapes.series), 3, 1e-3),
    "series-10": ("several-regions", rotated(shapes.series), 10, 1e-6),
    "hidden-2": ("hidden", rotated(shapes.hidden), 2, 1e-5),
    "hidden-5": ("hidden", rotated(shapes.hidden), 5, 1e-3),
    "islands-2": ("remote", rotated(shapes.islands), 2, 1e-4),
    "islands-3": ("remote", aligned(shapes.islands), 3, 1e-6),
    "false-slope-4": ("remote", rotated(shapes.false_slope), 4, 1e-8),
    "sliver-2": ("sliver", rotated(shapes.sliver), 2, 1e-3),
    "wedge-3": ("sliver", rotated(shapes.wedge), 3, 1e-4),
    "exploding-3": ("magnitudes", rotated(shapes.exploding), 3, 1e-3),
    "fatigue-5": ("magnitudes", physical.fatigue, 5, 1e-5),
    "tolerance-stack-4": ("bounded", physical.tolerance_stack, 4, 1e-5),
    "beta-product-3": ("bounded", physical.beta_product, 3, 1e-2),
    "pareto-loads-3": ("heavy-tails", physical.pareto_loads, 3, 1e-6),
    "cauchy-sum-4": ("heavy-tails", physical.cauchy_sum, 4, 1e-2),
    "noisy-2": ("noise", rotated(shapes.noisy), 2, 5e-3),
    "noisy-7": ("noise", rotated(shapes.noisy), 7, 1e-4),
}

OVER_TIME: dict[str, tuple[Callable[[Generator, float], Problem], float]] = {
    "harmonic": (over_time.harmonic, 1e-4),
    "transient": (over_time.transient, 5e-3),
    "yearly-loads": (over_time.yearly_loads, 1e-5),
    "rough-load": (over_time.rough_load, 1e-3),
}


def generate(name: str, *, pf: float | None = None, seed: int = 0) -> Case:
    """One case. Another `seed` draws a sibling from its family, and `pf` moves its threshold."""
    # Seeding by name means that adding a case leaves the others as they are.
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    if name in OVER_TIME:
        timed_family, usual_pf = OVER_TIME[name]
        pf = pf or usual_pf
        return Case(timed_family(rng, pf), pf, "time")
    kind, family, dim, usual_pf = STATIC[name]
    pf = pf or usual_pf
    return Case(family(rng, dim, pf), pf, kind)


def generated_cases() -> dict[str, Case]:
    return {name: generate(name) for name in [*STATIC, *OVER_TIME]}
