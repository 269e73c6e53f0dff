"""The probability of first failure at every instant, right in relative terms at each.

Samples come from a `CurveDensity`. `FirstFailure` gives each one's chance of failing first at each
instant, and the means of those are the curve's steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tvbo.estimators.barriers import Barriers, Lead
from tvbo.estimators.curve_density import CurveDensity, Failures
from tvbo.estimators.first_failure import Chances, FirstFailure, Samples
from tvbo.estimators.given import Conditioning
from tvbo.estimators.integration import Z95
from tvbo.estimators.response import BLUR
from tvbo.estimators.surface import Surface
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import TINY, RandomStream

_PILOT = 12  # paths on which the interpolation of the barriers is tried
_ROUNDS, _ROUND, _BATCH = 2, 384, 1024  # the rounds of adapting, and the samples in one and after
_ROUND_EVALUATIONS, _FEWEST = 2e5, 96  # where samples are dear, a round has fewer, down to these
_DEAR = 200  # evaluations of the margin for one sample, past which the rough margin is used
_WHOLE_PATHS = 4  # times as many are needed for a slope, since each informs only one instant


@dataclass(frozen=True)
class Curve:
    """All are by instant, and the errors are standard errors."""

    steps: Tensor
    step_errors: Tensor
    errors: Tensor  # of the steps' running sum
    share_errors: Tensor  # of the running sum as a share of its end, relative to that share
    survival: float = 1.0  # the chance of the survival that is given, after the measurements


class CurveSampler:
    """Adapts its density when it is made. Attributes: `rough`, the steps found on the way."""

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
        self.surface, self.lead, self._stream = surface, lead, stream
        self._density = density = CurveDensity(surface, lead, given, starts, stream)
        barriers = None
        if lead is not None:
            pilot = density.around_design_points.sample(surface.latent, _PILOT, stream)
            barriers = Barriers(lead, surface, pilot)
        self._evaluations = surface.latent.instants if barriers is None else barriers.evaluations
        if rough_margin is not None and self._evaluations > _DEAR:
            surface = replace(surface, margin=rough_margin)
        self._first_failure = FirstFailure(surface, barriers, given)
        for _ in range(_ROUNDS):
            samples = self._samples(self._affordable(_ROUND_EVALUATIONS, _ROUND))
            chances = self._first_failure(samples)
            self.rough = self._first_failure.mean_steps(chances)
            if self.rough.sum() > 0:
                density.fit(samples, chances, self.rough, floor)

    @property
    def failures(self) -> Failures | None:
        """Typical ones of each stage, unless none was found."""
        return self._density.failures

    def integrate(self, precision: float, end_precision: float, evaluations: float) -> Curve:
        """Sample until each stage and the curve's end are within these relative 95 % half-widths,
        or the margin has been evaluated so often."""
        most = self._affordable(evaluations, 2**22)
        size = min(_BATCH, most, self.surface.latent.block)
        ends = self.rough.argmax()[None] if self.failures is None else self.failures.ends.unique()
        sums = _Sums(ends)
        while sums.count < most:
            sums.add(self._first_failure(self._samples(size)))
            is_precise = sums.stages.is_within(precision) and sums.end.is_within(end_precision)
            if is_precise and sums.count >= _BATCH:
                break
        return sums.curve(is_given=self._first_failure.given is not None)

    def response(self) -> Callable[[Design], Tensor]:
        """The steps at nearby designs. One sample serves them all, so they change smoothly."""
        first_failure, effort = self._first_failure, 1 if self.lead else _WHOLE_PATHS
        samples = self._samples(effort * self._affordable(_ROUND_EVALUATIONS, _ROUND))
        if self.lead is None:
            scatter = float(first_failure.lowest_margins(samples.draw)[:, -1].std())
            first_failure = replace(first_failure, blur=BLUR * scatter)
        return lambda design: first_failure.mean_steps(first_failure.at(design)(samples))

    def _samples(self, count: int) -> Samples:
        return Samples.of(self._density.mixture, self.surface, count, self._stream)

    def _affordable(self, evaluations: float, most: int) -> int:
        """How many samples to draw for so many evaluations. Arithmetic on instants counts too."""
        latent = self.surface.latent
        if self.lead is not None and latent.score_dim == 1:
            return 2  # nothing is left to sample
        return int(min(most, max(_FEWEST, evaluations / (self._evaluations + latent.instants / 4))))


class _Mean:
    """The mean of rows that come in batches."""

    def __init__(self) -> None:
        self.count = 0
        self._sum = self._squares = torch.zeros((), device="cpu")  # a scalar adds on any device

    def add(self, rows: Tensor) -> None:
        self.count += len(rows)
        self._sum = self._sum + rows.sum(0)
        self._squares = self._squares + rows.square().sum(0)

    @property
    def mean(self) -> Tensor:
        return self._sum / self.count

    @property
    def error(self) -> Tensor:
        return (self._squares - self._sum.square() / self.count).clamp(min=0).sqrt() / self.count

    @property
    def relative_error(self) -> Tensor:
        return self.error / self.mean.clamp(min=TINY)

    def is_within(self, precision: float) -> bool:
        return bool((Z95 * self.relative_error <= precision).all())


class _Sums:
    """What a curve and its errors are made from. The stages end at the instants `ends`."""

    def __init__(self, ends: Tensor) -> None:
        self._ends = ends
        self.steps, self.totals, self.stages, self.end = (_Mean() for _ in range(4))
        self.evidence, self.totals_times_end = _Mean(), _Mean()

    @property
    def count(self) -> int:
        return self.steps.count

    def add(self, chances: Chances) -> None:
        totals = chances.steps.cumsum(1)
        self.steps.add(chances.steps)
        self.totals.add(totals)
        self.stages.add(totals[:, self._ends].diff(dim=1, prepend=0 * totals[:, :1]))
        self.end.add(totals[:, -1])
        self.evidence.add(chances.evidence)
        self.totals_times_end.add(totals * totals[:, -1:])

    def curve(self, is_given: bool) -> Curve:
        steps, totals, shares = self.steps, self.totals, self._share_errors()
        if not is_given:
            return Curve(steps.mean, steps.error, totals.error, shares)
        evidence = self.evidence.mean.clamp(min=TINY)
        step_errors, errors = (
            torch.hypot(part.error, part.mean * self.evidence.relative_error) / evidence
            for part in (steps, totals)
        )
        return Curve(steps.mean / evidence, step_errors, errors, shares, float(evidence))

    def _share_errors(self) -> Tensor:
        """By the delta method. Early failures come from other samples than late ones, so there
        the end's error adds to their own; towards the end, the two cancel."""
        product = self.totals.mean * self.end.mean
        covariance = (self.totals_times_end.mean - product) / product.clamp(min=TINY) / self.count
        variance = self.totals.relative_error**2 + self.end.relative_error**2 - 2 * covariance
        return variance.clamp(min=0).sqrt()
