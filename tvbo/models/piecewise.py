"""Models of an output that is made of a few smooth pieces, with kinks or a jump between them.

part    one Gaussian function: a piece, or the boundary between two regimes
index   a part's mean over its standard deviation

The output is an expression of least and greatest in its parts. The posterior's mean is that
expression of their means, and its variance is such that its index is that expression of theirs.
So the chance of a value below zero is that of the part which decides the sign.
"""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from tvbo.models.censored import IntervalKriging
from tvbo.models.gaussian import RECENT_RUNS, GaussianModel, Standardized, checked_data
from tvbo.models.piece_search import AtPoints, PieceFit
from tvbo.models.propagation import left_by_clipping, noise_explaining
from tvbo.tensors import View, normal_cdf

_COUNTS = (2, 3, 5, 8, 11)  # of an envelope's pieces, from which a search may start
_STARTS = 8  # of a search for two regimes: most fall into two halves of the same plane
_CHARGE = 3.0  # in log density, for each piece: about what a needless one gains by chance
_GREATEST_SURPRISE = 4.0  # standard deviations: a run further off is of another piece
_WELL_KNOWN = 0.01  # in the fit's unit: a part with a larger deviation already admits its doubt
_STEEP = 16.0  # the boundary's unit: the mean passes from one regime to the other almost at once


class Piecewise(GaussianModel):
    """A subclass says how its pieces are found, and how they make up the output."""

    def __init__(self, X: Any, Y: Any, *, views: Sequence[View] = ()) -> None:
        super().__init__()
        X, self.train_targets = checked_data(X, Y)
        self.train_inputs, self._views = (X,), list(views) or [Standardized(X)]
        self._found: PieceFit | None = None
        self._surprises = X.new_ones(1)

    @torch.no_grad()
    def fit(self, start: Self | None = None, search: bool = True) -> Self:
        """Find the pieces. A model that is used unfitted does this.

        Args:
            start: A model of the first of the same runs, whose pieces are carried on.
            search: Whether to look for other pieces too. Without a `start` it always does.
        """
        data, fits = (self.train_inputs[0], self.train_targets), []
        if start is not None:
            fits.append(start._fit.continued(*data))  # noqa: SLF001
            # Leaving one out flatters a fit that was chosen on all runs, but new runs do not.
            self._surprises = start._surprises_with(*data)  # noqa: SLF001
        fits = [fit for fit in fits if math.isfinite(fit.leave_one_out)]
        if search or not fits:
            found = self._planes(*data).continued(*data)
            fits += [found, found.as_one_piece(*data)] if found.count > 1 else [found]
        self._found = max(fits, key=lambda fit: fit.leave_one_out - _CHARGE * fit.count)
        return self

    @property
    def pieces(self) -> int:
        """How many the runs have shown."""
        return self._fit.count

    @property
    def leave_one_out(self) -> float:
        """The sum of each run's log density, given the other runs."""
        return self._fit.leave_one_out

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        means, stds = self._parts(X, self._fit.at(X))
        part, scale = self._deciding(means, stds)
        mean = means.gather(-1, self._shown(means))[..., 0]
        return mean * self._fit.unit, (stds.gather(-1, part) * scale)[..., 0].square()

    def posterior_covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        first, second = self._fit.at(X1), self._fit.at(X2)
        part, left = self._deciding(*self._parts(X1, first))
        other, right = self._deciding(*self._parts(X2, second))
        covariance = first.covariance(part.clamp(max=self.pieces - 1), second)
        covariance = self._with_other_parts(covariance * (part == other.mT), X1, X2, part, other)
        return (covariance * left * right.mT).to(X1.dtype)

    def observation_variance(self, X: Tensor) -> Tensor:
        means, stds = self._parts(X, self._fit.at(X))
        part, scale = self._deciding(means, stds)
        noise = noise_explaining(stds.gather(-1, part).square(), self._told(X, means, stds, part))
        return ((noise + self._fit.misfit(means.gather(-1, part))) * scale.square())[..., 0]

    @abstractmethod
    def _planes(self, X: Tensor, y: Tensor) -> PieceFit:
        """A search for pieces."""

    @abstractmethod
    def _shown(self, values: Tensor) -> Tensor:
        """A column: which of the parts' values is the output's."""

    @abstractmethod
    def _told(self, X: Tensor, means: Tensor, stds: Tensor, part: Tensor) -> Tensor:
        """The share of that part's variance which a run at X would explain."""

    def _parts(self, X: Tensor, pieces: AtPoints) -> tuple[Tensor, Tensor]:
        """Their means and standard deviations. The pieces come first."""
        return pieces.means, pieces.stds

    def _with_other_parts(
        self, covariance: Tensor, X1: Tensor, X2: Tensor, part: Tensor, other: Tensor
    ) -> Tensor:
        return covariance

    @property
    def _fit(self) -> PieceFit:
        return self._found or self.fit()._fit  # noqa: SLF001

    def _deciding(self, means: Tensor, stds: Tensor) -> tuple[Tensor, Tensor]:
        """Two columns: the part that decides the sign, and its error's effect on the output."""
        part = self._shown(means / stds)
        mean, own = means.gather(-1, self._shown(means)), means.gather(-1, part)
        ratio = torch.where(own == mean, 1, mean / own.masked_fill(own == 0, 1))
        excess = self._surprises.mean().clamp(min=1) - 1
        widening = (1 + excess / (1 + (stds.gather(-1, part) / _WELL_KNOWN).square())).sqrt()
        return part, ratio * widening * abs(self._fit.unit)

    def _surprises_with(self, X: Tensor, y: Tensor) -> Tensor:
        """The squared errors of the latest runs, each before it was fitted, in variances."""
        fit, new = self._fit, slice(len(self.train_targets), None)
        at, y = fit.at(X[new]), y[new, None] / fit.unit
        squares = (y - at.means).square() / (at.stds.square() + fit.misfit(y))
        squares = squares.gather(1, at.means.argmin(1, True)) if fit.ordered else squares
        squares = squares.amin(1).clamp(max=_GREATEST_SURPRISE**2)
        return torch.cat([self._surprises, squares])[-RECENT_RUNS:]


