"""Where the surrogate's error moves the probabilities: by how much, and which runs would cut it."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from tvbo.estimators.integration import Z95
from tvbo.models.predictor import Predictor
from tvbo.tensors import TINY, RandomStream, normal_cdf

Region = Callable[[Tensor], Tensor]  # points → whether each lies inside


@dataclass
class Uncertainty(ABC):
    """A resample of the points whose outputs are both uncertain and of consequence."""

    predictors: Sequence[Predictor]
    pf: Tensor  # by event, from the surrogate's mean
    points: Tensor  # references × arguments
    output: Tensor  # which predictor each reference is about
    event: Tensor  # and which event

    def __post_init__(self) -> None:
        self._known: dict[int, tuple[Tensor, Tensor]] = {}

    @abstractmethod
    def interval(self, stream: RandomStream) -> tuple[Tensor, Tensor]:
        """The 95 % interval of each event's probability, from the surrogate's error alone."""

    def best_runs(self, count: int, pending: Tensor, urgency: Tensor, allowed: Tensor) -> Tensor:
        """The references to run, greedily, each given the `pending` ones and those before it.

        `urgency` weights the events, and only the `allowed` references are chosen.
        """
        urgent = urgency[self.event] >= 0.05
        if urgent.any() and not urgent.all():
            return self._only(urgent).best_runs(count, pending, urgency, allowed[urgent])
        total = len(self.points)
        outputs = self.output.unique().tolist()
        everything = torch.cat([self.points, pending]) if len(pending) else self.points
        beliefs = [self._correlation(output, everything) for output in outputs]
        taken = ~allowed
        for row in range(total, len(everything)):
            beliefs = [(_observed(C, row, noise), noise) for C, noise in beliefs]
        chosen: list[int] = []
        while len(chosen) < count and not taken.all():
            gain = self.pf.new_zeros(total)
            for output, (C, noise) in zip(outputs, beliefs, strict=True):
                rows = (self.output == output).nonzero()[:, 0]
                variances = (C.diagonal() + noise)[:total].clamp(min=1e-9)
                gain += self._gain(rows, C[rows, :total], C.diagonal()[rows], variances, urgency)
            chosen.append(int(gain.nan_to_num(0.0).masked_fill(taken, -torch.inf).argmax()))
            taken |= (self.points == self.points[chosen[-1]]).all(1)
            if len(chosen) < count:
                beliefs = [(_observed(C, chosen[-1], noise), noise) for C, noise in beliefs]
        return self.points[chosen]

    @abstractmethod
    def _gain(
        self, rows: Tensor, cross: Tensor, left: Tensor, variances: Tensor, urgency: Tensor
    ) -> Tensor:
        """What a run at each candidate is worth to the references in `rows`.

        `cross` is their covariance with the candidates, `left` their own variances, and
        `variances` the candidates': all relative to the variances before any pending run.
        """

    def _only(self, rows: Tensor) -> Self:
        by_reference = {"points", "output", "event", "effect", "index", "mass"} & vars(self).keys()
        return replace(self, **{name: getattr(self, name)[rows] for name in by_reference})

    def _by_event(self, rows: Tensor, values: Tensor) -> Tensor:
        events = torch.arange(len(self.pf), device=rows.device)
        return (self.event[rows] == events[:, None]) * values

    def _among(self, output: int, rows: Tensor) -> Tensor:
        """The correlation among an output's own references."""
        if len(rows) < len(self.points):
            return self._correlation(output, self.points[rows])[0]
        return self._correlation(output, self.points)[0]

    def _correlation(self, output: int, points: Tensor) -> tuple[Tensor, Tensor]:
        """The posterior correlation, and the noise's variance in the same units."""
        if points is self.points and output in self._known:
            return self._known[output]
        predictor = self.predictors[output]
        covariance = predictor.covariance(points)
        floor = covariance.diagonal().max() * 1e-14
        std = covariance.diagonal().clamp(min=floor).clamp(min=TINY).sqrt()
        correlation = covariance.div_(std).div_(std[:, None]).clamp_(-1, 1).fill_diagonal_(1)
        found = correlation, (predictor.noise / std).square()
        return self._known.setdefault(output, found) if points is self.points else found


