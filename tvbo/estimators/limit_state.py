"""First passage of a system of limit states, as an integrand.

index   a margin in standard deviations: Φ(−index) is the chance that it is at or below zero
term    a set of modes that must fail together: a cut set, or one mode on its own
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvbo.estimators.integrand import Event, Integrand, Outcome
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.problem.problem import CutSet

Index = Callable[[Tensor, Sequence[int]], Tensor]  # points, modes → `... × modes`
Shortlist = Callable[[Draw, Mapping[str, Tensor]], Tensor]  # → `samples × (terms · k)` instants

FEW_INSTANTS = 8  # up to so many, evaluating them all costs less than a shortlist


@dataclass(frozen=True)
class System:
    modes: Sequence[str]
    cut_sets: Sequence[CutSet]

    def terms(self, event: Event) -> Sequence[CutSet]:
        return self.cut_sets if event is None else [(self.modes.index(event),)]

    def margin(self, margins: Tensor) -> Tensor:
        """The system's margin from those of its modes, `... × modes`."""
        return torch.stack([margins[..., list(cut)].amax(-1) for cut in self.cut_sets]).amin(0)


@dataclass(frozen=True)
class Weakest:
    """For each sample and event, what decides it. All are `samples × events`."""

    index: Tensor
    mode: Tensor
    column: Tensor


class LimitState(Integrand):
    def __init__(
        self,
        latent: LatentSpace,
        space: ArgumentSpace,
        design: Design,
        events: Sequence[Event],
        system: System,
        index: Index,
    ) -> None:
        super().__init__(latent, space, design, events)
        self.system, self.index = system, index
        self.terms = list(dict.fromkeys(term for event in events for term in system.terms(event)))
        self.shortlist: Shortlist | None = None  # without one, every instant is evaluated

    def __call__(self, draw: Draw) -> Outcome:
        if self.shortlist is not None:
            draw = draw.at(self.shortlist(draw, self.latent.values(draw, self.design)))
        weakest = self.weakest(self.points(draw), self.index)
        instants = draw.instants.expand(len(draw.u), -1).gather(1, weakest.column)
        if self.shortlist is None and self.latent.instants > FEW_INSTANTS:
            draw = draw.at(weakest.column)  # whole paths would take too much memory to keep
        return Outcome(torch.special.log_ndtr(-weakest.index), instants, draw)

    def weakest(self, points: Tensor, index: Index) -> Weakest:
        """Each event's lowest index over its terms and their instants."""
        modes = sorted({mode for term in self.terms for mode in term})
        shared = index(points, modes) if self.shortlist is None else None
        width = points.shape[1] // len(self.terms)
        found = {}
        for position, term in enumerate(self.terms):
            if shared is None:
                first = position * width
                values = index(points[:, first : first + width], term)
            else:
                first, values = 0, shared[..., [modes.index(mode) for mode in term]]
            strongest, which = values.max(2)
            lowest, column = strongest.min(1)
            mode = which.new_tensor(term)[which.gather(1, column[:, None])[:, 0]]
            found[term] = (lowest, mode, column + first)
        by_event = []
        for event in self.events:
            parts = zip(*(found[term] for term in self.system.terms(event)), strict=True)
            stacked = [torch.stack(part, 1) for part in parts]
            winner = stacked[0].argmin(1, keepdim=True)
            by_event.append([part.gather(1, winner) for part in stacked])
        return Weakest(*(torch.cat(parts, 1) for parts in zip(*by_event, strict=True)))
