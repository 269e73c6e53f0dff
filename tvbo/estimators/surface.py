"""The limit state at single instants, as a function of the scores: its slopes and design points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tvbo.estimators.integrand import points_of
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.tensors import TINY, tensor

_STEP = 0.02  # of the finite differences, in standard deviations: well above a surrogate's rounding
_LONGEST_MOVE = 2.5  # in standard deviations: a tangent plane says little about what lies further
_FARTHEST = 8.5  # the marginals' tables end a little beyond this
_LEAST_STD = 1e-3  # along a direction with less scatter, a finite difference finds only rounding


@dataclass(frozen=True)
class Surface:
    """Attributes:
    margin: Maps `... × arguments` points to the system's margin.
    narrowing: A map of the latent space, after measurements. Scores are those before it.
    """

    latent: LatentSpace
    space: ArgumentSpace
    design: Design
    margin: Callable[[Tensor], Tensor]
    narrowing: Callable[[Tensor], Tensor] | None = None

    @cached_property
    def is_smooth(self) -> Tensor:
        """Which scores are not those of discrete inputs, along which the margin has no slope."""
        latent, parts = self.latent, self.latent.inputs.typical
        names = latent.score_names
        discrete = [n in latent.inputs.broken and parts[n].is_discrete(latent.start) for n in names]
        return ~torch.as_tensor(discrete, device=latent.device)

    def draw(self, u: Tensor) -> Draw:
        """The samples at every instant."""
        return self.latent.draw(u if self.narrowing is None else self.narrowing(u))

    def draw_at(self, scores: Tensor, instants: Tensor) -> Draw:
        """The shortest latent vectors with these scores, each at its own instant."""
        latent, split = self.latent, len(self.latent.variables)
        # No whole path is needed, unless a subclass, the narrowing or an integral transforms it.
        plain = type(latent) is LatentSpace and self.narrowing is None
        if plain and fast_processes(latent) == latent.processes:
            paths = dict(zip(latent.processes, scores[:, split:].T[..., None], strict=True))
            return Draw(scores[:, :split], instants[:, None], paths, {})
        blocks = zip(scores.split(latent.block), instants.split(latent.block), strict=True)
        return Draw.join([self.draw(latent.lift(z, at)).at(at[:, None]) for z, at in blocks])

    def points(self, draw: Draw) -> Tensor:
        return points_of(draw, self.latent, self.space, self.design)

    def points_at(self, scores: Tensor, instants: Tensor) -> Tensor:
        return self.points(self.draw_at(scores, instants))[:, 0]

    def tangents(
        self, scores: Tensor, instants: Tensor, step: float = _STEP
    ) -> tuple[Tensor, Tensor]:
        """The margin at each row of scores, and its gradient."""
        count, dim = scores.shape
        steps = step * torch.eye(dim + 1, dtype=scores.dtype, device=scores.device)[:, 1:]
        beside = (scores[:, None] + steps).flatten(end_dim=1)
        margins = self.margin(self.points_at(beside, instants.repeat_interleave(dim + 1)))
        margins = margins.view(count, dim + 1)
        return margins[:, 0], (margins[:, 1:] - margins[:, :1]) / step

    def projected(self, scores: Tensor, instants: Tensor) -> tuple[Tensor, Tensor]:
        """Nearby scores at which the margin is about zero, and the gradients on the way."""
        for _ in range(2):
            margins, gradients = self.tangents(scores, instants)
            scores = _advanced(scores, -_along(gradients, margins))
        return scores, gradients

    def design_points(self, scores: Tensor, instants: Tensor, steps: int = 6) -> Tensor:
        """The likeliest failures at the instants, roughly, by the HL-RF iteration from `scores`.

        Discrete inputs keep their values.
        """
        last, length = torch.zeros_like(scores), scores.new_ones(len(scores), 1)
        for _ in range(steps):
            margins, gradients = self.tangents(scores, instants)
            gradients = gradients * self.is_smooth
            move = _along(gradients, (gradients * scores).sum(1) - margins) - scores
            move = move * self.is_smooth
            # On a curved surface the plain iteration swings to and fro.
            length = torch.where((move * last).sum(1, keepdim=True) < 0, length / 2, length)
            scores, last = _advanced(scores, move * length), move
        return scores


def fast_processes(latent: LatentSpace) -> list[str]:
    """The processes that act by their value at an instant, and not by their integral."""
    return [name for name in latent.processes if not latent.inputs.typical[name].accumulated]


def mixing_matrix(latent: LatentSpace, design: Design) -> Tensor:
    """Turns the independent scores into the inputs' own, correlated ones."""
    rows = [latent.inputs.random.index(name) for name in latent.score_names]
    return tensor(latent.inputs.mixing(design)[np.ix_(rows, rows)], latent.device)


def unmixing_matrix(latent: LatentSpace, design: Design, least_std: float = _LEAST_STD) -> Tensor:
    """Turns a gradient by the independent scores into one by the inputs' own.

    Inputs that differ by less than `least_std` cannot be told apart, and share their effect.
    """
    return torch.linalg.pinv(mixing_matrix(latent, design), atol=least_std)


def _along(gradients: Tensor, changes: Tensor) -> Tensor:
    """The shortest moves that change the margins by so much."""
    return gradients * (changes / gradients.square().sum(1).clamp(min=TINY**0.5))[:, None]


def _advanced(scores: Tensor, moves: Tensor) -> Tensor:
    return (scores + moves.renorm(2, 0, _LONGEST_MOVE)).clamp(-_FARTHEST, _FARTHEST)
