"""Structures that return a margin for each member, or for many points along each."""

from collections.abc import Callable

import numpy as np

import tvbo
from tvbo.benchmarks.trusses import FREE, GROUPS, NODES, assemble, downward_forces

Margins = Callable[..., np.ndarray]

# A transmission tower of 25 bars, in metres: two top nodes, four at the waist, and four feet.
_WAIST = [(-1, 1), (1, 1), (1, -1), (-1, -1)]
_TOWER_NODES = np.array(
    [(-1, 0, 5), (1, 0, 5)]
    + [(x, y, 2.5) for x, y in _WAIST]
    + [(2.5 * x, 2.5 * y, 0) for x, y in _WAIST]
)
_TOWER_GROUPS = (
    [(0, 1), (0, 3), (1, 2), (0, 4), (1, 5), (1, 4), (1, 3), (0, 2), (0, 5)],
    [(2, 5), (3, 4), (2, 3), (4, 5)],
    [(2, 9), (5, 6), (3, 8), (4, 7), (2, 7), (3, 6), (5, 8), (4, 9)],
    [(2, 6), (3, 7), (4, 8), (5, 9)],
)


def _stretches(nodes: np.ndarray, bars: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
    """The matrix from displacements to the bars' elongations, and their lengths."""
    matrix = np.zeros((len(bars), *nodes.shape))
    axes = np.array([nodes[end] - nodes[start] for start, end in bars], float)
    lengths = np.linalg.norm(axes, axis=1)
    for row, (start, end), axis in zip(matrix, bars, axes / lengths[:, None], strict=True):
        row[start], row[end] = -axis, axis
    return matrix.reshape(len(bars), -1), lengths


def _along_bars(stress: np.ndarray, bending: np.ndarray, points: int) -> np.ndarray:
    """The stress at some points of each bar, with bending that peaks between its ends."""
    s = (np.arange(points) + 0.5) / points
    return (stress[..., None] + bending[..., None] * 4 * s * (1 - s)).reshape(len(stress), -1)


def tower(points: int = 1) -> tvbo.Problem:
    """An indeterminate space truss, whose bars yield in tension or compression."""
    stretch, lengths = _stretches(_TOWER_NODES, [bar for bars in _TOWER_GROUPS for bar in bars])
    stretch, group = stretch[:, :18], np.repeat(range(4), list(map(len, _TOWER_GROUPS)))

    def margins(**x: np.ndarray) -> np.ndarray:
        areas = np.stack([x[f"a{i}"] for i in range(4)], 1)[:, group]
        loads = np.zeros((len(areas), 18))
        loads[:, [0, 1, 4, 2, 5]] = np.stack([x[n] for n in ("fx", "y0", "y1", "z0", "z1")], 1)
        loads[:, [2, 5]] *= -1
        stiffness = stretch.T @ ((areas / lengths)[..., None] * stretch)
        moved = np.linalg.solve(stiffness, loads[..., None])[..., 0]
        stress = np.abs(moved @ stretch.T / lengths)
        bending = 30 * x["y0"][:, None] / 40e3 * lengths**2 / areas
        return x["fy"][:, None] - _along_bars(stress, bending, points)

    sizes = 4.0e-4, 1.0e-4, 2.3e-4, 3.6e-4
    inputs = {f"a{i}": tvbo.lognormal(size, cov=0.1) for i, size in enumerate(sizes)}
    inputs |= {"fy": tvbo.lognormal(3.2e8, cov=0.08), "fx": tvbo.normal(10e3, std=15e3)}
    inputs |= {name: tvbo.gumbel(40e3, cov=0.2) for name in ("y0", "y1")}
    inputs |= {name: tvbo.lognormal(30e3, cov=0.2) for name in ("z0", "z1")}
    return tvbo.Problem(margins, inputs, vectorized=True)


def warren(points: int = 1) -> tvbo.Problem:
    """A bridge truss of 23 bars, by utilization: yield in tension, and buckling in compression."""
    bars = [bar for group in GROUPS for bar in group]
    stretch, lengths = _stretches(NODES, bars)
    loads = np.array([downward_forces([node]) for node in range(1, 12, 2)])
    influence = (stretch[:, FREE] / lengths[:, None] @ np.linalg.solve(assemble(bars), loads.T)).T
    is_diagonal = lengths < 3

    def margins(**x: np.ndarray) -> np.ndarray:
        force = np.stack([x[f"p{i}"] for i in range(6)], 1) @ influence
        area = np.where(is_diagonal, x["diagonal"][:, None], x["chord"][:, None])
        euler = np.pi**2 * x["E"][:, None] * 1.6 * area**2 / lengths**2
        tension, buckling = force / (area * x["fy"][:, None]), -force / euler
        return 1 - _along_bars(np.maximum(tension, buckling), 0.02 + 0 * force, points)

    inputs = {f"p{i}": tvbo.gumbel(5e4, cov=0.15) for i in range(6)}
    inputs |= {"chord": tvbo.lognormal(2.15e-3, cov=0.07), "E": tvbo.lognormal(2.1e11, cov=0.1)}
    inputs |= {"diagonal": tvbo.lognormal(1.05e-3, cov=0.07), "fy": tvbo.lognormal(3.2e8, cov=0.08)}
    return tvbo.Problem(margins, inputs, vectorized=True)


def girder(sections: int = 2000) -> tvbo.Problem:
    """A tapered girder under six loads, whose worst section moves with the loads."""
    at, where = np.linspace(0, 1, sections + 2)[1:-1], np.arange(1, 7)[:, None] / 7
    influence = np.minimum(at * (1 - where), where * (1 - at))

    def margins(**x: np.ndarray) -> np.ndarray:
        moment = np.stack([x[f"p{i}"] for i in range(6)], 1) @ influence
        depth = x["left"][:, None] * (1 - at) + x["right"][:, None] * at
        return x["fy"][:, None] * depth**2 * (0.1 + 3.6 * at * (1 - at)) - moment

    inputs = {f"p{i}": tvbo.gumbel(1, cov=0.35) for i in range(6)}
    inputs |= {name: tvbo.normal(1, cov=0.05) for name in ("left", "right")}
    return tvbo.Problem(margins, inputs | {"fy": tvbo.lognormal(1.75, cov=0.08)}, vectorized=True)
