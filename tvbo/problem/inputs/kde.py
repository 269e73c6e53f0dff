"""An input smoothed from data by `scipy.stats.gaussian_kde`."""

import numpy as np
from scipy import special, stats

from tvbo.limits import check_limit
from tvbo.problem.tables import REACH, Table, scores_between

_CELLS = 64  # to a bandwidth: sharing the data out among them widens a tail by under 0.1 %


def kde_table(kde: stats.gaussian_kde, what: str) -> Table:
    """From the masses of equal cells, so that the cost hardly depends on the sample's size."""
    if kde.d != 1:
        raise ValueError(
            f"{what} is a gaussian_kde in {kde.d} dimensions. Give each variable its own, and "
            "join them by correlation= or copula=."
        )
    data, step = kde.dataset[0], np.sqrt(kde.covariance.item()) / _CELLS
    position = (data - data.min()) / step
    cell, count = position.astype(int), int(position.max()) + 2
    check_limit("knots in a distribution's table", count, f"{what} needs a wider bandwidth.")
    share = position - cell
    weights = np.bincount(cell, kde.weights * (1 - share), count)
    weights += np.bincount(cell + 1, kde.weights * share, count)
    half = np.diff(special.ndtr(np.arange(-REACH * _CELLS, 1) / _CELLS))
    masses = np.convolve(weights, np.r_[half, half[::-1]])
    edges = data.min() + step * (np.arange(1, len(masses)) - len(half))
    knots = scores_between(masses)
    inside = np.abs(knots) < REACH
    return knots[inside], edges[inside]
