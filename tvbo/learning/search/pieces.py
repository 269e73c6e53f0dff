"""Moves between pieces, such as the entries of catalogues, proposed by a mixed-integer solver.

The effect of each single move is measured, and the solver adds them up. Each combination that it
proposes is then tried in full, since the moves interact.
"""

from collections.abc import Callable, Collection

import numpy as np
from scipy import optimize

from tvbo.learning.search.descent import PENALTY, Objective, repaired, rule_slopes
from tvbo.learning.search.space import DesignSpace, Pieces
from tvbo.problem.inputs.joint import Design

_MOST_MOVES = 20  # each may change every variable, so a search seldom takes more than three
_RULE_PENALTY = 1e5  # for a rule broken by its whole range: more than any missed bound costs
_LARGEST = 1e6  # larger coefficients would only upset the solver
_LEAST_SAVING = 1e-5  # of the cost's scale: above the solver's own tolerance
_STARTS = 32  # from which an allowed design is sought, before the rules are called impossible


def best_pieces(
    objective: Objective,
    start: Design,
    settle: Callable[[Design], Design],
    tries: int,
    allowance: float = 0.0,
    excluded: Collection[Pieces] = (),
) -> Design:
    """Move until so many `tries` in a row bring no gain, and never to the `excluded` pieces.

    `settle` optimizes the continuous variables. A bound that is missed by no more than the
    `allowance` counts as met.
    """
    space, best = objective.space, settle(start)
    if not space.has_pieces:
        return best
    tried = {*excluded, space.pieces_of(best)}

    def rank(design: Design) -> tuple[float, bool, float]:
        violation, merit = objective.rank(design, allowance)
        return violation, space.pieces_of(design) in excluded, merit

    for _ in range(_MOST_MOVES):
        model, centre = AdditiveModel(objective, best, 4 * tries, allowance), best
        for attempt in range(tries):
            # Every other try is the cheaper design that misses least, which may not miss at all.
            proposal = model.best(tried, only_cheaper=attempt % 2 == 1)
            if proposal is None:
                continue
            tried.add(space.pieces_of(proposal))
            if rank(candidate := settle(proposal)) < rank(best):
                best = candidate
                break
        if best is centre:
            break
    return best


class AdditiveModel:
    """The objective and the rules around a design: linear in the continuous variables, and a sum
    of the effects of moving each other variable by up to `reach` pieces."""

    def __init__(self, objective: Objective, centre: Design, reach: int, allowance: float) -> None:
        self._space = space = objective.space
        self._origin, self._pieces = space.unit(centre), space.pieces_of(centre)
        self._moves = [
            (column, piece)
            for column, (ends, own) in enumerate(zip(space.pieces, self._pieces, strict=True))
            for piece in range(max(own - reach, 0), min(own + reach + 1, len(ends)))
            if piece != own
        ]
        self._is_plain = np.array([len(ends) == 1 for ends in space.pieces])

        def measure(design: Design) -> np.ndarray:
            cost, failure, *excess = objective.values(design)
            return np.r_[cost + failure, excess, space.rules(design)]

        here = measure(centre)
        slopes = np.zeros((len(here), len(self._origin)))
        if self._is_plain.any():
            cost, failure, *bounds = objective.slopes(centre)
            slopes = np.array([cost + failure, *bounds, *rule_slopes(space, centre)])
        effects = [measure(self._moved([move])) - here for move in self._moves]
        # The columns are the continuous steps, the moves, the miss, and the rules' violation.
        table = np.column_stack([slopes, *effects, 0 * here, 0 * here]).clip(-_LARGEST, _LARGEST)
        split = len(here) - len(space.constraints)
        self._cost, excess, rules = table[0], table[1:split], table[split:]
        rules = np.r_[rules, -rules[space.is_equality]]
        excess[:, -2], rules[:, -1] = -1, 1
        self._rows = np.r_[excess, -rules]
        self._most = np.r_[
            allowance - here[1:split], here[split:], -here[split:][space.is_equality]
        ]

    def best(self, tried: Collection[Pieces], only_cheaper: bool = False) -> Design | None:
        """The best design in pieces not yet `tried`, or None if there is none."""
        dim, count = len(self._origin), len(self._moves)
        columns, pieces = np.array(self._moves).T
        rows = [columns == column for column in np.unique(columns)]  # one move for each variable
        most = [1.0] * len(rows)
        for other in map(np.array, tried):
            differs = other != self._pieces
            rows.append((other[columns] == pieces) - 1.0 * ~differs[columns])
            most.append(differs.sum() - 1)
        matrix = np.r_[self._rows, np.pad(np.array(rows, float), ((0, 0), (dim, 2)))]
        limits = np.r_[self._most, most]
        weights = np.r_[np.zeros(dim + count), PENALTY, _RULE_PENALTY]
        if only_cheaper:
            matrix, limits = np.r_[matrix, self._cost[None]], np.r_[limits, -_LEAST_SAVING]
        found = optimize.milp(
            weights + self._cost * (1e-3 if only_cheaper else 1),
            constraints=optimize.LinearConstraint(matrix, ub=limits),
            integrality=np.r_[np.zeros(dim), np.ones(count), 0, 0],
            bounds=optimize.Bounds(
                np.r_[-self._origin * self._is_plain, np.zeros(count + 2)],
                np.r_[(1 - self._origin) * self._is_plain, np.ones(count), np.inf, np.inf],
            ),
            options={"node_limit": 500},  # a proposal need not be proven best
        )
        if found.x is None:
            return None
        chosen = [move for move, x in zip(self._moves, found.x[dim:-2], strict=True) if x > 0.5]
        # The descent that follows finds the continuous variables better than a linear model can.
        return self._moved(chosen)

    def _moved(self, moves: list[tuple[int, int]]) -> Design:
        unit = self._origin.copy()
        for column, piece in moves:
            unit[column] = self._space.pieces[column][piece].mean()
        return self._space.design(unit)


def nearest_allowed(space: DesignSpace, design: Design, tries: int = 4) -> Design:
    """An allowed design near this one; or, if none is found, the one that breaks rules least."""
    if space.allows(design := repaired(space, design)):
        return design
    origin = space.unit(design)

    def distance(other: Design) -> np.ndarray:
        return np.array([np.square(space.unit(other) - origin).sum(), 0.0])

    objective = Objective(space, distance, lambda at, steps: space.slopes(distance, at, steps))
    return best_pieces(objective, design, lambda other: repaired(space, other), tries)


def any_allowed(space: DesignSpace, first: Design) -> Design:
    """An allowed design, near the `first` if possible. Raises if there seems to be none."""
    nearest = nearest_allowed(space, first, tries=16)
    if space.allows(nearest):
        return nearest

    def violation(design: Design) -> float:
        return space.violations(design).sum()

    spread = np.random.default_rng(0).random((64 * _STARTS, len(space.bounds)))
    starts = sorted(map(space.design, spread), key=violation)
    for start in starts[: _STARTS // 4 if space.catalogues else _STARTS]:
        nearest = min(nearest, nearest_allowed(space, start), key=violation)
        if space.allows(nearest):
            return nearest
    pairs = zip(space.constraints, space.violations(nearest), strict=True)
    raise ValueError(
        f"No design within the bounds meets all the constraints. The nearest found, {nearest}, "
        f"breaks {' and '.join(repr(name) for name, broken in pairs if broken)}."
    )
