"""What `correlation=` and `copula=` say, checked against the inputs."""

from collections.abc import Mapping, Sequence
from itertools import combinations
from typing import Any

import numpy as np

from tvbo.problem import checks
from tvbo.problem.inputs.copulas import Copula
from tvbo.problem.inputs.discrete import Choice
from tvbo.problem.inputs.fields import RandomField
from tvbo.problem.inputs.parts import Input

Pairs = dict[tuple[str, str], float]

_FORM = (
    'correlation must map pairs of inputs to numbers, as in {("a", "b"): 0.8}, or be a DataFrame '
    "whose rows and columns are labelled with inputs."
)


def checked_pairs(correlation: Any, inputs: Mapping[str, Input]) -> Pairs:
    if hasattr(correlation, "columns") and hasattr(correlation, "loc"):
        correlation = _pairs_of_frame(correlation, inputs)
    if not isinstance(correlation, Mapping):
        raise TypeError(_FORM)
    pairs: Pairs = {}
    for pair, value in correlation.items():
        if not isinstance(pair, tuple) or len(pair) != 2 or pair[0] == pair[1]:
            raise ValueError(f"{pair!r} is no pair of two inputs: {_FORM}")
        _check_joinable(pair, inputs, "correlation", "correlated")
        a, b = sorted(pair)
        pearson = checks.finite(value, f"The correlation of {a!r} and {b!r}")
        if pairs.setdefault((a, b), pearson) != pearson:
            raise ValueError(f"The correlation of {a!r} and {b!r} is given twice. Keep one.")
    return pairs


def checked_copulas(copula: Any, inputs: Mapping[str, Input], pairs: Pairs) -> list[Copula]:
    if not isinstance(copula, Mapping) or not all(
        isinstance(names, tuple) and len(names) > 1 for names in copula
    ):
        raise TypeError('copula must map tuples of inputs to models, as in {("a", "b"): model}.')
    joined = {name for pair, pearson in pairs.items() if pearson for name in pair}
    for names in copula:
        _check_joinable(names, inputs, "copula", "joined by a copula")
        for name in names:
            if name in joined:
                raise ValueError(
                    f"{name!r} is in a copula, and also in a correlation or a copula again. "
                    "Put all the inputs that depend on it into one copula."
                )
            joined.add(name)
    return [Copula(names, model) for names, model in copula.items()]


def _check_joinable(names: Sequence[Any], inputs: Mapping[str, Input], by: str, verb: str) -> None:
    for name in names:
        part = inputs[name if name in inputs else checks.one_of(name, inputs, f"input in {by}")]
        obstacles = {
            "it is not random": not part.is_random,
            "it is a field": isinstance(part.distribution, RandomField),
            "it is a Choice, whose labels have no order. Make the other input a function of it": (
                isinstance(part.distribution, Choice)
            ),
            "it is a function of other inputs. Add the dependence to that function": part.parents,
        }
        for obstacle in filter(obstacles.get, obstacles):
            raise ValueError(f"{name!r} cannot be {verb}: {obstacle}.")
        if part.rhythm != inputs[names[0]].rhythm:
            raise ValueError(
                f"{names[0]!r} and {name!r} cannot be {verb}: they must both be variables, "
                "or processes that share a kernel, length and truncation, or a period."
            )


def _pairs_of_frame(frame: Any, inputs: Mapping[str, Input]) -> Pairs:
    names = [checks.one_of(name, inputs, "input in correlation's columns,") for name in frame]
    if len(set(names)) < len(names) or len(frame) != len(names) or set(frame.index) != set(names):
        raise ValueError(
            "The rows and the columns of correlation must name the same inputs, once each, but "
            f"the rows are {list(frame.index)} and the columns {names}."
        )
    matrix = frame.loc[names, names].to_numpy().tolist()
    for i, name in enumerate(names):
        if not np.isclose(checks.finite(matrix[i][i], f"The correlation of {name!r} itself"), 1):
            raise ValueError(
                f"The correlation of {name!r} with itself must be 1, not {matrix[i][i]}. "
                "Is this a covariance matrix?"
            )
    pairs = {}
    for (i, a), (j, b) in combinations(enumerate(names), 2):
        what = f"The correlation of {a!r} and {b!r}"
        upper, lower = checks.finite(matrix[i][j], what), checks.finite(matrix[j][i], what)
        if abs(upper - lower) > 1e-8:
            raise ValueError(
                f"{what} is {upper} on one side of the diagonal, and {lower} opposite."
            )
        if upper:
            pairs[a, b] = upper
    return pairs
