"""Summaries of a load's past, with a few parameters that a fit can learn.

statics   the arguments that keep their value through a run, standardized: `runs × S`
X         all arguments in physical units: `runs × instants × arguments`
load      the path of the one that is summarized: `runs × instants`

A summary maps `... × size` parameters to `... × runs × instants × features`, each of about unit
size. Its cost does not depend on how many terms the load's process has.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import torch
from scipy import fft
from torch import Tensor

from tvbo.tensors import TINY

_ENVELOPE_KNOTS = 8  # enough for the rise, the strong part and the decay of a ground motion
_FREQUENCIES, _DAMPINGS = 64, (0.03, 0.15, 0.6)  # that are tried for a start
_TYPICAL_DAMAGE, _MOST_DAMAGE = 0.3, 8.0  # at the end of a life, and after a collapse
_FEEDBACKS = 50
_MOST_RUNS = 32  # that the start is found from


class Standard:
    """Standardizes columns as in some first runs: by their logarithms, if those were positive."""

    def __init__(self, X: Tensor, in_logs: bool = True) -> None:
        self._logarithmic = (X.amin(0) > 0) & in_logs
        self._floor = X.amin(0) / 20  # a normal law that was positive so far may yet reach zero
        values = self._mapped(X)
        self._mean, std = values.mean(0), (values - values.mean(0)).square().mean(0).sqrt()
        self._std = torch.where(std > 1e-9 * self._mean.abs(), std, 1.0)

    def __call__(self, X: Tensor) -> Tensor:
        return (self._mapped(X) - self._mean) / self._std

    def _mapped(self, X: Tensor) -> Tensor:
        if not self._logarithmic.any():
            return X
        return torch.where(self._logarithmic, X.maximum(self._floor.abs() + TINY).log(), X)


class Summary(ABC):
    """Attributes: `column`, the load's; `start`, the parameters; and `stds` of their prior."""

    start: Tensor
    stds: Tensor

    def __init__(self, column: int, load: Tensor) -> None:
        self.column, self._size = column, float(load.square().mean().sqrt()) or 1.0
        self._phase = torch.linspace(0, 1, load.shape[1], dtype=load.dtype, device=load.device)

    @abstractmethod
    def __call__(self, parameters: Tensor, statics: Tensor, X: Tensor) -> Tensor: ...


class Damage(Summary):
    """A sum of increments that go as a power of the load's excess over a threshold. The sum so far
    speeds them up and moves the threshold. That spans the laws of Miner, Paris and Kachanov. Other
    arguments that change, such as a temperature, scale the increments.

    The features are the sum with the present instant and without, plainly and in logarithms, and
    the highest load so far.
    """

    def __init__(
        self, column: int, X: Tensor, statics: Tensor, changing: list[int], share_below: float
    ) -> None:
        """The threshold starts above `share_below` of the loads."""
        super().__init__(column, load := X[..., column])
        self._others = [other for other in changing if other != column]
        self._standard = Standard(X[..., self._others].flatten(end_dim=1))
        count, sizes = statics.shape[1], (load / self._size).abs()
        self._sizes, self._softness = (
            [7, len(self._others), count, count, count],
            max(float(sizes.std()), 0.02) / 20,
        )
        threshold = float(sizes.flatten().kthvalue(int(share_below * sizes.numel()) + 1).values)
        threshold, power = (threshold, 1.5) if share_below else (0.0, 3.0)
        typical = ((sizes - threshold).clamp(min=0) ** power).sum(1).mean().clamp(min=1e-9)
        level = math.log(_TYPICAL_DAMAGE / float(typical))
        self.start = load.new_tensor([level, power, threshold] + [0.0] * (sum(self._sizes) - 3))
        stds = (
            [2.0, 2.0, 0.5, 2.0, 2.0, 0.5, 0.3]
            + [0.5] * (len(self._others) + count)
            + [0.1] * 2 * count
        )
        self.stds = load.new_tensor(stds)

    def __call__(self, parameters: Tensor, statics: Tensor, X: Tensor) -> Tensor:
        load, others = X[..., self.column], self._standard(X[..., self._others])
        common, by_other, *by_static = parameters.split(self._sizes, -1)
        *own, by_sum, by_log, shift, ageing = common[..., None, None].unbind(-3)
        level, power, threshold = (
            x + statics @ slopes[..., None] for x, slopes in zip(own, by_static, strict=True)
        )
        sizes, level = (load / self._size).abs(), level + ageing * self._phase
        level = level + (others * by_other[..., None, None, :]).sum(-1)
        sums = [0 * level[..., :1]]
        # Many short steps each change the sum little, so it feeds back only now and then.
        for excess, levels in zip(
            *(
                x.tensor_split(min(load.shape[1], _FEEDBACKS), -1)
                for x in (sizes - threshold, level)
            ),
            strict=True,
        ):
            so_far = sums[-1][..., -1:]
            excess = torch.nn.functional.softplus(excess - shift * so_far, 1 / self._softness)
            logs = (
                levels + power * (excess + 1e-9).log() + by_sum * so_far + by_log * so_far.log1p()
            )
            sums.append((so_far + logs.clamp(max=3).exp().cumsum(-1)).clamp(max=_MOST_DAMAGE))
        plain = torch.cat(sums, -1)
        logs, peak = (plain + _TYPICAL_DAMAGE / 10).log() + 1, sizes.cummax(-1).values
        ends = [each[..., part] for each in (plain, logs) for part in (slice(1, None), slice(-1))]
        return torch.stack([*ends, peak.expand_as(ends[0])], -1)


