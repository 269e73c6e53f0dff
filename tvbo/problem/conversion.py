"""From what the user gives as an input's distribution to its `Marginal`."""

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from scipy import special, stats

from tvbo.notices import warn
from tvbo.problem.checks import finite, is_number
from tvbo.problem.inputs.discrete import Choice, discrete_table
from tvbo.problem.inputs.kde import kde_table
from tvbo.problem.laws import as_law, is_discrete, scipy_parameters, scipy_twin
from tvbo.problem.marginals import Lognormal, Marginal, Normal, Piecewise, Tabulated, Uniform
from tvbo.problem.tables import FINE_KNOTS, Table, has_gaps_or_atoms, tabulate
from tvbo.tensors import tensor

_MOST_LOST = 1e-8  # a table may end short of so much probability without a warning


@contextmanager
def quietly() -> Iterator[None]:
    """scipy warns in far tails, where its values are checked here."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        yield


def as_marginal(value: Any, what: str, device: torch.device) -> Marginal:
    """The marginal of a number, a `Choice`, or a distribution of scipy or torch."""
    if is_number(value):
        return Normal(finite(value, what), 0.0)
    if isinstance(value, Choice):
        return _from_table(value.table(), device)
    if isinstance(value, stats.gaussian_kde):
        return _from_table(kde_table(value, what), device)
    # A design search makes thousands of these two, so they are not asked for their quantiles.
    if found := scipy_parameters(value, stats.norm):
        return Normal(found["loc"], found["scale"])
    if (found := scipy_parameters(value, stats.lognorm)) and found["s"] > 0 and not found["loc"]:
        return Lognormal(found["scale"], found["s"])
    value = scipy_twin(value, what)
    with quietly():
        law = as_law(value, what)
        lower = law.quantile_functions[0]
        quartiles = np.asarray(lower(special.ndtr(np.array([[-1.0], [0.0], [1.0]]))), dtype=float)
        if quartiles.size != 3:
            raise ValueError(f"{what} has array parameters. Give each variable its own name.")
        low, median, high = quartiles.ravel().tolist()
        if not math.isfinite(low + median + high):
            raise ValueError(f"{what} has invalid parameters: is its scale positive and finite?")
        if is_discrete(value):
            return _from_table(discrete_table(value, median, what), device)
        family = getattr(getattr(value, "dist", None), "name", type(value).__name__).lower()
        if family in ("norm", "normal", "standardnormal"):
            return Normal(median, (high - low) / 2)
        unshifted = 0 < low < high and math.isclose(low / median, median / high)
        if family in ("lognorm", "lognormal") and unshifted:
            return Lognormal(median, math.log(high / median))
        if family == "uniform":
            return Uniform(*np.ravel(lower(np.array([0.0, 1.0]))).tolist())
        table, lost = tabulate(law, what)
    if lost > _MOST_LOST:
        warn(
            f"{what} has no sound quantiles in a tail of probability {lost:.1g}, which is cut off."
        )
    return _from_table(table, device)


def _from_table(table: Table, device: torch.device) -> Marginal:
    knots, values = table
    is_continuous = not has_gaps_or_atoms(knots, values)
    if knots is FINE_KNOTS and is_continuous:
        return Tabulated(tensor(values, device))
    return Piecewise(tensor(knots, device), tensor(values, device), is_continuous)
