"""Shortlists the instants at which a path can be weakest, so the surrogate runs on just those."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from tvbo.estimators.limit_state import Index, LimitState
from tvbo.problem.latent import Draw
from tvbo.problem.problem import CutSet

_KEPT = 2  # instants of each path: the weakest, and one that may turn out weaker
_SPOT_CHECKS = 160  # instants of each pilot path at which the surrogate's error is looked up
# The mean amount by which a path's minimum may be missed, relative to the scatter of the minima.
# Its relative effect on the probability is about β times this.
_REGRET = 1e-3


class Screen:
    """A regression of the margin on the arguments, checked against whole pilot paths.

    The regression picks instants from a coarse grid, `rank` keeps the weakest of those, and they
    slide downhill onto the fine grid. The pilot decides how coarse and how many: if it must,
    every instant.
    """

    def __init__(self, limit_state: LimitState, pilot: Tensor, rank: Index) -> None:
        self._limit_state, self._rank = limit_state, rank
        latent, space = limit_state.latent, limit_state.space
        self._pilot = draw = latent.draw(pilot)
        values = latent.values(draw, limit_state.design)
        random = [name for name in space.names if len(values[name]) > 1]
        self._standard = {n: (values[n].mean(), values[n].std().clamp(min=1e-300)) for n in random}
        self._steady = [name for name in random if values[name].shape[1] == 1]
        self._moving = [name for name in random if name not in self._steady]

        modes = sorted({mode for term in limit_state.terms for mode in term})
        margins = torch.cat(
            [rank(limit_state.points(draw[i : i + 8]), modes) for i in range(0, len(pilot), 8)]
        )
        features = self._features(values, len(pilot))
        self._fits = {m: _regress(*features, margins[..., i]) for i, m in enumerate(modes)}
        self._plans = [
            _cheapest_plan(
                margins[..., [modes.index(mode) for mode in term]].amax(2),
                self._guess(*features, term),
            )
            for term in limit_state.terms
        ]
        self._uncertain: Tensor | None = None

    def ranked_by(self, rank: Index) -> "Screen":
        """The same regression and plans, with another index to make the final choice."""
        other = copy.copy(self)
        other._rank = rank  # noqa: SLF001
        return other

    def with_uncertain(self, index: Index) -> "Screen":
        """The same, with instants added where the margin looks safe but is hardly known.

        They are those at which a pilot path has a much lower `index` than on its shortlist. Without
        them, a second peak that no run has come near would count neither in the interval nor as a
        place for the next run.
        """
        state, pilot = self._limit_state, self._pilot
        kept = pilot.at(self(pilot, state.latent.values(pilot, state.design)))
        stride = -(-state.latent.instants // _SPOT_CHECKS)
        spots = pilot.instants[:, ::stride].expand(len(pilot.u), -1)
        points, other = state.points(pilot.at(spots)), copy.copy(self)
        instants = []
        for term, own in zip(state.terms, state.points(kept).split(_KEPT, 1), strict=True):
            lowest, column = index(points, term).amax(2).min(1)
            listed = index(own, term).amax(2).amin(1)
            instants.append(spots[0, column[(listed > 0) & (lowest < (listed - 1).clamp(max=6))]])
        other._uncertain = torch.cat(instants) if any(map(len, instants)) else None  # noqa: SLF001
        return other

    def __call__(self, draw: Draw, values: Mapping[str, Tensor]) -> Tensor:
        def margins(term: CutSet, columns: Tensor) -> Tensor:
            return self._rank(self._limit_state.points(draw.at(columns)), term).amax(2)

        features = self._features(values, len(draw.u))
        chosen = [
            plan.search(self._guess(*features, term), partial(margins, term))
            for term, plan in zip(self._limit_state.terms, self._plans, strict=True)
        ]
        if self._uncertain is not None:
            turns = torch.arange(2 * len(draw.u), device=draw.u.device) % len(self._uncertain)
            chosen = [torch.cat([own, self._uncertain[turns].view(-1, 2)], 1) for own in chosen]
        return torch.cat(chosen, 1)

    def _features(self, values: Mapping[str, Tensor], count: int) -> tuple[Tensor, list[Tensor]]:
        def standard(name: str) -> Tensor:
            mean, std = self._standard[name]
            return (values[name] - mean).div_(std)

        ones = values["t"].new_ones(count, 1)
        moving = [standard(name) for name in self._moving]
        steady = torch.cat([ones, *map(standard, self._steady)], 1)
        return steady, moving + [feature.square() for feature in moving]

    def _guess(self, steady: Tensor, moving: list[Tensor], term: CutSet) -> Tensor:
        guesses = []
        for mode in term:
            by_instant, slopes = self._fits[mode]
            guesses.append(steady @ by_instant)
            for feature, slope in zip(moving, slopes, strict=True):
                guesses[-1].addcmul_(feature, slope)
        return guesses[0] if len(term) == 1 else torch.stack(guesses).amax(0)


def _regress(steady: Tensor, moving: list[Tensor], margins: Tensor) -> tuple[Tensor, Tensor]:
    """Least squares with coefficients per instant for `steady`, and shared ones for `moving`."""
    solve = torch.linalg.pinv(steady)
    if not moving:
        return solve @ margins, margins.new_empty(0)
    stacked = torch.stack(moving)
    unexplained = (stacked - steady @ (solve @ stacked)).flatten(1)
    slopes = torch.linalg.pinv(unexplained @ unexplained.T) @ (unexplained @ margins.flatten())
    return solve @ (margins - torch.tensordot(slopes, stacked, 1)), slopes


@dataclass(frozen=True)
class _Plan:
    stride: int
    count: int

    @property
    def cost(self) -> int:
        return self.count + 2 * _KEPT * (self.stride.bit_length() - 1)

    def search(self, guess: Tensor, margins: Callable[[Tensor], Tensor]) -> Tensor:
        """The weakest instants, `samples × kept`. `margins` evaluates `samples × k` instants."""
        last = guess.shape[1] - 1
        coarse = torch.arange(0, last + self.stride, self.stride, device=guess.device)
        coarse.clamp_(max=last)
        columns = coarse.expand(len(guess), -1)
        if self.count < len(coarse):
            guess = guess if self.stride == 1 else guess[:, coarse]
            columns = coarse[guess.topk(self.count, largest=False, sorted=False).indices]
        lowest, kept = margins(columns).topk(_KEPT, largest=False)
        columns, step = columns.gather(1, kept), self.stride // 2
        while step:
            beside = torch.cat([columns - step, columns + step], 1).clamp(0, last)
            values = torch.cat([lowest, margins(beside)], 1).view(len(guess), 3, _KEPT)
            lowest, side = values.min(1)
            columns = torch.cat([columns, beside], 1).view_as(values).gather(1, side[:, None])[:, 0]
            step //= 2
        return columns


def _cheapest_plan(margins: Tensor, guess: Tensor) -> _Plan:
    instants, lowest = margins.shape[1], margins.amin(1)
    scatter = lowest.abs().median().clamp(min=1e-300)
    relevance = (-(lowest / scatter).square() / 4).exp()
    powers = [2**i for i in range(instants.bit_length() + 1)]
    plans = [
        _Plan(stride, count)
        for stride in powers
        for count in powers[1:]
        if stride <= instants // 8 and (count - 2) * stride < 2 * instants
    ]
    for plan in sorted(plans, key=lambda plan: plan.cost):
        found = margins.gather(1, plan.search(guess, partial(margins.gather, 1))).amin(1)
        if ((found - lowest) / scatter).clamp(max=1) @ relevance <= _REGRET * relevance.sum():
            # The pilot has few paths, so the plan that passed is doubled for safety.
            covers_all = plan.count * plan.stride >= instants
            return _Plan(max(1, plan.stride // (1 + covers_all)), 2 * plan.count)
    return _Plan(1, instants)
