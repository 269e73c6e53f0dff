"""The input that seeds a simulator's own randomness."""

from dataclasses import dataclass

import numpy as np

LARGEST_SEED = 2**31 - 2  # what Fortran's default integer and the usual generators all take


@dataclass(frozen=True)
class Seed:
    """The seed of the simulator's own randomness, whose scatter then counts towards failure.

    Each run gets a fresh integer from 1 to 2³¹ − 2, which is stored with it.
    """


def fresh_seeds(random: np.random.Generator, *shape: int) -> np.ndarray:
    return random.integers(1, LARGEST_SEED, shape, endpoint=True).astype(float)
