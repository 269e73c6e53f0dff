"""A life of very many correlation lengths, as a few hundred blocks and the load's extreme in each.

Only a fast load's peaks matter, and their number above a high level is Poisson at Rice's rate. So
each instant here stands for a block of the life around it, and holds the block's highest value or,
at every other instant, its lowest. The cost no longer grows with the length of the life.
"""

import copy
import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from tvbo.estimators.barriers import crossing_frequency, has_known_crossings
from tvbo.estimators.integrand import Population
from tvbo.estimators.limit_state import LimitState
from tvbo.estimators.surface import fast_processes
from tvbo.problem.inputs.joint import Inputs
from tvbo.problem.inputs.processes import Process, PulseProcess, RandomProcess
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.tensors import TINY, tensor

_BLOCKS = 127  # a prime, so that they do not all fall on the same season
_LEAST_CROSSINGS = 100  # of the median in a life; with fewer, low levels matter and whole paths do
_MOST_IN_ONE_BLOCK = 0.25  # of the failures; with more, the blocks are too long for the margin
_MOST_MISSED = 0.01  # of the failures, at loads on the way to an extreme that is itself safe


class BlockExtremes(LatentSpace):
    """The load's latent terms, and so its scores, are those of the extremes' own law."""

    def __init__(self, whole: LatentSpace, load: str) -> None:
        assert whole.times is not None
        times = np.linspace(whole.times[0], whole.times[-1], 2 * _BLOCKS + 1)
        process, step = whole.inputs.typical[load].process, times[1] - times[0]
        assert isinstance(process, RandomProcess)
        inputs = with_process(whole.inputs, load, PulseProcess(process.marginal, step / 2))
        super().__init__(inputs, {"t": times}, times, whole.device)
        self.whole, self.load = whole, load
        lengths = np.r_[step, np.full(len(times) - 2, 2 * step), step]
        self._crossings = tensor(lengths * crossing_frequency(process) / (2 * math.pi), self.device)
        self._sides = tensor((-1.0) ** np.arange(len(times)), self.device)

    def draw(self, u: Tensor) -> Draw:
        draw = super().draw(u)
        # No peak is above b with the probability exp(−crossings · exp(−b² / 2)).
        peaks = -torch.special.log_ndtr(draw.paths[self.load] * self._sides)
        levels = (2 * (self._crossings / peaks.clamp_(min=TINY)).log_()).clamp_(min=0).sqrt_()
        return replace(draw, paths=draw.paths | {self.load: levels.mul_(self._sides)})

    def process_scores(self, draw: Draw) -> list[Tensor]:
        terms = self._picked(self._paths(draw.u)[self.load])
        return super().process_scores(replace(draw, paths=draw.paths | {self.load: terms}))

    def suits(self, limit_state: LimitState, population: Population) -> bool:
        """Whether failure comes at the extremes, and is spread over many blocks."""
        masses = population.log_masses.logsumexp(1).exp()
        by_block = masses.new_zeros(self.instants).index_add_(0, population.instants[:, 0], masses)
        if by_block.max() > _MOST_IN_ONE_BLOCK * masses.sum():
            return False
        draw, safe = population.draw, population.log_p < math.log(0.5)
        missed = torch.zeros_like(safe)
        for share in (0.0, 0.3, 0.55, 0.75, 0.9):
            lower = replace(draw, paths=draw.paths | {self.load: draw.paths[self.load] * share})
            missed |= limit_state.weakest(limit_state.points(lower), limit_state.index).index <= 0
        weights = population.log_weights.exp()
        return bool((weights @ (missed & safe).double() <= _MOST_MISSED * masses.sum()).all())


def in_blocks(latent: LatentSpace) -> LatentSpace:
    """The block extremes of a life in continuous time, if it is long enough; else `latent`."""
    parts = [latent.inputs.typical[name] for name in latent.processes]
    loads = [part for part in parts if isinstance(part.process, RandomProcess)]
    if latent.times is None or len(loads) != 1 or loads[0].name not in fast_processes(latent):
        return latent
    load, span = loads[0], latent.times[-1] - latent.times[0]
    assert isinstance(load.process, RandomProcess)
    pulses = [part.process for part in parts if isinstance(part.process, PulseProcess)]
    if (
        load.drifts
        or not has_known_crossings(load.process)
        or span * crossing_frequency(load.process) / (2 * math.pi) < _LEAST_CROSSINGS
        or any(pulse.period < 4 * span / _BLOCKS for pulse in pulses)
    ):
        return latent
    return BlockExtremes(latent, load.name)


def with_process(inputs: Inputs, name: str, process: Process) -> Inputs:
    """The same inputs, but that one of them takes another course in time."""
    other = copy.copy(inputs)
    other.typical = inputs.typical | {name: replace(inputs.typical[name], process=process)}
    return other
