"""The life-cycle cost of two trusses, from Kroetz, Moustapha, Beck and Sudret (2020).

Units are newtons, metres and years. The first is a Warren truss, 24 m long and 2 m high, with a
load on each top node. Its bottom bars are group 1, its diagonals group 2 and its top bars group 3:

      1---3---5---7---9---11
     / \\ / \\ / \\ / \\ / \\ / \\
    0---2---4---6---8---10--12
"""

from functools import cache
from itertools import combinations
from typing import Any

import numpy as np
from numpy.typing import NDArray

from tvbo.benchmarks.benchmark import Benchmark, Reference, Values
from tvbo.problem import Accumulated, Problem, PulseProcess, RandomProcess, lognormal, normal

Array = NDArray[np.float64]

NODES = np.array([(2.0 * node, 2.0 * (node % 2)) for node in range(13)])
GROUPS = (
    [(node, node + 2) for node in range(0, 12, 2)],
    [(node, node + 1) for node in range(12)],
    [(node, node + 2) for node in range(1, 11, 2)],
)
# Node n moves by freedoms 2n and 2n + 1. Node 0 is pinned, and node 12 is on a roller.
FREE = np.setdiff1d(np.arange(NODES.size), [0, 1, 25])
CORROSION_RATE = 1e-5


def assemble(bars: list[tuple[int, int]]) -> Array:
    """The stiffness matrix of some bar elements with EA = 1, over the free degrees of freedom."""
    stiffness = np.zeros((NODES.size, NODES.size))
    for start, end in bars:
        axis = NODES[end] - NODES[start]
        length = np.linalg.norm(axis)
        stretch = np.concatenate([-axis, axis]) / length
        freedoms = [2 * start, 2 * start + 1, 2 * end, 2 * end + 1]
        stiffness[np.ix_(freedoms, freedoms)] += np.outer(stretch, stretch) / length
    return stiffness[np.ix_(FREE, FREE)]


def downward_forces(nodes: list[int]) -> Array:
    """The load vector of a unit weight on each of some nodes."""
    forces = np.zeros_like(NODES)
    forces[nodes, 1] = -1.0
    return forces.ravel()[FREE]


@cache
def _flexibilities() -> tuple[float, ...]:
    """Each group's share of the midspan deflection, for a unit load and EA = 1.

    The stiffness is K = Σ EAᵢ Kᵢ. The truss is statically determinate, so its inverse is exactly
    Σ S⁻¹ Kᵢ S⁻¹ / EAᵢ with S = Σ Kᵢ, and one solution of the system serves every sample.
    """
    matrices = [assemble(bars) for bars in GROUPS]
    forces = np.column_stack([downward_forces([1, 3, 5, 7, 9, 11]), downward_forces([6])])
    loaded, virtual = np.linalg.solve(np.sum(matrices, axis=0), forces).T
    return tuple(float(virtual @ matrix @ loaded) for matrix in matrices)


def _corroded(area: Values, depth: Values) -> Values:
    return np.pi * np.maximum(np.sqrt(area / np.pi) - depth, 0.0) ** 2


def truss_margin(
    e1: Values,
    e2: Values,
    e3: Values,
    a1: Values,
    a2: Values,
    a3: Values,
    depth1: Values,
    depth2: Values,
    depth3: Values,
    load: Values,
) -> Values:
    """0.1 m less the midspan deflection, given each group's modulus, area and corrosion depth."""
    rigidities = e1 * _corroded(a1, depth1), e2 * _corroded(a2, depth2), e3 * _corroded(a3, depth3)
    shares = zip(_flexibilities(), rigidities, strict=True)
    return 0.1 - load * sum(flexibility / rigidity for flexibility, rigidity in shares)


def truss_cost(r1: float, r2: float, r3: float) -> float:
    return 1e4 * (r1**2 + r2**2 + r3**2)


def truss_failure_cost(r1: float, r2: float, r3: float) -> float:
    return 10 * truss_cost(r1, r2, r3)


