"""Each sample's chance of failing first at each instant. The curve is the mean of these.

step       the probability that the first failure comes at one instant
evidence   the probability of all that is given: the measurements, and the survival so far
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tvbo.estimators.barriers import Barriers
from tvbo.estimators.given import Conditioning
from tvbo.estimators.mixture import Mixture
from tvbo.estimators.surface import Surface
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import Draw
from tvbo.tensors import TINY, RandomStream

_FAILED = math.log(TINY)  # the log survival of a path that has failed outright


@dataclass(frozen=True)
class Samples:
    """Weighted samples at every instant. They serve any design."""

    u: Tensor  # the latent vectors, before any narrowing by measurements
    variables: Tensor  # their scores
    processes: list[Tensor]  # and those of each process, `samples × instants`
    draw: Draw  # after the narrowing
    log_weights: Tensor

    @classmethod
    def of(cls, density: Mixture, surface: Surface, count: int, stream: RandomStream) -> "Samples":
        latent = surface.latent
        u = density.sample(latent, count, stream)
        variables, draw = u[:, : len(latent.variables)], surface.draw(u)
        processes = latent.process_scores(draw if surface.narrowing is None else latent.draw(u))
        return cls(u, variables, processes, draw, density.log_weights(variables, processes))

    def scores(self, rows: Tensor, instants: Tensor | int) -> Tensor:
        """Those of some samples, each at one instant."""
        at_instants = (path[rows, instants, None] for path in self.processes)
        return torch.cat([self.variables[rows], *at_instants], 1)


@dataclass(frozen=True)
class Chances:
    """The steps and the evidence are multiplied by the samples' weights."""

    steps: Tensor  # samples × instants
    evidence: Tensor  # by sample
    barriers: Tensor | None  # sides × samples × instants


@dataclass(frozen=True)
class FirstFailure:
    """Attributes:
    barriers: Those of the input that is integrated out. Without them, each sample is a whole path
        that either fails at an instant or does not.
    blur: A whole path's failure is smoothed over so much of the margin.
    """

    surface: Surface
    barriers: Barriers | None
    given: Conditioning | None
    blur: float = 0.0

    def __call__(self, samples: Samples) -> Chances:
        barriers, log_survival = self._log_survival(samples.draw)
        before = torch.nn.functional.pad(log_survival[:, :-1], (1, 0))
        # The chance of failing at each instant, for a sample that has stood until then.
        steps = (log_survival - before).clamp_(max=0).expm1_().neg_()
        log_weights = log_evidence = samples.log_weights
        if self.given is not None:
            measured = self.given.log_weights(samples.u, samples.draw)
            log_weights = log_evidence = log_weights + measured
            if survived := self.given.survived:
                steps[:, :survived] = 0
                log_evidence = log_evidence + log_survival[:, survived - 1]
        steps *= (before + log_weights[:, None]).exp_() * (before > _FAILED / 2)
        return Chances(steps, log_evidence.exp(), barriers)

    def mean_steps(self, chances: Chances) -> Tensor:
        evidence = 1 if self.given is None else chances.evidence.mean() + TINY
        return chances.steps.mean(0) / evidence

    def at(self, design: Design) -> "FirstFailure":
        given = self.given and self.given.at(design)
        return replace(self, surface=replace(self.surface, design=design), given=given)

    def lowest_margins(self, draw: Draw) -> Tensor:
        """`samples × instants`: each path's lowest margin so far."""
        surface, block = self.surface, self.surface.latent.block
        parts = (draw[start : start + block] for start in range(0, len(draw.u), block))
        return torch.cat([surface.margin(surface.points(part)) for part in parts]).cummin(1).values

    def _log_survival(self, draw: Draw) -> tuple[Tensor | None, Tensor]:
        """The barriers, and the log of each sample's chance of standing through each instant."""
        if self.barriers is not None:
            barriers, times = self.barriers(draw, self.surface), self.surface.latent.times
            assert times is not None
            return barriers, self.barriers.lead.log_survival(barriers, times)
        lowest = self.lowest_margins(draw)
        if self.blur:
            return None, torch.special.log_ndtr(lowest / self.blur).clamp(min=_FAILED)
        return None, (lowest <= 0).double() * _FAILED