class Envelope(Piecewise):
    """The least, or the greatest, of a few nearly quadratic pieces: the worst member, say.

    The fit finds how many pieces there are, and which of them each run has shown. The posterior
    knows nothing of a piece that no run has shown.

    Args:
        X: Training inputs, `n × d`.
        Y: Training outputs, `n × 1` or `n`. The fit is closest where they are near zero.
        views: As for `KrigingEnsemble`.

    Example:
        >>> X = torch.linspace(-1, 1, 20, dtype=torch.float64)[:, None]
        >>> model = Envelope(X, torch.minimum(1 + X, 1 - 2 * X)).fit()
        >>> model.pieces, round(model.posterior(torch.zeros(1, 1).double()).mean.item(), 2)
        (2, 1.0)
    """

    def _planes(self, X: Tensor, y: Tensor) -> PieceFit:
        # Pieces have slopes in common, so each needs somewhat fewer runs than a plane alone.
        counts = [count for count in _COUNTS if count * (X.shape[1] + 2) <= 1.3 * len(y)]
        return PieceFit.of_planes(X, y, self._views, counts[-3:] or [1], ordered=True)

    def _shown(self, values: Tensor) -> Tensor:
        return values.argmin(-1, keepdim=True)

    def _told(self, X: Tensor, means: Tensor, stds: Tensor, part: Tensor) -> Tensor:
        others = means.scatter(-1, part, math.inf).amin(-1, keepdim=True)
        return 1 - left_by_clipping(((others - means) / stds).gather(-1, part))

    def _predict(self, X: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        if with_variance:
            return self.moments(X)
        mean = self._fit.means(X).amin(-1) * self._fit.unit
        return mean, mean


class TwoRegimes(Piecewise):
    """Two nearly quadratic pieces with a jump between them, as where a contact opens.

    The fit sorts the runs into the regimes, and an `IntervalKriging` learns the boundary from that.
    The arguments are those of `Envelope`.
    """

    def _planes(self, X: Tensor, y: Tensor) -> PieceFit:
        return PieceFit.of_planes(X, y, self._views, [min(2, len(y))] * _STARTS, ordered=False)

    @cached_property
    def _boundary(self) -> IntervalKriging:
        """Positive in the first regime."""
        first = self._fit.solution.claims[0, self._fit.seen][0]
        # Where the regimes' values cross, a run could be of either.
        sure = (first - 0.5).abs() >= (first - 0.5).abs().max() * 0.9
        X = self.train_inputs[0][sure]
        return IntervalKriging.of_signs(X, first[sure] > 0.5, views=self._views, unit=_STEEP).fit()

    def _parts(self, X: Tensor, pieces: AtPoints) -> tuple[Tensor, Tensor]:
        if self.pieces < 2:
            return pieces.means, pieces.stds
        side, variance = (x[..., None] for x in self._boundary.moments(X.double()))
        means = torch.cat([pieces.means, -side, side], -1)
        return means, torch.cat([pieces.stds, variance.sqrt(), variance.sqrt()], -1)

    def _shown(self, values: Tensor) -> Tensor:
        if self.pieces < 2:
            return values.argmin(-1, keepdim=True)
        # Each piece counts within its regime, where the boundary's part is the lesser. The greater
        # piece counts anywhere, so that the boundary does not matter where both have one sign.
        pairs = torch.as_tensor([[0, 2], [1, 3], [0, 1]], device=values.device)
        greater, side = values[..., pairs].max(-1)
        pair = greater.argmin(-1, keepdim=True)
        return pairs[pair, side.gather(-1, pair)]

    def _with_other_parts(
        self, covariance: Tensor, X1: Tensor, X2: Tensor, part: Tensor, other: Tensor
    ) -> Tensor:
        of_boundary = self._boundary.posterior_covariance(X1.double(), X2.double())
        of_boundary = torch.where(part == other.mT, of_boundary, -of_boundary)
        return torch.where((part > 1) & (other.mT > 1), of_boundary, covariance)

    def _told(self, X: Tensor, means: Tensor, stds: Tensor, part: Tensor) -> Tensor:
        if self.pieces < 2:
            return torch.ones_like(means)
        in_regime, variance = normal_cdf(-means / stds)[..., 2:], stds[..., 2:].square()
        by_side = variance / (variance + self._boundary.observation_variance(X.double())[..., None])
        return torch.cat([in_regime, by_side], -1).gather(-1, part)