def _truss(corrosion_rate: Any, *, correlated: bool) -> Benchmark:
    depths = {f"depth{group}": Accumulated(corrosion_rate) for group in (1, 2, 3)}
    problem = Problem(
        truss_margin,
        {
            **{f"e{group}": lognormal(210e9, cov=0.1) for group in (1, 2, 3)},
            "a1": lambda r1: lognormal(np.pi * r1**2, cov=0.1),
            "a2": lambda r2: lognormal(np.pi * r2**2, cov=0.1),
            "a3": lambda r3: lognormal(np.pi * r3**2, cov=0.1),
            **depths,
            "load": RandomProcess(normal(50e3, std=7.5e3), correlation_length=1.0),
        },
        correlation=dict.fromkeys(combinations(depths, 2), 0.8) if correlated else None,
        time=np.linspace(0.0, 30.0, 151),
        design=dict.fromkeys(("r1", "r2", "r3"), (0.02, 0.04)),
        vectorized=True,
    )
    # Corrosion takes so little of a bar that the three scenarios have the same optimum.
    reference = Reference(pf=4.6e-3, design={"r1": 0.0302, "r2": 0.02, "r3": 0.0302}, cost=23.12)
    return Benchmark(
        problem=problem,
        reference=reference,
        cost=truss_cost,
        failure_cost=truss_failure_cost,
        discount_rate=0.01,
    )


def truss_fixed() -> Benchmark:
    """The cheapest 23-bar truss over thirty years, corroding at a known rate."""
    return _truss(CORROSION_RATE, correlated=False)


def truss_variable() -> Benchmark:
    """The cheapest 23-bar truss over thirty years, corroding at three correlated rates."""
    return _truss(lognormal(CORROSION_RATE, cov=0.3), correlated=True)


def truss_pulse() -> Benchmark:
    """The cheapest 23-bar truss over thirty years, with new correlated corrosion rates yearly."""
    return _truss(PulseProcess(lognormal(CORROSION_RATE, cov=0.3), period=1.0), correlated=True)


# The two-bar truss. Its geometry is assumed: these values reproduce the published optimum.
HALF_SPAN, RISE = 0.30, 0.15
BAR_LENGTH = float(np.hypot(HALF_SPAN, RISE))


def two_bar_margins(
    r1: Values, r2: Values, modulus: Values, strength: Values, horizontal: Values, vertical: Values
) -> dict[str, Values]:
    """The axial force that each mode has to spare, under two loads on the apex."""
    sideways = horizontal * BAR_LENGTH / (2 * HALF_SPAN)  # pulls bar 1 and pushes bar 2
    downward = vertical * BAR_LENGTH / (2 * RISE)  # pushes both

    def euler_load(radius: Values) -> Values:
        return np.pi**2 * modulus * (np.pi * radius**4 / 4) / BAR_LENGTH**2

    return {
        "rupture1": np.pi * r1**2 * strength - (sideways - downward),
        "buckling1": euler_load(r1) - (downward - sideways),
        "buckling2": euler_load(r2) - (downward + sideways),
    }


def two_bar_cost(r1: float, r2: float) -> float:
    return 1e5 * np.pi * (r1**2 + r2**2) * BAR_LENGTH


def two_bar_failure_cost(r1: float, r2: float) -> float:
    return 10 * two_bar_cost(r1, r2)


def two_bar() -> Benchmark:
    """The cheapest two-bar truss under two random loads, with three competing failure modes."""
    problem = Problem(
        two_bar_margins,
        {
            "modulus": normal(70e9, cov=0.03),
            "strength": normal(24.5643e6, cov=0.1),
            "horizontal": RandomProcess(normal(2e3, cov=0.2), correlation_length=1 / 12),
            "vertical": RandomProcess(normal(1e3, cov=0.2), correlation_length=1 / 12),
        },
        time=np.linspace(0.0, 10.0, 601),
        design={"r1": (0.004, 0.006), "r2": (0.004, 0.006)},
        vectorized=True,
    )
    return Benchmark(
        problem=problem,
        reference=Reference(pf=3.89e-3, design={"r1": 0.00436, "r2": 0.00529}, cost=5.125),
        cost=two_bar_cost,
        failure_cost=two_bar_failure_cost,
        discount_rate=0.02,
    )
