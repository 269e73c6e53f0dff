"""The surrogate's error in the probabilities: how large it is, and at which points it arises."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvbo.estimators.integration import Z95
from tvbo.models.predictor import ModelPredictor
from tvbo.tensors import TINY, RandomStream, normal_cdf

CrashRegion = Callable[[Tensor], Tensor]  # points → whether each lies inside

_DRAWS = 512  # of the surrogate's error: about 13 fall beyond each end of a 95 % interval


@dataclass
class Uncertainty(ABC):
    """Reference points, drawn in proportion to what each adds to the error of a probability."""

    predictors: Sequence[ModelPredictor]
    pf: Tensor  # by event, from the surrogate's mean
    points: Tensor  # references × arguments
    output: Tensor  # which predictor each reference is about
    event: Tensor  # and which event

    @abstractmethod
    def interval(self, stream: RandomStream) -> tuple[Tensor, Tensor]:
        """The 95 % interval of each event's probability, from the surrogate's error alone."""

    @abstractmethod
    def weights(self) -> Tensor:
        """The references' weights for an acquisition, relative to their events' probabilities."""

    @abstractmethod
    def errors(self) -> Tensor:
        """What each reference adds to the relative error of its event's probability."""

    def by_output(self) -> Iterator[tuple[ModelPredictor, Tensor]]:
        """Each predictor that has references, with their rows."""
        for output in self.output.unique().tolist():
            yield self.predictors[output], (self.output == output).nonzero()[:, 0]

    def by_event(self, rows: Tensor, values: Tensor) -> Tensor:
        """`events × rows`: the values of those references, each in its own event's row."""
        events = torch.arange(len(self.pf), device=rows.device)
        return (self.event[rows] == events[:, None]) * values[rows]


@dataclass
class SmoothUncertainty(Uncertainty):
    """For probabilities whose logarithm is nearly linear in the surrogate's error."""

    effect: Tensor  # the relative change in the probability, per standard deviation at a reference
    std: Tensor

    def interval(self, stream: RandomStream) -> tuple[Tensor, Tensor]:
        variance = torch.zeros_like(self.pf)
        for predictor, rows in self.by_output():
            effects = self.by_event(rows, self.effect)
            variance += (effects @ predictor.correlation(self.points[rows]) * effects).sum(1)
        # Errors in β stay normal further out than errors in log pf, whose slope in β is known.
        beta = -torch.special.ndtri(self.pf.clamp(TINY, 1 - 1e-15))
        slope = (-beta.square() / 2 - torch.special.log_ndtr(-beta)).exp() / (2 * torch.pi) ** 0.5
        spread = Z95 * variance.clamp(min=0).sqrt() / slope
        return normal_cdf(-beta - spread), normal_cdf(spread - beta)

    def weights(self) -> Tensor:
        return self.effect / self.std

    def errors(self) -> Tensor:
        return self.effect.abs()


@dataclass
class SignUncertainty(Uncertainty):
    """For probabilities that change when the surrogate has the sign of a margin wrong."""

    index: Tensor  # mean over standard deviation
    mass: Tensor  # the probability that each reference stands for
    misclassified: Tensor  # by event: the expected probability with the wrong sign

    def interval(self, stream: RandomStream) -> tuple[Tensor, Tensor]:
        change = self.pf.new_zeros(len(self.pf), _DRAWS)
        for predictor, rows in self.by_output():
            root = _square_root(predictor.correlation(self.points[rows]))
            errors = root @ stream.normal(len(rows), _DRAWS // 2)
            index, masses = self.index[rows, None], self.by_event(rows, self.mass)
            failing = torch.cat([errors >= index, errors <= -index], 1)
            change += masses @ failing.double() - masses @ (index <= 0).double()
        low, high = change.quantile(change.new_tensor([0.025, 0.975]), dim=1)
        # A narrower interval than the misclassified probability would rely on errors that cancel.
        least = self.misclassified
        lower, upper = self.pf + low.minimum(-least), self.pf + high.maximum(least)
        return lower.clamp(min=0), upper.clamp(max=1)

    def weights(self) -> Tensor:
        return self.mass / (self.pf + self.misclassified).clamp(min=TINY)[self.event]

    def errors(self) -> Tensor:
        return self.weights() * normal_cdf(-self.index.abs())


def _square_root(correlation: Tensor) -> Tensor:
    # Rounding leaves the correlation of near neighbours slightly indefinite.
    identity = torch.eye(len(correlation), dtype=correlation.dtype, device=correlation.device)
    root, failed = torch.linalg.cholesky_ex(correlation + 1e-4 * identity)
    if not failed:
        return root
    values, vectors = torch.linalg.eigh(correlation)
    return vectors * values.clamp(min=0).sqrt()
