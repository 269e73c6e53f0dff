"""The probability of first failure at every instant, right in relative terms at each.

step    the probability that the first failure comes at one instant
stage   one of a few stretches of the life. They are short where the curve climbs steeply

The importance density has components for every stage, so that the rare early failures get as many
samples as the late ones. It starts from the design points of a few instants.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tvbo.estimators.barriers import Barriers, Lead
from tvbo.estimators.given import Conditioning
from tvbo.estimators.integration import Z95
from tvbo.estimators.mixture import Mixture, clusters, exploration, nominal
from tvbo.estimators.surface import Surface, fast_processes
from tvbo.problem.latent import Draw
from tvbo.tensors import TINY, RandomStream

STAGES, _PARTICLES = 8, 48  # the failures of each stage to which its components are fitted
_PILOT = 12  # paths on which the interpolation of the barriers is tried
_ROUNDS, _ROUND, _BATCH = 2, 384, 1024  # the rounds of adapting, and the samples in one and after
_ROUND_EVALUATIONS, _FEWEST = 2e5, 96  # where samples are dear, a round has fewer, down to these
_DEAR = 200  # evaluations of the margin for one sample, past which the rough margin is used
_MINOR = 1e-3  # a stretch that adds less than this share to the curve gets no stage of its own


@dataclass(frozen=True)
class Curve:
    """All are by instant."""

    steps: Tensor
    step_errors: Tensor  # the standard errors of the steps
    errors: Tensor  # and those of their running sum
    survival: float = 1.0  # the chance of the survival that is given, after the measurements


@dataclass(frozen=True)
class Failures:
    """Typical first failures, `stages × particles`, in the order of time."""

    scores: Tensor
    instants: Tensor
    sizes: list[int]  # how many different samples those of each stage come from

    @property
    def ends(self) -> Tensor:
        return self.instants[:, -1]


@dataclass(frozen=True)
class _Batch:
    u: Tensor
    paths: list[Tensor]  # the processes' scores
    barriers: Tensor | None
    steps: Tensor  # samples × instants, times the weights
    evidence: Tensor  # the weights, times the chance of what is given


class CurveSampler:
    """Without a `lead`, each sample is a whole path that either fails at an instant or does not.

    Attributes:
        rough: The steps, from the samples spent on adapting.
        failures: None if no failure was found.
    """

    def __init__(
        self,
        surface: Surface,
        lead: Lead | None,
        starts: Tensor,
        floor: float,
        stream: RandomStream,
        given: Conditioning | None = None,
        rough_margin: Callable[[Tensor], Tensor] | None = None,
    ) -> None:
        """`starts` are the scores of some failures. The curve is resolved down to `floor`."""
        self.surface, self.lead, self._stream, self._given = surface, lead, stream, given
        self._floor, latent = floor, surface.latent
        others = [name for name in fast_processes(latent) if lead is None or name != lead.name]
        self._peaks = latent.most_terms if others else 0
        self._around_design_points = self._from_design_points(starts)
        self._mixture = self._blended(exploration(latent, stream), 0.15)
        self._barriers, self._cost = None, latent.instants
        if lead is not None:
            pilot = self._around_design_points.sample(latent, _PILOT, stream)
            self._barriers = Barriers(lead, surface, pilot)
            self._cost = self._barriers.evaluations
        self._sampled = surface
        if rough_margin is not None and self._cost > _DEAR:
            self._sampled = replace(surface, margin=rough_margin)
        self.failures: Failures | None = None
        for _ in range(_ROUNDS):
            batch = self._batch(self._affordable(_ROUND_EVALUATIONS, _ROUND))
            self.rough = batch.steps.mean(0) / (batch.evidence.mean() + TINY if given else 1)
            if self.rough.sum() > 0:
                self.failures = self._typical_failures(batch)
                self._mixture = self._blended(self._fitted(self.failures, batch), 0.6)

    def integrate(self, precision: float, end_precision: float, evaluations: float) -> Curve:
        """Sample until each stage and the curve's end are within these relative 95 % half-widths,
        or the margin has been evaluated so often."""
        most = self._affordable(evaluations, 2**22)
        size, count = min(_BATCH, most, self.surface.latent.block), 0
        ends = self.rough.argmax()[None] if self.failures is None else self.failures.ends.unique()
        sums = [self.rough.new_zeros(2, 1)] * 4
        while count < most:
            batch = self._batch(size)
            totals = batch.steps.cumsum(1)
            stages = totals[:, ends].diff(dim=1, prepend=totals.new_zeros(size, 1))
            parts = batch.steps, totals, stages, batch.evidence[:, None]
            moments = (torch.stack([part.sum(0), part.square().sum(0)]) for part in parts)
            sums, count = [a + b for a, b in zip(sums, moments, strict=True)], count + size
            means = [first / count for first, _ in sums]
            errors = [((s[1] - s[0].square() / count).clamp(min=0)).sqrt() / count for s in sums]
            wanted = (
                (errors[2], precision * means[2]),
                (errors[1][-1], end_precision * means[1][-1]),
            )
            if count >= _BATCH and all((Z95 * error <= bar).all() for error, bar in wanted):
                break
        if self._given is None:
            return Curve(means[0], errors[0], errors[1])
        evidence = means[3].clamp(min=TINY)
        of_steps, of_sums = (
            torch.hypot(errors[i], means[i] * errors[3] / evidence) for i in (0, 1)
        )
        return Curve(means[0] / evidence, of_steps / evidence, of_sums / evidence, float(evidence))

    def _affordable(self, evaluations: float, most: int) -> int:
        """How many samples to draw for so many evaluations. Arithmetic on instants counts too."""
        latent = self.surface.latent
        if self.lead is not None and latent.score_dim == 1:
            return 2  # nothing is left to sample
        return int(min(most, max(_FEWEST, evaluations / (self._cost + latent.instants / 4))))

    def _batch(self, count: int) -> _Batch:
        surface, latent = self._sampled, self.surface.latent
        assert latent.times is not None
        u = self._mixture.sample(latent, count, self._stream)
        draw = surface.draw(u)
        paths = latent.process_scores(draw if surface.narrowing is None else latent.draw(u))
        log_weights = self._mixture.log_weights(u[:, : len(latent.variables)], paths)
        if self.lead is None or self._barriers is None:
            barriers, failed = None, self._failed(draw)
            log_survival = failed.cummax(1).values.double() * math.log(TINY)
        else:
            barriers = self._barriers(draw, surface)
            log_survival = self.lead.log_survival(barriers, latent.times)
        before = torch.nn.functional.pad(log_survival[:, :-1], (1, 0))
        steps = (log_survival - before).clamp_(max=0).expm1_().neg_()
        evidence = log_weights
        if self._given is not None:
            evidence = log_weights = log_weights + self._given.log_weights(u, draw)
            if survived := self._given.survived:
                steps[:, :survived], evidence = 0, evidence + log_survival[:, survived - 1]
        # A path that has failed outright keeps no chance of failing again.
        steps *= (before + log_weights[:, None]).exp_() * (before > math.log(TINY) / 2)
        return _Batch(u, paths, barriers, steps, evidence.exp())

    def _failed(self, draw: Draw) -> Tensor:
        surface, block = self._sampled, self.surface.latent.block
        parts = (draw[start : start + block] for start in range(0, len(draw.u), block))
        return torch.cat([surface.margin(surface.points(part)) <= 0 for part in parts])

    def _typical_failures(self, batch: _Batch) -> Failures:
        latent, steps = self.surface.latent, self.rough
        totals = steps.cumsum(0)
        # Half the failures are spread evenly over the curve's decades, and half over time.
        twelfth = torch.arange(len(steps), device=steps.device) * 12 // len(steps)
        nearby = steps.new_zeros(12).index_add_(0, twelfth, steps)[twelfth]
        counted = steps * (totals >= min(self._floor, float(totals[-1])))
        shares = [counted / (scale + TINY) for scale in (totals, nearby + _MINOR * totals)]
        instants = self._stream.resample(sum(s / s.sum() for s in shares), STAGES * _PARTICLES)  # type: ignore[arg-type]
        masses = batch.steps.T[instants].cumsum(1)
        picks = self._stream.uniform(len(instants), 1) * masses[:, -1:]
        rows = torch.searchsorted(masses, picks)[:, 0].clamp_(max=len(batch.u) - 1)
        columns = [path[rows, instants, None] for path in batch.paths]
        scores = torch.cat([batch.u[rows, : len(latent.variables)], *columns], 1)
        if self.lead is not None and batch.barriers is not None:
            barriers = batch.barriers[:, rows, instants]
            # The largest of these is a side drawn in proportion to its chance.
            draws = (
                torch.special.log_ndtr(-barriers)
                - (-self._stream.uniform(*barriers.shape).log()).log()
            )
            signed = barriers * barriers.new_tensor(self.lead.sides)[:, None]
            scores[:, self.lead.column(latent)] = signed.gather(0, draws.argmax(0, keepdim=True))[0]
        sizes = [len(own.unique()) for own in rows.view(STAGES, -1)]
        return Failures(scores.view(STAGES, _PARTICLES, -1), instants.view(STAGES, -1), sizes)

    def _from_design_points(self, starts: Tensor) -> Mixture:
        latent = self.surface.latent
        first = self._given.survived if self._given else 0
        # The curve climbs most steeply at the start.
        nodes = torch.linspace(0, 1, 10, device=latent.device) ** 1.5
        nodes = (first + nodes * (latent.instants - 1 - first)).round().long().unique()
        starts = torch.cat([starts, starts.new_zeros(1, starts.shape[1])])
        found = self.surface.design_points(
            starts.repeat(len(nodes), 1), nodes.repeat_interleave(len(starts))
        ).view(len(nodes), len(starts), -1)
        # Each instant's likeliest point gets half; the others may belong to other regions.
        distances = found.square().sum(2)
        shares = ((distances.amin(1, keepdim=True) - distances) / 8).softmax(1)
        borders = [first, *((nodes[1:] + nodes[:-1]) // 2).tolist(), latent.instants - 1]
        parts = zip(found, shares, borders[:-1], borders[1:], strict=True)
        return Mixture.blend(
            [(1.0, self._repeated(z, torch.ones_like(s), s, *span)) for z, s, *span in parts]
        )

    def _fitted(self, failures: Failures, batch: _Batch) -> Mixture:
        variables, parts = len(self.surface.latent.variables), []
        stages = zip(failures.scores, failures.instants.tolist(), failures.sizes, strict=True)
        for scores, instants, size in stages:
            found = clusters(self._without_lead(scores), variables, size, 3, True, self._stream)[:3]
            parts.append((1.0, self._repeated(*found, instants[0], instants[-1])))
        if self._given is not None:  # the samples must also tell how likely the evidence is
            rows = self._stream.resample(batch.evidence + TINY, _PARTICLES)
            last = self._given.last
            scores = torch.cat(
                [batch.u[rows, :variables], *(path[rows, last, None] for path in batch.paths)], 1
            )
            found = clusters(scores, variables, len(rows.unique()), 3, True, self._stream)[:3]
            parts.append((2.0, self._repeated(*found, last, last)))
        return Mixture.blend(parts)

    def _repeated(
        self, centres: Tensor, scales: Tensor, shares: Tensor, first: int, last: int
    ) -> Mixture:
        """Components from one instant to another: enough to cover a peak of any process there."""
        latent, span = self.surface.latent, last - first + 1
        copies = min(span, 1 + math.ceil(2 * self._peaks * span / latent.instants))
        middles = (torch.arange(copies, device=latent.device) + 0.5) * (span / copies)
        when = (first + middles.long()).repeat(len(centres))
        centres, scales, shares = (
            x.repeat_interleave(copies, 0) for x in (centres, scales, shares)
        )
        centres = latent.attainable(self._without_lead(centres), when)
        return Mixture(centres, scales, when, shares / copies)

    def _blended(self, mixture: Mixture, share: float) -> Mixture:
        mixture = replace(mixture, centres=self._without_lead(mixture.centres))
        own = 0.1 if self._given is None else 0.2  # the inputs' own law bounds every weight
        return Mixture.blend(
            [
                (share, mixture),
                (1 - share - own, self._around_design_points),
                (own, nominal(self.surface.latent)),
            ]
        )

    def _without_lead(self, scores: Tensor) -> Tensor:
        if self.lead is None:
            return scores
        scores = scores.clone()
        scores[:, self.lead.column(self.surface.latent)] = 0
        return scores
