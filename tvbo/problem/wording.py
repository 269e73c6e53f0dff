"""A problem's inputs in words and a few numbers, for someone who checks the study."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from tvbo.problem.checks import is_number
from tvbo.problem.inputs.discrete import Choice
from tvbo.problem.inputs.fields import RandomField
from tvbo.problem.inputs.joint import CPU, Design, Inputs
from tvbo.problem.inputs.parts import Input
from tvbo.problem.inputs.processes import PulseProcess, RandomProcess
from tvbo.problem.marginals import Marginal, Piecewise
from tvbo.problem.tables import FINE_KNOTS, RESOLVED
from tvbo.tensors import tensor

# The families that their mean and standard deviation fix, and those that need a bound of zero too.
_FAMILIES = {"norm": "normal", "gumbel_r": "Gumbel", "poisson": "Poisson"}
_POSITIVE_FAMILIES = {"lognorm": "lognormal", "weibull_min": "Weibull", "gamma": "gamma"}
_FAR_SHARE = 1e-3  # a moment with more of itself in the farthest tails may not exist at all
_LISTED = 12


def described_input(inputs: Inputs, name: str, design: Design) -> dict[str, Any]:
    """Its `law` in words, and those that it has of `mean`, `std`, and its 5 and 95 % fractiles."""
    if name in inputs.seeds:
        return {"law": "a fresh seed for each run"}
    part = inputs.resolve(name, design)
    law, words = part.law(inputs.start), _course(part)
    if part.drifts:
        words.append(f"changes with time, and is shown at t = {inputs.start:g}")
    if function := inputs.functions.get(name):
        at = [
            f"{n} = {design[n]:.5g}" if n in design else f"{n} at its median"
            for n in function.names
        ]
        words += [f"given {listed(at)}"] * bool(at)
    row: dict[str, Any] = {"law": "; ".join([law_in_words(law), *words])}
    if is_number(law):
        return row | {"mean": float(law)}
    if isinstance(law, Choice):
        return row
    return row | statistics(
        part.marginal(CPU, inputs.start) if function else inputs.marginals[name]
    )


def law_in_words(law: Any) -> str:
    if is_number(law):
        return "fixed"
    if isinstance(law, Choice):
        return "one of " + listed([f"{label} ({p})" for label, p in law.probabilities.items()])
    family = getattr(getattr(law, "dist", None), "name", None)
    if family is None:
        text = str(law)
        return type(law).__name__ if " at 0x" in text else text
    low, high = law.support()
    if family == "uniform":
        return f"uniform from {low:.5g} to {high:.5g}"
    if family in _FAMILIES and low in (0, -math.inf):
        return _FAMILIES[family]
    if family in _POSITIVE_FAMILIES and low == 0:
        return _POSITIVE_FAMILIES[family]
    given = [*map(_short, law.args), *(f"{key}={_short(x)}" for key, x in law.kwds.items())]
    return f"{family}({', '.join(given)})"


def statistics(marginal: Marginal) -> dict[str, float]:
    """Of the law as tvbo has it, by quadrature: not every law knows its own moments."""
    edges = FINE_KNOTS
    if isinstance(marginal, Piecewise):
        edges = np.union1d(edges, marginal.knots.numpy())
    scores = (edges[1:] + edges[:-1]) / 2
    masses = np.where(scores < 0, np.diff(special.ndtr(edges)), -np.diff(special.ndtr(-edges)))
    values = marginal.from_normal(tensor(scores, CPU)).numpy()
    low, median, high = marginal.from_normal(tensor(special.ndtri([0.05, 0.5, 0.95]), CPU)).tolist()
    found, far = {"low": low, "high": high}, np.abs(scores) > RESOLVED
    with np.errstate(all="ignore"):
        mean = float(masses @ values)
        moments = {"mean": (1, mean), "std": (2, math.sqrt(masses @ (values - mean) ** 2))}
        for name, (order, value) in moments.items():
            parts = masses * np.abs(values - median) ** order
            if parts[far].sum() < _FAR_SHARE * parts.sum():
                # Rounding leaves a trace of a mean that is zero.
                found[name] = value if abs(value) > 1e-9 * (high - low) else 0.0
    return found


def listed(words: Sequence[str]) -> str:
    more = f" and {len(words) - _LISTED} more" * (len(words) > _LISTED)
    return ", ".join(words[:_LISTED]) + more


def _course(part: Input) -> list[str]:
    """How it varies in space and in time."""
    words = []
    if isinstance(field := part.distribution, RandomField):
        words.append(f"a field at {len(field.points):,} points, {_correlation(field)}")
    if isinstance(part.process, RandomProcess):
        words.append(f"a random process, {_correlation(part.process)}")
    if isinstance(part.process, PulseProcess):
        words.append(f"drawn afresh for each period of {part.process.period:g}")
    return words + ["a rate, which accumulates over time"] * part.accumulated


def _correlation(varying: RandomField | RandomProcess) -> str:
    own = " and its own kernel" * (varying.kernel is not None)
    return f"with correlation length {_short(varying.correlation_length)}{own}"


def _short(value: Any) -> str:
    return listed([f"{x:.5g}" for x in np.ravel(value)])
