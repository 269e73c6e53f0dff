"""Monotone maps of a margin that keep its sign, to make it look more like a Gaussian process."""

from dataclasses import dataclass

import torch
from torch import Tensor

from tvbo.models.process import GaussianProcess

# Where an asinh's knee is tried: from the largest magnitude at 0 to a small one at 1, in logs.
_KNEES = (0.15, 0.3, 0.45, 0.6, 0.8, 1)
# How far beyond the most extreme value a logarithm's pole is tried, as a share of that value.
_GAPS = (3, 1, 0.3, 0.1, 0.03, 0.01, 3e-3)
# Powers of the distance from the pole, where 0 is the logarithm, with their log odds. An amplitude
# near resonance is smooth at the power −2, and the length of a vector at 2.
_POWERS = {0.0: 0.0, -2.0: -3.0, 2.0: -3.0}


@dataclass(frozen=True)
class Warp:
    """`"asinh"` squeezes both tails beyond `scale`. `"log"` undoes an exponential that saturates
    at `scale`, as a limit minus a positive response does; with a `power` it is Box and Cox's map of
    that response. All have a slope of 1 at zero."""

    kind: str = "none"
    scale: float | Tensor = 1.0
    power: float = 0.0

    def __call__(self, y: Tensor) -> Tensor:
        if self.kind == "none":
            return y
        if self.kind == "asinh":
            return torch.asinh(y / self.scale) * self.scale
        logs = self._log_response(y)
        return -self.scale * ((self.power * logs).expm1() / self.power if self.power else logs)

    def log_slopes(self, y: Tensor) -> Tensor:
        """The logarithm of the map's slope at each value."""
        if self.kind == "none":
            return torch.zeros_like(y)
        if self.kind == "asinh":
            return (y / self.scale).square().log1p() / -2
        return (self.power - 1) * self._log_response(y)

    def _log_response(self, y: Tensor) -> Tensor:
        return torch.log1p((-y / self.scale).clamp(min=1e-12 - 1))  # finite past the pole


def best_warp(y: Tensor, process: GaussianProcess) -> tuple[Warp, float]:
    """The warp under which `y` is likeliest, with the correlation of the batch of one `process`
    held; and the logarithm of its Jacobian and its odds."""
    sizes = y.abs()
    small = sizes.kthvalue(1 + (len(y) - 1) // 10).values.clamp(min=1e-100)
    shares, gaps = y.new_tensor(_KNEES), 1 + y.new_tensor(_GAPS)
    knees = sizes.max() ** (1 - shares) * small**shares
    poles = torch.cat([y.max().maximum(small) * gaps, y.min().minimum(-small) * gaps])
    warps = [Warp("asinh", knees[:, None]), *(Warp("log", poles[:, None], p) for p in _POWERS)]
    # Equal values count once between them, or a warp could win by stretching a plateau.
    repeats = (y[:, None] == y).sum(1)
    jacobians = torch.cat([(w.log_slopes(y) / repeats).sum(1) + _POWERS[w.power] for w in warps])
    white = torch.cat([warp(y) for warp in warps]) @ process.whitener[0].T
    ones = process.white_ones / process.mean_precision.sqrt()
    squares = (white - white @ ones.T * ones).square().sum(1)
    best = int((jacobians - (len(y) - 1) / 2 * squares.log()).nan_to_num(-1e300).argmax())
    if best < len(knees):
        return Warp("asinh", float(knees[best])), float(jacobians[best])
    row, pole = divmod(best - len(knees), len(poles))
    return Warp("log", float(poles[pole]), list(_POWERS)[row]), float(jacobians[best])
