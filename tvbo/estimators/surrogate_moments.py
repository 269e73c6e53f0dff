"""A surrogate of the outputs of a `SpectralProblem`, at one design."""

from collections.abc import Collection, Mapping, Sequence

import torch
from torch import Tensor

from tvbo.estimators.expectation import Expectation
from tvbo.estimators.integrand import Event, Population
from tvbo.estimators.response import BLUR, ProbabilityResponse, Response
from tvbo.estimators.surrogate import SurrogateLimitState
from tvbo.estimators.uncertainty import CrashRegion, SmoothUncertainty
from tvbo.models.predictor import ModelPredictor
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.problem.spectral import SpectralProblem
from tvbo.tensors import TINY, RandomStream

_SAMPLES = 128  # at which the derivatives of a probability are taken, in every state
_REFERENCES = 48  # for each constraint and output; a smooth effect needs fewer than a sign does
_STATES = 8  # stand for all in a descent, drawn by their share of the probabilities
_MINOR = 0.02  # an output with under this share of the largest effect gets no references
_UNLIKELY = 1e-4  # of the likeliest event: an output that bears on no more gets a cheap predictor


class SurrogateMoments(SurrogateLimitState):
    plug_in: Expectation

    def __init__(
        self,
        latent: LatentSpace,
        space: ArgumentSpace,
        design: Design,
        events: Sequence[Event],
        problem: SpectralProblem,
        predictors: Mapping[str, ModelPredictor],
        logarithmic: Collection[str],
    ) -> None:
        """The predictors of the `logarithmic` outputs predict their logarithms."""
        self._predictors, self._logarithmic = predictors, logarithmic
        self._in_use = dict(predictors)
        self.plug_in = self.predictive = Expectation(
            latent, space, design, events, problem, self._mean
        )
        # By event, and set by `uncertainty`: each output's unsafe side, and the states' shares.
        self._directions: list[dict[str, Tensor]] = []
        self._state_shares = self.plug_in.durations / self.plug_in.durations.sum()

    def uncertainty(
        self, population: Population, stream: RandomStream, crash_region: CrashRegion | None
    ) -> SmoothUncertainty:
        references, shares, self._directions = [], [], []
        for event, log_masses in enumerate(population.log_masses.T):
            draw, log_weights = _thinned(population, log_masses, _SAMPLES, stream)
            points = self.plug_in.points(draw)
            effects, stds = self._effects(event, draw, points, log_weights)
            self._directions.append({name: effect.sum().sign() for name, effect in effects.items()})
            by_state = torch.stack(list(effects.values())).abs().sum((0, 1)) + TINY
            shares.append(by_state / by_state.sum())
            if crash_region is not None:
                effects = {name: effect * ~crash_region(points) for name, effect in effects.items()}
            sizes = torch.stack([effect.abs().sum() for effect in effects.values()])
            for output, effect in enumerate(effects.values()):
                if sizes[output] >= _MINOR * sizes.max():
                    rows = stream.resample(effect.abs().flatten() + TINY, _REFERENCES)
                    signed = effect.flatten()[rows].sign() * sizes[output] / _REFERENCES
                    tags = torch.full_like(rows, output), torch.full_like(rows, event)
                    references.append(
                        (
                            points.flatten(end_dim=1)[rows],
                            *tags,
                            signed,
                            stds[output].flatten()[rows],
                        )
                    )
        self._state_shares = torch.stack([*shares, self._state_shares]).mean(0)
        pf = population.log_masses.logsumexp(0).exp().clamp(max=1)
        columns = (torch.cat(column) for column in zip(*references, strict=True))
        found = SmoothUncertainty(list(self._predictors.values()), pf, *columns)
        bearing = found.output[pf[found.event] >= _UNLIKELY * pf.max()].tolist()
        for output, (name, predictor) in enumerate(self._predictors.items()):
            self._in_use[name] = predictor if output in bearing else predictor.screening
        return found

    def response(self, population: Population, size: int, optimism: float) -> Response:
        integrand, stream = self.plug_in, RandomStream(0, self.predictive.latent.device)
        pooled = population.log_masses.log_softmax(0).logsumexp(1)
        draw, log_weights = _thinned(population, pooled, size // 4, stream)
        durations = integrand.durations
        if len(durations) > _STATES:
            states = stream.resample(self._state_shares, _STATES)
            durations = (durations / self._state_shares)[states] / _STATES
            draw = draw.at(states.expand(len(draw.u), -1))

        def log_pf(design: Design) -> Tensor:
            points, values = integrand.points(draw, design), integrand.latent.values(draw, design)
            if optimism:
                moments = {name: p.predict(points) for name, p in self._in_use.items()}
            else:
                values |= self._mean(points)
            log_p = []
            for event, directions in zip(integrand.events, self._directions, strict=True):
                if optimism:
                    shifted = {n: m - optimism * directions[n] * s for n, (m, s) in moments.items()}
                    values |= self._physical(shifted)
                log_p.append(integrand.log_p(event, values, design, durations, BLUR))
            return (torch.stack(log_p, 1) + log_weights[:, None]).logsumexp(0)

        return ProbabilityResponse(log_pf)

    def _effects(
        self, event: int, draw: Draw, points: Tensor, log_weights: Tensor
    ) -> tuple[dict[str, Tensor], list[Tensor]]:
        """The change in the log probability per standard deviation of each output at each point,
        and those standard deviations."""
        integrand = self.plug_in
        values = integrand.latent.values(draw, integrand.design)
        moments = {name: predictor.predict(points) for name, predictor in self._predictors.items()}

        def slopes(errors: Tensor) -> Tensor:
            with torch.enable_grad():
                pairs = zip(moments.items(), errors.requires_grad_(), strict=True)
                outputs = self._physical({name: m + s * error for (name, (m, s)), error in pairs})
                name, durations = integrand.events[event], integrand.durations
                log_p = integrand.log_p(name, values | outputs, integrand.design, durations, BLUR)
                log_pf = (log_p + log_weights).logsumexp(0) + 0 * errors.sum()
                return torch.autograd.grad(log_pf, errors)[0].nan_to_num(0.0, 0.0, 0.0)

        # Half are taken a standard deviation to the unsafe side, where unexplored points weigh in.
        at_mean = slopes(points.new_zeros(len(moments), *points.shape[:-1]))
        effects = dict(zip(moments, (at_mean + slopes(at_mean.sign())) / 2, strict=True))
        return effects, [std for _, std in moments.values()]

    def _mean(self, points: Tensor) -> dict[str, Tensor]:
        return self._physical({name: p.mean(points) for name, p in self._in_use.items()})

    def _physical(self, modelled: Mapping[str, Tensor]) -> dict[str, Tensor]:
        return {
            name: value.clamp(-300, 300).exp() if name in self._logarithmic else value
            for name, value in modelled.items()
        }


def _thinned(
    population: Population, log_masses: Tensor, count: int, stream: RandomStream
) -> tuple[Draw, Tensor]:
    """A smaller weighted sample: mostly where the mass is, and some of everything else."""
    chances = 0.7 * log_masses.softmax(0) + 0.3 / len(log_masses)
    rows = stream.resample(chances, count)
    return population.draw[rows], population.log_weights[rows] - (chances[rows] * count).log()
