"""The rare-event sampler: importance sampling whose density adapts to the failures it finds."""

import math

import torch
from torch import Tensor

from tvbo.estimators.integrand import Integrand, Population
from tvbo.estimators.mixture import Mixture, around, exploration, fit_mixture, nominal
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.tensors import RandomStream, effective_size

NEGLIGIBLE = 1e-15  # probabilities below this are not pursued
_PARTICLES = 384  # failures to which the density is fitted: about thirty for each component
_MOST_ROUNDS, _MOST_FIRST_ROUNDS = 4, 12  # of adapting; twelve reach 1e-15 from the inputs' own law
# An event that looks negligible may not have been reached yet, so it gets more rounds.
_LEAST_ROUNDS, _LEAST_ROUNDS_IF_NEGLIGIBLE = 2, 5
_EARLY_ROUNDS = 3  # their fits are on the way out from the mean, so nothing of them is remembered
# Shares of the samples. The inputs' own law bounds every weight, so the variance stays finite.
_EXPLORING, _EXPLORING_AT_FIRST, _NOMINAL = 0.2, 0.7, 0.05
# A population resolves an event with this effective share of failures, or with so many of them.
_RESOLVING_SHARE, _RESOLVING_COUNT = 0.04, 200
# A region that has lost all of the density keeps a few samples, in case it only seemed negligible
# beside a larger one that later proves false. In many dimensions nothing else would find it again.
_MOST_FORMER, _FORMER_SHARE = 32, 0.06
_APART = 3.0  # standard deviations: a component further than this from a region does not sample it


class Sampler:
    """Until it is adapted it draws from the inputs' own distribution: plain Monte Carlo."""

    def __init__(self, latent: LatentSpace, stream: RandomStream) -> None:
        self.latent, self.stream = latent, stream
        self.mixture = nominal(latent)
        self._rounds = 0
        self._memory: dict[int, tuple[Tensor, Tensor]] = {}
        self._regions = self.mixture.centres[:0]  # where the density has been centred

    @property
    def is_cold(self) -> bool:
        return not self._rounds

    def population(self, integrand: Integrand, count: int) -> Population:
        block = self.latent.block
        parts = [self._block(integrand, min(block, count - i)) for i in range(0, count, block)]
        return Population(
            torch.cat([part.log_p for part in parts]),
            torch.cat([part.instants for part in parts]),
            Draw.join([part.draw for part in parts]),
            torch.cat([part.log_weights for part in parts]) - math.log(count),
            torch.cat([part.scores for part in parts]),
        )

    def adapt(self, integrand: Integrand, count: int) -> Population:
        """Move the density until a population resolves every event, and return that population."""
        if not self.latent.score_dim:
            return self.population(integrand, count)
        if not self._rounds:
            self.mixture = self._with_exploration(
                [(0.2, nominal(self.latent, 1.5))], _EXPLORING_AT_FIRST
            )
        enough = _enough(count, len(integrand.events))
        for attempt in range(_MOST_ROUNDS if self._rounds else _MOST_FIRST_ROUNDS):
            population = self.population(integrand, count)
            self.learn(population)
            negligible = _negligible(population)
            sizes = effective_size(population.log_masses).tolist()
            resolved = (size >= enough or negligible[event] for event, size in enumerate(sizes))
            least = _LEAST_ROUNDS_IF_NEGLIGIBLE if any(negligible) else _LEAST_ROUNDS
            # If no failure is left at all, a second population looks for where it has gone.
            is_lost = all(negligible) and attempt == 0
            if all(resolved) and self._rounds >= least and not is_lost:
                break
        return population

    def learn(self, population: Population) -> None:
        """Move the density towards the failures in a population."""
        focus = [
            (0.1 if negligible else 1.0, self._focus(population, event))
            for event, negligible in enumerate(_negligible(population))
        ]
        if not self.latent.processes and len(former := self._former_regions(focus)):
            weight = _FORMER_SHARE * sum(share for share, _ in focus)
            focus.append((weight, around(former)))
        self.mixture = self._with_exploration(focus, _EXPLORING)
        self._rounds += 1

    def _former_regions(self, focus: list[tuple[float, Mixture]]) -> Tensor:
        """The earlier centres that are far from all of these, which are remembered in turn."""
        centres = torch.cat([mixture.centres for _, mixture in focus])
        is_left = torch.cdist(self._regions, centres).amin(1) > _APART
        former = self._regions[is_left][-_MOST_FORMER:]
        self._regions = torch.cat([former, centres]) if self._rounds >= _EARLY_ROUNDS else former
        return former

    def _with_exploration(self, focus: list[tuple[float, Mixture]], share: float) -> Mixture:
        return Mixture.blend(
            [
                (1 - _NOMINAL - share, Mixture.blend(focus)),
                (share, exploration(self.latent, self.stream)),
                (_NOMINAL, nominal(self.latent)),
            ]
        )

    def _focus(self, population: Population, event: int) -> Mixture:
        log_masses = population.log_masses[:, event]
        size, enough = float(effective_size(log_masses)), _enough(*population.log_p.shape)
        wanted = max(enough / 2, min(1.5 * self.latent.score_dim, 2 * enough))
        if size < wanted:
            log_masses, size = _softened(population, event, wanted), wanted
        rows = self.stream.resample(log_masses.softmax(0), _PARTICLES)
        scores, instants = population.scores[rows, event], population.instants[rows, event]
        if event in self._memory and self._rounds >= _EARLY_ROUNDS:
            # Some failures of the last fit are kept, so that a region is not forgotten just because
            # one population has missed it.
            old = self.stream.integers(len(self._memory[event][0]), _PARTICLES // 2)
            scores = torch.cat([scores, self._memory[event][0][old]])
            instants = torch.cat([instants, self._memory[event][1][old]])
        self._memory[event] = scores, instants
        return fit_mixture(self.latent, scores.clamp(-9, 9), instants, size, self.stream)

    def _block(self, integrand: Integrand, count: int) -> Population:
        draw = self.latent.draw(self.mixture.sample(self.latent, count, self.stream))
        variables = draw.u[:, : len(self.latent.variables)]
        processes = self.latent.process_scores(draw)
        outcome = integrand(draw)
        scores = torch.cat(
            [
                variables[:, None].expand(-1, len(integrand.events), -1),
                *(path.gather(1, outcome.instants)[..., None] for path in processes),
            ],
            2,
        )
        log_weights = self.mixture.log_weights(variables, processes)
        return Population(outcome.log_p, outcome.instants, outcome.draw, log_weights, scores)


def _enough(samples: int, events: int) -> float:
    """The effective number of failures at which a population counts as resolving an event."""
    return min(_RESOLVING_SHARE * samples, _RESOLVING_COUNT) / events


def _negligible(population: Population) -> list[bool]:
    return (population.log_masses.logsumexp(0) < math.log(NEGLIGIBLE)).tolist()


def _softened(population: Population, event: int, size: float) -> Tensor:
    """Log weights to fit to while too few samples fail: those nearest to failure count as failed,
    and the weights are flattened until they are worth `size` samples."""
    log_p = population.log_p[:, event]
    level = log_p.topk(min(int(3 * size) + 1, len(log_p))).values[-1]
    nearness = (log_p - level).clamp(max=0)
    powers = torch.logspace(0, -2.5, 16, dtype=log_p.dtype, device=log_p.device)
    tempered = population.log_weights[:, None] * powers + nearness[:, None]
    reached = (effective_size(tempered) >= size) | (powers == powers[-1])
    return tempered[:, reached.int().argmax()]