@dataclass
class SmoothUncertainty(Uncertainty):
    """For probabilities whose logarithm is nearly linear in the surrogate's error."""

    effect: Tensor  # the relative change in the probability, per standard deviation at a reference

    def interval(self, stream: RandomStream) -> tuple[Tensor, Tensor]:
        variance = torch.zeros_like(self.pf)
        for output in self.output.unique().tolist():
            rows = (self.output == output).nonzero()[:, 0]
            effects = self._by_event(rows, self.effect[rows])
            variance += (effects @ self._among(output, rows) * effects).sum(1)
        # Errors in β stay normal further out than errors in log pf, whose slope in β is known.
        beta = -torch.special.ndtri(self.pf.clamp(TINY, 1 - 1e-15))
        slope = (-beta.square() / 2 - torch.special.log_ndtr(-beta)).exp() / (2 * torch.pi) ** 0.5
        spread = Z95 * variance.clamp(min=0).sqrt() / slope
        return normal_cdf(-beta - spread), normal_cdf(spread - beta)

    def _gain(
        self, rows: Tensor, cross: Tensor, left: Tensor, variances: Tensor, urgency: Tensor
    ) -> Tensor:
        """The fall in the variance of the probabilities, to first order."""
        effects = self._by_event(rows, self.effect[rows]) * urgency[:, None]
        return (effects @ cross).square().sum(0) / variances


@dataclass
class SignUncertainty(Uncertainty):
    """For probabilities that change when the surrogate has the sign of a margin wrong."""

    index: Tensor  # mean over standard deviation
    mass: Tensor  # the probability that each reference stands for
    misclassified: Tensor  # by event: the expected probability with the wrong sign

    def interval(self, stream: RandomStream) -> tuple[Tensor, Tensor]:
        draws = 512
        change = self.pf.new_zeros(len(self.pf), draws)
        for output in self.output.unique().tolist():
            rows = (self.output == output).nonzero()[:, 0]
            root = _square_root(self._among(output, rows))
            errors = root @ stream.normal(len(rows), draws // 2)
            index, masses = self.index[rows, None], self._by_event(rows, self.mass[rows])
            failing = torch.cat([errors >= index, errors <= -index], 1)
            change += masses @ failing.double() - masses @ (index <= 0).double()
        low, high = change.quantile(change.new_tensor([0.025, 0.975]), dim=1)
        # Errors that cancel, or are too rare for the quantiles, rest on the model being right.
        least = self.misclassified
        lower, upper = self.pf + low.minimum(-least), self.pf + high.maximum(least)
        return lower.clamp(min=0), upper.clamp(max=1)

    def _gain(
        self, rows: Tensor, cross: Tensor, left: Tensor, variances: Tensor, urgency: Tensor
    ) -> Tensor:
        """The value of information: the fall in the misclassified probability."""
        distance = self.index[rows, None].abs()
        after = (left[:, None] - cross.square() / variances).clamp_(min=1e-12)
        before = normal_cdf(-distance / left[:, None].clamp(min=1e-12).sqrt())
        scale = (self.pf + self.misclassified).clamp(min=TINY)
        weights = self.mass[rows] * (urgency / scale)[self.event[rows]]
        return weights @ (before - normal_cdf(-distance * after.rsqrt_()))


def _observed(C: Tensor, row: int, noise: Tensor) -> Tensor:
    return C - torch.outer(C[row], C[row]) / (C[row, row] + noise[row]).clamp(min=1e-7)


def _square_root(correlation: Tensor) -> Tensor:
    identity = torch.eye(len(correlation), dtype=correlation.dtype, device=correlation.device)
    root, failed = torch.linalg.cholesky_ex(correlation + 1e-4 * identity)
    if not failed:
        return root
    values, vectors = torch.linalg.eigh(correlation)
    return vectors * values.clamp(min=0).sqrt()
