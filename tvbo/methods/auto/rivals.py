"""The search of the whole design space for a design that could beat the best."""

from collections.abc import Collection, Sequence

import numpy as np

from tvbo.learning.search.descent import repaired
from tvbo.learning.search.space import Pieces
from tvbo.learning.task import Task
from tvbo.methods.auto.incumbent import WIDEST_STEP
from tvbo.methods.auto.local_cost import LocalCost
from tvbo.problem.inputs.joint import Design

_SAMPLES, _FEW_VARIABLES = 32, 4  # so many designs for each of few variables
_REPAIRS = 16  # designs at least, moved onto the constraints if too few meet them
_STARTS, _START_SPACING = 3, 0.2  # of descents; they differ by this share of a range
_TRIES = 4  # of other entries of the catalogues, in a row and in vain
_OVER_THE_BAR = 0.1  # of the scale: a descent from a design so much too dear may still get under
_SAME = 0.03  # of each range: so near to a visited design, there is nothing new to find


def spread_of_designs(task: Task, best: LocalCost) -> list[Design]:
    """Allowed designs all over the box."""
    space, dim = best.goal.space, len(best.design)
    # No sample covers many variables. There the descents do the searching, with longer steps.
    is_small = dim <= _FEW_VARIABLES
    units = task.stream.sobol(_SAMPLES * dim if is_small else _REPAIRS, dim).cpu().numpy()
    designs = [*task.designs[: None if is_small else 1], *map(space.design, units)]
    if len(allowed := list(filter(space.allows, designs))) >= _REPAIRS:
        return allowed
    return list(filter(space.allows, (repaired(space, d) for d in designs[-_REPAIRS:]))) + allowed


def most_promising(
    visited: Sequence[LocalCost],
    designs: Sequence[Design],
    excluded: Collection[Pieces],
    bar: float,
    optimism: float,
) -> Design | None:
    """A new design whose merit is below `bar`, each judged from the nearest of those `visited`.

    The first of those is the best so far. Descents start from the best few of `designs`.
    """
    best = visited[0]
    goal, space, scale = best.goal, best.goal.space, best.scale
    centres = np.array([space.unit(local.design) for local in visited])

    def nearest(design: Design) -> LocalCost:
        return visited[np.linalg.norm(centres - space.unit(design), axis=1).argmin()]

    def merit(design: Design) -> float:
        return nearest(design).merit(design, scale, optimism, allowance(best, design))

    def is_new(design: Design) -> bool:
        pieces, distances = space.pieces_of(design), np.abs(centres - space.unit(design)).max(1)
        return pieces not in excluded and not any(
            distance <= _SAME and pieces == space.pieces_of(local.design)
            for distance, local in zip(distances, visited, strict=True)
        )

    cheap = (d for d in designs if goal.cost(d, optimism) / scale < bar + _OVER_THE_BAR)
    starts: list[Design] = []
    is_small = len(best.design) <= _FEW_VARIABLES
    for design in sorted(cheap, key=merit):
        taken = np.array([centres[0], *map(space.unit, starts)])
        if np.abs(taken - space.unit(design)).max(1).min() > _START_SPACING:
            starts.append(design)
        if len(starts) == (_STARTS if is_small else 1):
            break
    radius = WIDEST_STEP if is_small and not best.sure_miss(best.design) else 1.0
    found = [nearest(start).descend(start, radius, optimism) for start in starts]
    if optimism and (space.has_pieces or radius > WIDEST_STEP):
        seen = {*excluded, *(space.pieces_of(local.design) for local in visited)}
        found.append(best.search(radius, _TRIES, seen if space.has_pieces else (), optimism))
    return min((d for d in found if is_new(d) and merit(d) < bar), key=merit, default=None)


def allowance(best: LocalCost, design: Design) -> float:
    """The miss that a rival is forgiven. Another entry of a catalogue cannot be nudged until it
    meets a bound, so it gets the benefit of the doubt."""
    space = best.goal.space
    return best.noise * (space.pieces_of(design) != space.pieces_of(best.design))