class Oscillator(Summary):
    """The response of a linear oscillator to the load under an envelope; its size; and its greatest
    size so far. The frequency, the decay and the gain are power laws of the statics."""

    def __init__(self, column: int, load: Tensor, statics: Tensor, margins: Tensor) -> None:
        super().__init__(column, load)
        self._mean, self._size = float(load.mean()), float(load.std()) or 1.0
        self._length = fft.next_fast_len(2 * load.shape[1], real=True)
        knots = torch.arange(_ENVELOPE_KNOTS, device=load.device)[:, None]
        self._hats = (1 - (self._phase * (_ENVELOPE_KNOTS - 1) - knots).abs()).clamp(min=0)
        count = statics.shape[1]
        self._sizes = [count + 1, count + 1, count, 4, _ENVELOPE_KNOTS]
        self.stds = load.new_tensor([1.0, *[0.2] * count] * 2 + [0.3] * count + [1.0] * 12)
        rows = slice(-_MOST_RUNS, None)
        self.start = self._found_start(statics[rows], load[rows], margins[rows])

    def __call__(self, parameters: Tensor, statics: Tensor, X: Tensor) -> Tensor:
        load = X[..., self.column]
        frequency, decay, gain, extras, envelope = parameters.split(self._sizes, -1)
        with_one = torch.nn.functional.pad(statics, (1, 0), value=1.0)
        frequency, decay = (
            (with_one @ x[..., None]).clamp(max=2).exp() for x in (frequency, decay)
        )
        cosine, direct, bias, offset = extras[..., None, None].unbind(-3)
        force = (1 + envelope @ self._hats)[..., None, :] * (
            (load - self._mean) / self._size + bias
        )
        response = self._filtered(force, frequency, decay, cosine) + direct * force
        response = response * (statics @ gain[..., None]).exp() + offset
        return _with_sizes(response)

    def _filtered(
        self, force: Tensor, frequency: Tensor, decay: Tensor, cosine: Tensor | float
    ) -> Tensor:
        """The frequency and the decay are per instant. White noise keeps about its size."""
        lags = torch.arange(force.shape[-1], dtype=force.dtype, device=force.device)
        waves = (frequency * lags).sin() + cosine * (frequency * lags).cos()
        spectra = [torch.fft.rfft(x, self._length) for x in (force, waves * (-decay * lags).exp())]
        return (
            torch.fft.irfft(spectra[0] * spectra[1], self._length)[..., : len(lags)] * decay.sqrt()
        )

    def _found_start(self, statics: Tensor, load: Tensor, margins: Tensor) -> Tensor:
        """Each run's best frequency on a grid, and a robust line through those."""
        grid = load.new_tensor(np.linspace(np.log(3 / load.shape[1]), np.log(2.5), _FREQUENCIES))
        force = (load - self._mean) / self._size
        fits = torch.stack(
            [
                _explained(self._filtered(force, frequency, damping * frequency, 0.0), margins)
                for damping in _DAMPINGS
                for frequency in grid.exp()
            ]
        ).view(len(_DAMPINGS), len(grid), -1)
        damping = int(fits.amax(1).mean(1).argmax())
        own, common = grid[fits[damping].argmax(0)], grid[fits[damping].mean(1).argmax()]
        terms = torch.nn.functional.pad(statics, (1, 0), value=1.0)
        line, ridge = torch.zeros_like(terms[0]), torch.ones_like(terms[0]).diag()
        for width in (0.5, 0.3, 0.2, 0.1, 0.1):  # of the residuals that still count, in logs
            weighted = terms.T / (1 + ((own - common - terms @ line) / width) ** 4)
            line = torch.linalg.solve(weighted @ terms + ridge / 2, weighted @ (own - common))
        line[0] += common
        decay = line + math.log(_DAMPINGS[damping]) * ridge[0]
        return torch.cat([line, decay, line.new_zeros(sum(self._sizes[2:]))])


def _with_sizes(response: Tensor) -> Tensor:
    size = response.abs()
    return torch.stack([response, size, size.cummax(-1).values], -1)


def _explained(response: Tensor, margins: Tensor) -> Tensor:
    """By run, the share of its margin's variance that the best of the features explains."""
    parts: Sequence[Tensor] = _with_sizes(response), margins[..., None]
    features, target = (torch.nn.functional.normalize(x - x.mean(1, True), dim=1) for x in parts)
    return (features * target).sum(1).square().amax(1)
