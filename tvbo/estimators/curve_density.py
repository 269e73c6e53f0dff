"""The importance density for the curve over the life.

stage   one of a few stretches of the life. They are short where the curve climbs steeply

Every stage has components of its own, so that the rare early failures get as many samples as the
late ones. The density starts from the design points of a few instants, and is then fitted to
typical failures of each stage.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tvbo.estimators.barriers import Lead
from tvbo.estimators.first_failure import Chances, Samples
from tvbo.estimators.given import Conditioning
from tvbo.estimators.mixture import Mixture, clusters, exploration, nominal
from tvbo.estimators.surface import Surface, fast_processes
from tvbo.tensors import TINY, RandomStream

STAGES = 8
_PARTICLES, _CLUSTERS = 48, 3  # the failures of each stage, and the most normals fitted to them
_STARTING_INSTANTS = 10
_STRETCHES = 12  # of equal length, over which half of the failures are spread
_MINOR = 1e-3  # a stretch that adds less than this share to the curve gets no stage of its own
# Shares of the samples. The rest stay around the design points.
_EXPLORING, _FITTED = 0.15, 0.6  # at first, and once failures are known
_NOMINAL, _NOMINAL_IF_GIVEN = 0.1, 0.2  # the inputs' own law, which bounds every weight
_EVIDENCE = 2.0  # as many samples as so many stages have tell how likely the evidence is


@dataclass(frozen=True)
class Failures:
    """Typical first failures, `stages × particles`, in the order of time."""

    scores: Tensor
    instants: Tensor
    sizes: list[int]  # how many different samples those of each stage come from

    @property
    def ends(self) -> Tensor:
        return self.instants[:, -1]


class CurveDensity:
    """The `lead` is integrated out, so no component shifts it.

    Attributes:
        mixture: The density as it stands.
        failures: Those that it was last fitted to; None until some are found.
    """

    def __init__(
        self,
        surface: Surface,
        lead: Lead | None,
        given: Conditioning | None,
        starts: Tensor,
        stream: RandomStream,
    ) -> None:
        """`starts` are the scores of some failures, from which the design points are sought."""
        self._latent, self._lead, self._given, self._stream = surface.latent, lead, given, stream
        sampled = [n for n in fast_processes(self._latent) if lead is None or n != lead.name]
        self._peaks = self._latent.most_terms if sampled else 0  # about so many in a life
        self.around_design_points = self._from_design_points(surface, starts)
        self.mixture = self._blended(exploration(self._latent, stream), _EXPLORING)
        self.failures: Failures | None = None

    def fit(self, samples: Samples, chances: Chances, steps: Tensor, floor: float) -> None:
        """Move towards these samples' failures, wherever the curve of `steps` is above `floor`."""
        self.failures = found = self._typical_failures(samples, chances, steps, floor)
        stages = zip(found.scores, found.sizes, found.instants.tolist(), strict=True)
        parts = [(1.0, self._around(z, size, when[0], when[-1])) for z, size, when in stages]
        if self._given is not None:
            rows, last = (
                self._stream.resample(chances.evidence + TINY, _PARTICLES),
                self._given.last,
            )
            likely = self._around(samples.scores(rows, last), len(rows.unique()), last, last)
            parts.append((_EVIDENCE, likely))
        self.mixture = self._blended(Mixture.blend(parts), _FITTED)

    def _typical_failures(
        self, samples: Samples, chances: Chances, steps: Tensor, floor: float
    ) -> Failures:
        """Instants are drawn first, and then for each a sample that is likely to fail there."""
        instants = self._stream.resample(_attention(steps, floor), STAGES * _PARTICLES)
        masses = chances.steps.T[instants].cumsum(1)
        picks = self._stream.uniform(len(instants), 1) * masses[:, -1:]
        rows = torch.searchsorted(masses, picks)[:, 0].clamp_(max=len(samples.u) - 1)
        scores = samples.scores(rows, instants)
        if self._lead is not None and chances.barriers is not None:
            at_barrier = self._lead_scores(self._lead, chances.barriers[:, rows, instants])
            scores[:, self._lead.column(self._latent)] = at_barrier
        sizes = [len(own.unique()) for own in rows.view(STAGES, -1)]
        return Failures(scores.view(STAGES, _PARTICLES, -1), instants.view(STAGES, -1), sizes)

    def _lead_scores(self, lead: Lead, barriers: Tensor) -> Tensor:
        """The lead at one of its `sides × samples` barriers, drawn by the chance of passing it."""
        gumbel = -(-self._stream.uniform(*barriers.shape).log()).log()
        side = (torch.special.log_ndtr(-barriers) + gumbel).argmax(0, keepdim=True)
        return (barriers * barriers.new_tensor(lead.sides)[:, None]).gather(0, side)[0]

    def _from_design_points(self, surface: Surface, starts: Tensor) -> Mixture:
        first, last = self._given.survived if self._given else 0, self._latent.instants - 1
        # The instants crowd at the start, where the curve climbs most steeply.
        spread = torch.linspace(0, 1, _STARTING_INSTANTS, device=starts.device) ** 1.5
        instants = (first + spread * (last - first)).round().long().unique()
        starts = torch.cat([starts, starts.new_zeros(1, starts.shape[1])])
        points = surface.design_points(
            starts.repeat(len(instants), 1), instants.repeat_interleave(len(starts))
        ).view(len(instants), len(starts), -1)
        # A less likely point may belong to another region, so its share falls only as the fourth
        # root of its density.
        shares = (-points.square().sum(2) / 8).softmax(1)
        borders = [first, *((instants[1:] + instants[:-1]) // 2).tolist(), last]
        parts = zip(points, shares, borders[:-1], borders[1:], strict=True)
        return Mixture.blend(
            [(1.0, self._repeated(z, torch.ones_like(s), s, *span)) for z, s, *span in parts]
        )

    def _around(self, scores: Tensor, size: int, first: int, last: int) -> Mixture:
        """Components for these scores, of `size` different samples, from one instant to another."""
        variables, scores = len(self._latent.variables), self._without_lead(scores)
        centres, scales, shares, _ = clusters(
            scores, variables, size, _CLUSTERS, True, self._stream
        )
        return self._repeated(centres, scales, shares, first, last)

    def _repeated(
        self, centres: Tensor, scales: Tensor, shares: Tensor, first: int, last: int
    ) -> Mixture:
        """Copies from one instant to another: two for each peak that a process may have there."""
        latent, span = self._latent, last - first + 1
        copies = min(span, 1 + math.ceil(2 * self._peaks * span / latent.instants))
        middles = (torch.arange(copies, device=latent.device) + 0.5) * (span / copies)
        when = (first + middles.long()).repeat(len(centres))
        centres, scales, shares = (
            x.repeat_interleave(copies, 0) for x in (centres, scales, shares)
        )
        centres = latent.attainable(self._without_lead(centres), when)
        return Mixture(centres, scales, when, shares / copies)

    def _blended(self, mixture: Mixture, share: float) -> Mixture:
        own = _NOMINAL if self._given is None else _NOMINAL_IF_GIVEN
        return Mixture.blend(
            [
                (share, replace(mixture, centres=self._without_lead(mixture.centres))),
                (1 - share - own, self.around_design_points),
                (own, nominal(self._latent)),
            ]
        )

    def _without_lead(self, scores: Tensor) -> Tensor:
        if self._lead is None:
            return scores
        scores = scores.clone()
        scores[:, self._lead.column(self._latent)] = 0
        return scores


def _attention(steps: Tensor, floor: float) -> Tensor:
    """Each instant's share of the failures to fit to: half are spread evenly over the curve's
    decades, and half over time."""
    totals = steps.cumsum(0)
    resolved = steps * (totals >= min(floor, float(totals[-1])))
    stretch = torch.arange(len(steps), device=steps.device) * _STRETCHES // len(steps)
    in_stretch = steps.new_zeros(_STRETCHES).index_add_(0, stretch, steps)[stretch]
    by_decade = resolved / (totals + TINY)
    by_time = resolved / (in_stretch + _MINOR * totals + TINY)
    return by_decade / by_decade.sum() + by_time / by_time.sum()
