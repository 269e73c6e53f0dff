"""What estimators ask of a surrogate, and that face for any BoTorch model."""

from abc import ABC, abstractmethod

import torch
from botorch.models.model import Model
from torch import Tensor

from tvbo.models.kriging import Kriging
from tvbo.tensors import TINY, View


class Predictor(ABC):
    """A Gaussian belief about one output, at points of `... × arguments` in physical units."""

    noise = 0.0  # the standard deviation of the simulator's own scatter
    runs = 0  # how many it rests on, where that is known

    @abstractmethod
    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation."""

    @abstractmethod
    def covariance(self, points: Tensor) -> Tensor:
        """The joint covariance of `m × arguments` points."""

    def mean(self, points: Tensor) -> Tensor:
        return self.predict(points)[0]

    @property
    def screening(self) -> "Predictor":
        """A cheaper predictor, good enough to rank points."""
        return self


class ModelPredictor(Predictor):
    """A BoTorch model whose inputs are a `view` of the points."""

    def __init__(self, model: Model, view: View) -> None:
        self.model, self.view = model, view
        self.runs = len(model.train_targets) if isinstance(model, Kriging) else 0

    @torch.no_grad()
    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        X = self.view(points).flatten(end_dim=-2)
        if isinstance(self.model, Kriging):
            mean, variance = self.model.predict(X)
        else:
            # Joint posteriors of small blocks cost less than a batch of single points.
            blocks = (self.model.posterior(block) for block in X.split(512))
            pairs = [(block.mean, block.variance) for block in blocks]  # type: ignore[attr-defined]
            mean, variance = (torch.cat(parts).to(X) for parts in zip(*pairs, strict=True))
        shape = points.shape[:-1]
        return mean.reshape(shape), variance.clamp(min=TINY).sqrt().reshape(shape)

    def mean(self, points: Tensor) -> Tensor:
        if isinstance(self.model, Kriging):
            return self.model.predict_mean(self.view(points))
        return super().mean(points)

    @torch.no_grad()
    def covariance(self, points: Tensor) -> Tensor:
        posterior = self.model.posterior(self.view(points))
        return posterior.distribution.covariance_matrix.to(points, copy=True)  # type: ignore[attr-defined]
