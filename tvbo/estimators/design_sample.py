"""The fixed sample on which nearby designs are compared."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from tvbo.estimators.integrand import Population
from tvbo.estimators.limit_state import Index, LimitState, Weakest
from tvbo.problem.latent import Draw
from tvbo.tensors import TINY, RandomStream

_FEW_EVENTS = 4  # with more, most of a shared sample says nothing about any one of them
_THINNING, _FEWEST = 4, 128  # an event's own sample is so many times smaller, down to this size
_FAILING = 4.0  # its failures get as many samples as so many e-folds of probability beyond them


class DesignSample(ABC):
    draw: Draw
    log_weights: Tensor  # samples × events; each event's weights sum to one
    unselected: int  # so many of the first samples were not picked for their margins

    @abstractmethod
    def weakest(self, points: Tensor, index: Index) -> Weakest:
        """What decides each sample and event, from the `points` of the whole draw."""

    @abstractmethod
    def rows_in_draw(self, samples: Tensor, events: Tensor) -> Tensor: ...


class SharedSample(DesignSample):
    """The first samples of a population, which serve all events."""

    def __init__(self, state: LimitState, population: Population, size: int) -> None:
        self._state, self.draw = state, population.draw[:size]
        log_weights = population.log_weights[:size, None].log_softmax(0)
        self.log_weights = log_weights.expand(-1, len(state.events))
        self.unselected = len(log_weights)

    def weakest(self, points: Tensor, index: Index) -> Weakest:
        return self._state.weakest(points, index)

    def rows_in_draw(self, samples: Tensor, events: Tensor) -> Tensor:
        return samples


class SampleByEvent(DesignSample):
    """Each event has a few samples of its own, on which only its modes are evaluated."""

    def __init__(self, state: LimitState, population: Population, size: int) -> None:
        self._size = max(size // _THINNING, _FEWEST)
        self.unselected = self._size // 4
        picked = [self._picked(population, log_p) for log_p in population.log_p.T]
        self.draw = population.draw[torch.cat([rows for rows, _ in picked])]
        self.log_weights = torch.stack([weights for _, weights in picked], 1).log_softmax(0)
        self._each = [
            LimitState(state.latent, state.space, state.design, [event], state.system, state.index)
            for event in state.events
        ]

    def weakest(self, points: Tensor, index: Index) -> Weakest:
        pairs = zip(self._each, points.split(self._size), strict=True)
        found = [vars(state.weakest(own, index)).values() for state, own in pairs]
        return Weakest(*(torch.cat(part, 1) for part in zip(*found, strict=True)))

    def rows_in_draw(self, samples: Tensor, events: Tensor) -> Tensor:
        return events * self._size + samples

    def _picked(self, population: Population, log_p: Tensor) -> tuple[Tensor, Tensor]:
        """Rows with their log weights: the first few, and then as many for each decade of
        probability, so that the margin's quantile is resolved at any level."""
        order, weights = log_p.argsort(descending=True), population.log_weights.exp()
        pf = weights @ log_p.exp() + TINY
        levels = weights[order].cumsum(0)
        chances = weights[order] / levels.maximum(pf) * torch.where(levels <= pf, _FAILING, 1.0)
        chances, selected = chances / chances.sum(), self._size - self.unselected
        first = torch.arange(self.unselected, device=order.device)
        rows = torch.cat([first, order[RandomStream(0, order.device).resample(chances, selected)]])
        expected = self.unselected / len(order) + selected * chances[order.argsort()]
        return rows, population.log_weights[rows] - expected[rows].log()


def design_sample(limit_state: LimitState, population: Population, size: int) -> DesignSample:
    """A sample that is worth about `size` of the population's. Where instants are shortlisted,
    each mode is evaluated only at its own already."""
    are_many = len(limit_state.events) > _FEW_EVENTS and limit_state.shortlist is None
    return (SampleByEvent if are_many else SharedSample)(limit_state, population, size)
