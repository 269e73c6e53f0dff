"""What is integrated over the latent space: each event's chance of happening, given u."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import Draw, LatentSpace

Event = str | None  # a failure mode or a constraint by name, or None for the whole system


@dataclass(frozen=True)
class Outcome:
    log_p: Tensor  # samples × events; it keeps falling with the distance from failure
    instants: Tensor  # samples × events: where each comes nearest to happening
    draw: Draw  # the samples, at just the instants that matter


@dataclass(frozen=True)
class Population(Outcome):
    """Weighted samples: the sum of `weight · p` estimates each event's probability."""

    log_weights: Tensor
    scores: Tensor  # samples × events × scores, at `instants`

    @property
    def log_masses(self) -> Tensor:
        return self.log_p + self.log_weights[:, None]


class Integrand(ABC):
    def __init__(
        self, latent: LatentSpace, space: ArgumentSpace, design: Design, events: Sequence[Event]
    ) -> None:
        self.latent, self.space, self.design, self.events = latent, space, design, list(events)

    @abstractmethod
    def __call__(self, draw: Draw) -> Outcome:
        """Evaluate samples that hold every instant."""

    def points(self, draw: Draw, design: Design | None = None) -> Tensor:
        return points_of(draw, self.latent, self.space, design or self.design)


def points_of(draw: Draw, latent: LatentSpace, space: ArgumentSpace, design: Design) -> Tensor:
    """The simulator's arguments, `samples × k × arguments`."""
    points = space.points(latent.values(draw, design))
    return points.expand(len(draw.u), draw.instants.shape[1], -1)


def sharp(margin: Tensor) -> Tensor:
    """An index whose Φ(−index) is 1 at or below zero and 0 above, yet still ranks the margins."""
    margin = margin.clamp(-1e100, 1e100)
    return torch.where(margin <= 0, margin - 40, margin + 40)
