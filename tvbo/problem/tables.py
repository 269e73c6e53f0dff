"""A distribution as a table of values by normal score, checked before it is trusted.

knots   the scores of the table, which never fall. Two equal ones make a gap in the values
values  never fall either. Two equal ones make an atom
"""

import numpy as np
from scipy import interpolate, special
from scipy.optimize import elementwise

from tvbo.limits import check_limit
from tvbo.problem.laws import Law

Table = tuple[np.ndarray, np.ndarray]  # knots, values

REACH = 9.0  # scores beyond this have a probability of 1e-19
RESOLVED = 7.0  # and beyond this of 1e-12, the least that tvbo estimates
_FINER = 8
KNOTS = np.linspace(-REACH, REACH, 577)  # where the law is asked
FINE_KNOTS = np.linspace(-REACH, REACH, _FINER * 576 + 1)  # where a cubic fills in

_AGREEMENT = 1e-3  # the relative error that a quantile's tail probability may have
_ROUNDING = 1e-15  # the error of a tail probability that was computed as 1 − p
_DIGITS = 1e-13  # values that differ by less than this share are one value
_LEAST_ATOM = 1e-4  # a smaller one may be a bounded tail that rounding has flattened
_BEND = 0.01  # how far a cell's middle may be from the line or cubic, as a share of its rise
_PARTS = 16  # of a cell that bends
_NARROWEST = 1e-9  # a cell that still bends at this width holds a gap or a kink
_WILD = 30  # no smooth tail rises this many times faster from one knot to the next


def tabulate(law: Law, what: str) -> tuple[Table, float]:
    """The table of a law with density, gaps or atoms, and the probability beyond its reach."""
    values = _checked_quantiles(law, KNOTS)
    kept = _orderly(values)
    knots, values = KNOTS[kept], values[kept]
    if len(knots) < len(KNOTS) // 4:
        raise ValueError(f"{what} has quantiles that fall, or that are not finite.")
    lost = float(special.ndtr(max(knots[0], -knots[-1])))
    fine = interpolate.PchipInterpolator(knots, values)(FINE_KNOTS.clip(knots[0], knots[-1]))
    fine = np.maximum.accumulate(fine).clip(values[0], values[-1])
    rough = _rough_cells(knots, values)
    if not rough.any():
        return (FINE_KNOTS, fine), lost
    cell = (np.searchsorted(knots, FINE_KNOTS) - 1).clip(0, len(rough) - 1)
    smooth = ~rough[cell] & ~np.isin(FINE_KNOTS, knots)
    return _subdivided(law, (knots, values), rough, (FINE_KNOTS[smooth], fine[smooth])), lost


def scores_between(masses: np.ndarray) -> np.ndarray:
    """The scores that part consecutive masses, along the last axis, exact in both tails."""
    masses = masses / masses.sum(-1, keepdims=True)
    below, above = masses.cumsum(-1)[..., :-1], masses[..., ::-1].cumsum(-1)[..., -2::-1]
    scores = special.ndtri(np.minimum(below, above)) * np.where(below < above, 1, -1)
    return np.maximum.accumulate(scores, -1)


def steps(values: np.ndarray, masses: np.ndarray) -> Table:
    """The table of a law that takes just these values."""
    edges = np.r_[-REACH, scores_between(masses).clip(-REACH, REACH), REACH]
    occurs = np.diff(edges) > 0
    knots = np.column_stack([edges[:-1], edges[1:]])[occurs]
    return knots.ravel(), np.repeat(values[occurs], 2).astype(float)


def has_gaps_or_atoms(knots: np.ndarray, values: np.ndarray) -> bool:
    """Whether it has any that matter: rounding makes small ones, and flattens a bounded tail."""
    inner = np.abs(knots[1:] + knots[:-1]) < 2 * RESOLVED
    width, rise = np.diff(knots), np.diff(values)
    low, median, high = np.interp([-1, 0, 1], knots, values)
    least_gap = 1e-3 * (high - low) + 1e-2 * np.abs(values[:-1] - median)
    atoms = np.sum(special.ndtr(knots[1:][rise == 0]) - special.ndtr(knots[:-1][rise == 0]))
    return bool(atoms > _LEAST_ATOM or np.any(inner & (width == 0) & (rise > least_gap)))


def _checked_quantiles(law: Law, z: np.ndarray) -> np.ndarray:
    """Quantiles that the law's own probabilities contradict are solved for, or else NaN."""
    x = law.quantiles(z)
    x = np.where(np.isfinite(x), x.clip(*law.support), np.nan)
    if law.tail_functions is None:
        return x
    x = _onto_atoms(law, x)
    doubtful = np.flatnonzero(~_agree(law, z, x))
    doubtful = doubtful[~_agree(law, z[doubtful], x[doubtful], _DIGITS)]  # as at an atom
    if len(doubtful):
        solved = _solved(law, z[doubtful])
        sound = _agree(law, z[doubtful], solved, _DIGITS)
        x[doubtful[sound]] = solved[sound]  # elsewhere the probabilities are at fault
    return x


