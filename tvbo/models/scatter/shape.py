"""The unknown shape of a simulator's scatter, as a smooth map to a standard normal score.

r       a residual: the margin less its median, over its scale
a       asinh r, in which the map is tabulated
slope   of the score in a. Its logarithm is a normal law's, plus a spline with a normal prior

The spline's terms bend each tail by itself, so the runs of one side say little about the other, and
beyond the last run the doubt keeps growing.
"""

import math

import torch
from torch import Tensor

_REACH, _STEP = 8.0, 0.025  # of the table, in a: residuals of up to 1,500 scales
_KNOTS = (0.4, 0.8, 1.2, 1.6, 2.0, 2.6)
_LOG_SLOPES = -0.1, 6.0  # from about the tail of Student's t with three degrees, to a sharp end
# Standard deviations of the prior. A weight of −1 on both tails is about Student's t with three.
_SKEW, _BOTH_TAILS, _ONE_TAIL, _BEND = 0.3, 0.45, 0.2, 0.12


class Shapes:
    """The family. A member is a row of `size` coefficients, and zeros give the normal law."""

    def __init__(self, device: torch.device) -> None:
        count = round(2 * _REACH / _STEP) + 1
        self._a = a = torch.linspace(-_REACH, _REACH, count, dtype=torch.float64, device=device)
        self._normal = tail = a.cosh().log()
        bends = [(side * a - knot).clamp(min=0) for knot in _KNOTS for side in (1, -1)]
        self._terms = torch.stack([a.tanh(), tail, tail * (a > 0), tail * (a < 0), *bends])
        stds = [_SKEW, _BOTH_TAILS, _ONE_TAIL, _ONE_TAIL, *[_BEND] * len(bends)]
        self.prior_stds, self.size, self.bends = a.new_tensor(stds), len(stds), len(bends)

    def scores(self, shapes: Tensor, r: Tensor) -> Tensor:
        """The normal scores of `members × m` residuals, for `members × size` coefficients."""
        return self._at(self._integral(self._log_slopes(shapes).exp()), r)

    def quantile(self, shape: Tensor, score: float) -> float:
        """The residual with this normal score."""
        table = self._integral(self._log_slopes(shape).exp())
        return float(self._a[(table - score).abs().argmin()].sinh())

    def log_density(self, shape: Tensor, r: Tensor) -> Tensor:
        log_slopes = self._log_slopes(shape)
        z, log_slope = self._at(
            torch.stack([self._integral(log_slopes.exp()), log_slopes]), r[None]
        )
        return log_slope - (z.square() + r.square().log1p() + math.log(2 * math.pi)) / 2

    def derivatives(self, shape: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        """Those of each run's log density, by the median in scales, by the log of the scale and by
        the coefficients; and their expected products, which is one run's Fisher information."""
        a, log_slopes = self._a, self._log_slopes(shape)
        slopes, is_free = (
            log_slopes.exp(),
            (_LOG_SLOPES[0] < log_slopes) & (log_slopes < _LOG_SLOPES[1]),
        )
        z, terms = self._integral(slopes), self._terms * is_free
        by_r = (torch.gradient(log_slopes, spacing=_STEP)[0] - z * slopes - a.tanh()) / a.cosh()
        by_shape = terms - z * self._integral(terms * slopes)
        table = torch.cat([torch.stack([-by_r, -1 - a.sinh() * by_r]), by_shape])
        masses = (log_slopes - z.square() / 2).softmax(0)
        return self._at(table, r[None]), table * masses @ table.T

    def _log_slopes(self, shapes: Tensor) -> Tensor:
        return (self._normal + shapes @ self._terms).clamp(*_LOG_SLOPES)

    def _integral(self, slopes: Tensor) -> Tensor:
        sums = (slopes.cumsum(-1) - slopes / 2) * _STEP
        return sums - sums[..., len(self._a) // 2, None]

    def _at(self, tables: Tensor, r: Tensor) -> Tensor:
        position = ((r.asinh() + _REACH) / _STEP).clamp(0, len(self._a) - 1.001)
        left = position.long().expand(len(tables), -1)
        return torch.lerp(tables.gather(1, left), tables.gather(1, left + 1), position.frac())
