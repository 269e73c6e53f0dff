"""Finds the pieces of an output: how many, in which view of the inputs, and how they bend."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from tvbo.models.pieces import Pieces, Solution, solve, terms
from tvbo.tensors import TINY, RandomStream, View, tensor

_MOST_PIECES = 14
_MOST_PAIRS = 55  # all the products of ten inputs
_SEARCH_SWEEPS, _COLD_SWEEPS, _WARM_SWEEPS = 40, 20, 8
_BLUR = {True: 6.0, False: 0.1}  # by whether pieces are ordered: regimes start from a sharp split
_TWINS = 0.9  # the cosine between two pieces' claims
_LARGEST = 8  # most runs are aimed at zero, so this many of the largest values give the scale


class AtPoints(NamedTuple):
    """The pieces at `... × q` points, in the fit's unit."""

    terms: Tensor
    means: Tensor  # by piece
    stds: Tensor
    spreads: Tensor  # by piece: the terms times the covariance of the coefficients

    def covariance(self, piece: Tensor, other: "AtPoints") -> Tensor:
        """With other points, of the piece that this column names at each of these."""
        return self.spreads.take_along_dim(piece[..., None], -2)[..., 0, :] @ other.terms.mT


@dataclass(frozen=True)
class PieceFit:
    view: View
    unit: float  # of the output; negative where that is the greatest of the pieces
    ordered: bool
    pairs: Tensor
    solution: Solution  # a batch of one

    @staticmethod
    def of_planes(
        X: Tensor, y: Tensor, views: Sequence[View], counts: Sequence[int], ordered: bool
    ) -> "PieceFit":
        """The best of many fits: in each view, from each count, and the least or the greatest."""
        unit = float(y.abs().topk(min(len(y), _LARGEST)).values.mean().clamp(min=TINY**0.25))
        starts = product(range(len(views)), (unit, -unit), counts)
        rows, units, sizes = zip(*starts, strict=True)
        Z = torch.stack([view(X) for view in views])[list(rows)]
        Y, stream = y / tensor(units, y.device)[:, None], RandomStream(len(y), y.device)
        pieces = Pieces.around_random_runs(Z, Y, tensor(sizes, y.device), stream, _BLUR[ordered])
        none = pieces.likeliest_pairs(0)
        found = solve(pieces, Z, Y, none, _SEARCH_SWEEPS, ordered, searching=True)
        found = solve(found.pieces, Z, Y, none, _WARM_SWEEPS, ordered)
        best = int(found.score.argmax())
        alone = Solution(found.pieces.fit(best), *(x[best : best + 1] for x in found[1:]))
        return PieceFit(views[rows[best]], units[best], ordered, none, alone)

    def continued(self, X: Tensor, y: Tensor) -> "PieceFit":
        """Carried on with all these runs, and with curvature. An envelope may gain a piece."""
        claimed = self.solution.claims[0].sum(1) * self.seen
        kept = claimed.topk(min(self.count, _MOST_PIECES - 1)).indices
        pieces = self.solution.pieces.continued(kept, len(y), self.ordered or self.count < 2)
        return self._solved(pieces, X, y, _WARM_SWEEPS if self.pairs.numel() else _COLD_SWEEPS)

    def as_one_piece(self, X: Tensor, y: Tensor) -> "PieceFit":
        """Planes can also stand in for one curved piece, which this fit would show."""
        Z, Y, stream = self.view(X)[None], y[None] / self.unit, RandomStream(0, y.device)
        one = Pieces.around_random_runs(Z, Y, y.new_ones(1), stream, blur=1.0)
        # It starts from the claim that it fits as closely, with as much curvature as that takes.
        misfit = self.solution.pieces.misfit
        one = replace(one, misfit=misfit, curvature=torch.ones_like(misfit))
        return self._solved(one, X, y, _COLD_SWEEPS)

    @cached_property
    def seen(self) -> Tensor:
        """Which pieces some run has shown. Of twins, which share all their runs, just the first."""
        claims = self.solution.claims[0]
        shown, unit = claims.sum(1) > 0.5, torch.nn.functional.normalize(claims, dim=1)
        shown[claims.sum(1).argmax()] = True
        return shown & ~((unit @ unit.T > _TWINS) & shown).tril(-1).any(1)

    @cached_property
    def count(self) -> int:
        return int(self.seen.sum())

    @cached_property
    def leave_one_out(self) -> float:
        runs = self.solution.claims.shape[2]
        # Unless the least is shown, a run must first be given its piece, as by the toss of a coin.
        choices = 1 if self.ordered else self.count
        return float(self.solution.score) - runs * math.log(abs(self.unit) * choices)

    def means(self, X: Tensor) -> Tensor:
        return terms(self.view(X), self.pairs) @ self._coefficients

    def at(self, X: Tensor) -> AtPoints:
        T = terms(self.view(X.double()), self.pairs)
        spreads = (T @ self._covariances).unflatten(-1, (self.count, -1))
        variances = torch.einsum("...pt,...t->...p", spreads, T).clamp(min=0) + self.misfit(0.0)
        return AtPoints(T, T @ self._coefficients, variances.sqrt(), spreads)

    def misfit(self, y: Tensor | float) -> Tensor:
        """The variance of what a piece misses where its value is y."""
        at_zero, growth = self.solution.pieces.misfit.flatten().clone()  # so autograd may save it
        return at_zero + growth * y**2

    @cached_property
    def _coefficients(self) -> Tensor:
        return self.solution.mean[0, self.seen].T

    @cached_property
    def _covariances(self) -> Tensor:
        """Side by side, so that one product serves all pieces."""
        return torch.cat(self.solution.covariance[0, self.seen].unbind(), 1)

    def _solved(self, pieces: Pieces, X: Tensor, y: Tensor, sweeps: int) -> "PieceFit":
        Z, Y = self.view(X)[None], y[None] / self.unit
        pairs = self.solution.pieces.likeliest_pairs(_MOST_PAIRS)
        return replace(self, pairs=pairs, solution=solve(pieces, Z, Y, pairs, sweeps, self.ordered))