def _onto_atoms(law: Law, x: np.ndarray) -> np.ndarray:
    """Quantiles found by iteration only come near an atom, which is usually at a round number."""
    rounded = x.round(9) + 0.0  # the sum turns −0 into 0
    near = np.flatnonzero((x != rounded) & (np.abs(x - rounded) < _DIGITS * (1 + np.abs(x))))
    sides = (np.nextafter(rounded[near], end) for end in (-np.inf, np.inf))
    below, above = (law.tails(side, np.zeros(len(near), bool)) for side in sides)
    atoms = near[above - below > _LEAST_ATOM]
    x[atoms] = rounded[atoms]
    return x


def _agree(law: Law, z: np.ndarray, x: np.ndarray, nudge: float = 0.0) -> np.ndarray:
    """Whether each score's probability is that of its value, give or take a relative `nudge`."""
    upper, wanted = z > 0, special.ndtr(-np.abs(z))
    slack = _AGREEMENT * wanted + _ROUNDING
    outward = np.where(upper, 1, -1) * nudge * (np.abs(x) + 1e-290)
    beyond = law.tails(x + outward, upper)
    before = law.tails(x - outward, upper) if nudge else beyond
    return (beyond <= wanted + slack) & (before >= wanted - slack)


def _solved(law: Law, z: np.ndarray) -> np.ndarray:
    def excess(x: np.ndarray, z: np.ndarray) -> np.ndarray:
        x, z = np.broadcast_arrays(x, z)
        return np.log(law.tails(x, z > 0).clip(1e-300)) - special.log_ndtr(-np.abs(z))

    low, high = law.quantiles(np.array([-1.0, 1.0]))
    found = elementwise.bracket_root(excess, low, high, args=(z,), factor=4, maxiter=40)
    root = elementwise.find_root(excess, found.bracket, args=(z,), maxiter=100)
    return root.x.clip(*law.support)


def _orderly(values: np.ndarray) -> np.ndarray:
    """Which quantiles to keep, so that a wild one takes no other with it."""
    kept, middle = np.zeros(len(values), bool), len(values) // 2
    for sign in (-1, 1):
        side = np.arange(middle, -1 if sign < 0 else len(values), sign)
        side = side[sign * values[side] >= sign * values[middle]]
        outward = sign * values[side]
        # A value that is wild towards the tail exceeds those that follow. One that is wild towards
        # the middle falls short of those before. Of the two ways to sift, take the more sparing.
        side = side[
            max(
                outward <= np.minimum.accumulate(outward[::-1])[::-1],
                outward >= np.maximum.accumulate(outward),
                key=np.count_nonzero,
            )
        ]
        rise = np.abs(np.diff(values[side]) / np.diff(side))
        leaps = (rise[1:] > _WILD * np.maximum.accumulate(rise)[:-1]) & (
            np.abs(KNOTS[side[2:]]) > RESOLVED
        )
        kept[side[: 2 + leaps.argmax()] if leaps.any() else side] = True
    return kept


def _rough_cells(knots: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Where a cubic through every other knot misses the knots between."""
    padded = np.pad(values[::2], 1, "reflect", reflect_type="odd")
    guess = np.convolve(padded, np.array([-1, 9, 9, -1]) / 16, "valid")
    before, middle, after = values[:-2:2], values[1:-1:2], values[2::2]
    missed = _bends(before, middle, after, guess) & (np.abs(knots[1:-1:2]) < RESOLVED)
    # A knot's slope depends on its neighbours, so their cells are in doubt too.
    return np.convolve(np.repeat(missed, 2), np.ones(5))[2 : len(knots) + 1] > 0


def _bends(
    before: np.ndarray, middle: np.ndarray, after: np.ndarray, guess: np.ndarray
) -> np.ndarray:
    return np.abs(middle - guess) > _BEND * (after - before) + _DIGITS * np.abs(middle)


def _subdivided(law: Law, table: Table, rough: np.ndarray, filling: Table) -> Table:
    """Divide the rough cells until each part is straight, or so narrow that it can be closed."""
    points = np.column_stack(table)
    left, right = points[:-1][rough], points[1:][rough]
    found, closed = [points, np.column_stack(filling)], np.empty(0)
    while len(left):
        check_limit("knots in a distribution's table", sum(map(len, found)) + _PARTS * len(left))
        cells = np.linspace(left, right, _PARTS + 1, axis=1)
        z, x = cells[..., 0], cells[..., 1]
        asked = _checked_quantiles(law, z[:, 1:-1].ravel()).reshape(len(z), -1)
        x[:, 1:-1] = np.where((x[:, :1] <= asked) & (asked <= x[:, -1:]), asked, np.nan)
        found.append(cells[:, 1:-1][np.isfinite(x[:, 1:-1])])
        before, middle, after = x[:, :-2:2], x[:, 1::2], x[:, 2::2]
        bent = _bends(before, middle, after, (before + after) / 2)
        left, right = cells[:, :-2:2][bent], cells[:, 2::2][bent]
        found[-1] = found[-1][~np.isin(found[-1][:, 0], z[:, 1::2][bent])]  # it is asked for again
        if np.max(z[:, 2] - z[:, 0]) < _NARROWEST:
            closed = left[:, 0]
            break
    points = np.concatenate(found)
    knots, values = points[points[:, 0].argsort()].T
    for cell in np.searchsorted(knots, np.sort(closed)):
        knots[cell + 1] = knots[cell]
    return knots, np.maximum.accumulate(values)
