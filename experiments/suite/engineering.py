"""Problems from the families of `structures`, sized by importance sampling on the true model."""

import zlib
from collections.abc import Callable

import numpy as np
from numpy.random import Generator
from scipy.special import softmax

from experiments.suite import structures
from experiments.suite.case import Case
from experiments.suite.exact import NODES, Array, nodes_of
from experiments.suite.physical import problem_of
from experiments.suite.structures import Structure

# name: kind, family, probability. The number in a name is its count of inputs.
ENGINEERING: dict[str, tuple[str, Callable[[Generator], Structure], float]] = {
    "members-8": ("envelope", structures.members, 2e-3),
    "truss-10": ("envelope", structures.truss, 1e-3),
    "frame-7": ("envelope", structures.frame, 1e-4),
    "slope-8": ("envelope", structures.slope, 5e-3),
    "strut-4": ("jump", structures.strut, 1e-3),
    "resonance-5": ("resonance", structures.resonance, 3e-3),
    "printed-deflection-5": ("plateau", structures.printed_deflection, 1e-2),
    "footing-4": ("plateau", structures.footing, 1e-4),
    "oscillator-5": ("kink", structures.oscillator, 1e-3),
    "wall-7": ("envelope", structures.wall, 1e-3),
    "column-5": ("pass-fail", structures.column, 1e-3),
    "girder-12": ("envelope", structures.girder, 5e-4),
}
KEPT_ASIDE = list(ENGINEERING)[8:]  # the default was not tuned on these

_PILOTS, _SAMPLES = (10_000, 20_000), 300_000  # which leave an error of about 0.5 % in pf
_CENTRES, _BLOCK = 200, 10_000
_WIDE = 1.6  # the standard deviation of the first sample, which must reach every way of failing


def engineering_case(
    name: str, *, pf: float | None = None, seed: int = 0, samples: int = _SAMPLES
) -> Case:
    """One case. Another `seed` draws a sibling from its family, and `pf` moves its threshold."""
    rng = np.random.default_rng([zlib.crc32(name.encode()), seed])
    kind, family, usual_pf = ENGINEERING[name]
    structure, pf = family(rng), pf or usual_pf
    capacity = _demand_exceeded(structure, pf, samples, rng)

    def margin(x: Array) -> Array:
        return structure.report(structure.demand(x) / capacity, x)

    return Case(problem_of(margin, structure.laws), pf, kind)


def _demand_exceeded(structure: Structure, pf: float, samples: int, rng: Generator) -> float:
    """The demand that is exceeded with probability pf. Each sample is drawn around failures of
    the one before."""
    tables = [nodes_of(law) for law in structure.laws]
    centres, scale = np.zeros((1, len(tables))), _WIDE
    for size in (*_PILOTS, samples):
        u = centres[np.arange(size) % len(centres)] + scale * rng.normal(size=(size, len(tables)))
        weights = np.concatenate(
            [_weights(b, centres, scale) for b in np.array_split(u, 1 + size // _BLOCK)]
        )
        x = [np.interp(score, NODES, table) for score, table in zip(u.T, tables, strict=True)]
        demands = structure.demand(np.stack(x, -1))
        order = np.argsort(-demands)
        failing = order[: np.searchsorted(weights[order].cumsum() / size, pf) + 1]
        # Flatter weights give the rarer ways of failing some centres too.
        chances = softmax(0.7 * np.log(weights[failing]))
        centres, scale = 0.8 * u[rng.choice(failing, _CENTRES, p=chances)], 1.0
    return float(demands[failing[-1]])


def _weights(u: Array, centres: Array, scale: float) -> Array:
    """The standard normal density over that of an even mixture of normals."""
    mixture = np.exp((u @ centres.T - (centres**2).sum(1) / 2) / scale**2).mean(1)
    return scale ** u.shape[1] * np.exp((u**2).sum(1) * (scale**-2 - 1) / 2) / mixture
