"""When failing paths first fail, by which mode, and how many a coarser grid would miss."""

import numpy as np
import torch
from torch import Tensor

from tvbo.estimators.integrand import Population
from tvbo.estimators.limit_state import Index, LimitState
from tvbo.estimators.surface import fast_processes
from tvbo.problem.inputs.processes import PulseProcess
from tvbo.problem.latent import LatentSpace
from tvbo.tensors import TINY, RandomStream

_CHECKED_PATHS = 400  # failures, of which a grid that misses 1 % loses a few


class Passage:
    """Follows failing paths through every instant. All its figures are shares of the failures."""

    def __init__(self, limit_state: LimitState, index: Index, stream: RandomStream) -> None:
        self._limit_state, self._index, self._stream = limit_state, index, stream
        latent, events = limit_state.latent, len(limit_state.events)
        zeros = torch.zeros(events, 1, dtype=torch.float64, device=latent.device)
        self._first = zeros.repeat(1, latent.instants)
        self._first_mode = zeros.repeat(1, len(limit_state.system.modes))
        self._seen_by_stride = zeros.repeat(1, 3)
        self._closes_pulse = _closes_pulse(latent)

    def add(self, population: Population, paths: int) -> None:
        """Follow up to `paths` of the population's failures, for each event."""
        for event, masses in enumerate(population.log_masses.exp().T):
            if self._first.shape[1] == 1 and len(modes := self._modes(event)) == 1:
                self._first_mode[event, modes[0]] = 1  # there is nothing to tell apart
                continue
            rows = (masses > 1e-12 * masses.sum()).nonzero()[:, 0]
            weights = masses[rows]
            if len(rows) > paths:
                rows = self._stream.resample(masses, paths)
                weights = (masses.sum() / paths).expand(paths)
            block = self._limit_state.latent.block
            for start in range(0, len(rows), block):
                part = slice(start, start + block)
                self._follow(event, population.draw.u[rows[part]], weights[part])

    @property
    def first_instants(self) -> Tensor:
        """`events × instants`: the share that first fails at each instant."""
        return _shares(self._first)

    @property
    def first_modes(self) -> Tensor:
        """`events × modes`: the share in which each mode is the one that completes the failure."""
        return _shares(self._first_mode)

    @property
    def grid_error(self) -> Tensor:
        """The share of failures between the instants, extrapolated from coarser grids."""
        every, second, fourth = (self._seen_by_stride / self._seen_by_stride[:, :1]).T
        # Halving the step cuts the loss 4 times for smooth paths, and √2 times for rough ones.
        cut = ((second - fourth) / (every - second).clamp(min=TINY)).clamp(2**0.5, 4)
        return ((every - second) / (cut - 1)).nan_to_num(0.0)

    def _modes(self, event: int) -> list[int]:
        terms = self._limit_state.system.terms(self._limit_state.events[event])
        return sorted({mode for term in terms for mode in term})

    def _follow(self, event: int, u: Tensor, weights: Tensor) -> None:
        limit_state = self._limit_state
        system = limit_state.system
        points = limit_state.points(limit_state.latent.draw(u))
        terms = system.terms(limit_state.events[event])
        modes = self._modes(event)
        by_mode = self._index(points, modes)
        strongest = [by_mode[..., [modes.index(mode) for mode in term]].amax(2) for term in terms]
        index = torch.stack(strongest).amin(0)
        # This index may be rougher than the one by which the path failed. If it finds no failure,
        # the weakest instant is taken.
        failed = index <= index.amin(1, keepdim=True).clamp(min=0)
        first = failed.int().argmax(1)
        self._first[event].index_add_(0, first, weights)
        rows = torch.arange(len(u), device=u.device)
        culprit = (by_mode[rows, first] - index[rows, first, None]).abs().argmin(1)
        self._first_mode[event].index_add_(0, first.new_tensor(modes)[culprit], weights)
        failed = index <= 0
        # Every grid keeps both ends of the life. And a path that is weakest just as a pulse ends
        # has no lower margin between the instants, whatever a coarser grid would make of it.
        ends = failed[:, 0] | failed[:, -1] | failed.any(1) & self._closes_pulse[index.argmin(1)]
        for column, stride in enumerate((1, 2, 4)):
            seen = [failed[:, start::stride].any(1) | ends for start in range(stride)]
            self._seen_by_stride[event, column] += torch.stack(seen).double().mean(0) @ weights


def grid_error(
    limit_state: LimitState, index: Index, population: Population, stream: RandomStream
) -> float:
    """A quick estimate of the largest share of an event's failures that the grid misses."""
    passage = Passage(limit_state, index, stream)
    passage.add(population, _CHECKED_PATHS)
    return float(passage.grid_error.max())


def _closes_pulse(latent: LatentSpace) -> Tensor:
    """By instant, whether it is the very end of a pulse's period."""
    closes, times = np.zeros(latent.instants, bool), latent.times
    for name in fast_processes(latent):
        process = latent.inputs.typical[name].process
        if times is not None and isinstance(process, PulseProcess):
            elapsed = (times - times[0]) / process.period
            closes |= np.abs(elapsed - elapsed.round()) < 1e-9
    return torch.as_tensor(closes, device=latent.device)


def _shares(masses: Tensor) -> Tensor:
    """Rows scaled to sum to one. A row with no failure at all is put in its last column."""
    masses = masses.clone()
    masses[:, -1] += TINY
    return masses / masses.sum(1, keepdim=True)
