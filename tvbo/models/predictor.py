"""Any BoTorch model as the estimators see it: a Gaussian output, at the simulator's arguments."""

import math
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model, ModelList
from botorch.posteriors import GPyTorchPosterior
from botorch.posteriors.ensemble import EnsemblePosterior
from botorch.posteriors.fully_bayesian import GaussianMixturePosterior
from botorch.sampling.get_sampler import get_sampler
from gpytorch.distributions import MultitaskMultivariateNormal
from gpytorch.settings import min_variance
from torch import Tensor

from tvbo.models.gaussian import GaussianModel, joined
from tvbo.tensors import TINY, View

_JOINT = 512  # joint posteriors of so many points cost GPyTorch less than a batch of single ones
_DRAWS = 256  # stand for a posterior that has no closed moments, to about a twentieth of its width


class ModelPredictor:
    """A model whose inputs are a `view` of points of `... × arguments`, in physical units."""

    def __init__(self, model: Model, view: View, data: tuple[Tensor, Tensor] | None = None) -> None:
        """A model that is not tvbo's own needs its training `data`."""
        self.view, self.model = view, model
        if not isinstance(model, GaussianModel):
            assert data is not None
            with torch.no_grad():
                is_gaussian = type(model.posterior(data[0][:2])) is GPyTorchPosterior
            model = MomentMatched(model, *data)
            self.model = self.model if is_gaussian else model  # what acquisitions get
        self._gaussian, self.noise, self.runs = model, model.noise, len(model.train_targets)

    @property
    def screening(self) -> "ModelPredictor":
        """A cheaper predictor, good enough to rank points."""
        return ModelPredictor(self._gaussian.screening, self.view)

    def predict(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the standard deviation."""
        mean, variance = self._gaussian.predict(self.view(points))
        return mean, variance.clamp(min=TINY).sqrt()

    @property
    def is_differentiable(self) -> bool:
        """Another library's model may wrap code through which no gradient passes."""
        return not isinstance(self._gaussian, MomentMatched)

    def moments(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """As `predict`, but slower and with gradients, at `m × arguments` points."""
        mean, variance = self._gaussian.moments(self.view(points))
        return mean, variance.clamp(min=TINY).sqrt()

    def mean(self, points: Tensor) -> Tensor:
        return self._gaussian.predict_mean(self.view(points))

    @torch.no_grad()
    def covariance(self, points: Tensor) -> Tensor:
        """The joint covariance of `m × arguments` points."""
        X = self.view(points)
        return self._gaussian.posterior_covariance(X, X)

    def correlation(self, points: Tensor) -> Tensor:
        covariance = self.covariance(points)
        variance = covariance.diagonal()
        scale = variance.clamp(min=1e-14 * variance.max()).clamp(min=TINY).rsqrt()
        return covariance.mul_(scale).mul_(scale[:, None]).clamp_(-1, 1).fill_diagonal_(1)

    def share_left(self, points: Tensor, pending: Tensor) -> Tensor:
        """The share of each point's variance that runs at the `pending` points would leave."""
        if not (count := len(pending)):
            return torch.ones_like(points[:, 0])
        C = self.correlation(torch.cat([pending, points]))
        cross, inverse = C[count:, :count], torch.linalg.pinv(C[:count, :count], rtol=1e-9)
        return (1 - (cross @ inverse * cross).sum(1)).clamp(min=0)


class MomentMatched(GaussianModel):
    """The Gaussian with another model's mean and covariance: an ensemble's, for instance."""

    def __init__(self, model: Model, X: Tensor, y: Tensor) -> None:
        super().__init__()
        self.model, self.train_inputs, self.train_targets = model, (X,), y

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        blocks = [self._matched(block, joint=False) for block in X.split(_JOINT, -2)]
        mean, variance = (torch.cat(parts, -1).to(X) for parts in zip(*blocks, strict=True))
        return mean, variance.clamp(min=TINY)

    def posterior_covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        if X2 is X1:
            return self._matched(X1, joint=True)[1].to(X1, copy=True)
        count, parts = X1.shape[-2], X2.split(_JOINT, -2)
        joints = (self._matched(joined(X1.mT, part.mT).mT, joint=True)[1] for part in parts)
        return torch.cat([joint[..., :count, count:].clone() for joint in joints], -1).to(X1)

    def _matched(self, X: Tensor, joint: bool) -> tuple[Tensor, Tensor]:
        """The mean, and the covariance or just the variance."""
        with min_variance(-math.inf, -math.inf):  # the floor is in the units of the output
            found: Any = self.model.posterior(X)
            if isinstance(found, GaussianMixturePosterior):
                spread = (
                    found.mixture_covariance_matrix if joint else found.mixture_variance[..., 0]
                )
                return found.mixture_mean[..., 0], spread.to_dense()
            if isinstance(found, GPyTorchPosterior):
                spread = found.distribution.covariance_matrix if joint else found.variance[..., 0]
                return found.mean[..., 0], spread
        if isinstance(found, EnsemblePosterior):
            draws, weights = found.values[..., 0], found.weights.to(X)[..., None]
        else:
            draws = get_sampler(found, torch.Size([_DRAWS]), seed=0)(found)[..., 0].movedim(0, -2)
            weights = X.new_full((_DRAWS, 1), 1 / _DRAWS)
        mean = (weights * draws).sum(-2)
        scatter = (draws - mean[..., None, :]) * weights.sqrt()
        return mean, scatter.mT @ scatter if joint else scatter.square().sum(-2)


class InputMapped(Model):
    """A model of some `view` of the inputs, as a model of the inputs themselves."""

    def __init__(self, model: Model, view: View) -> None:
        super().__init__()
        self.model, self._view = model, view

    @property
    def num_outputs(self) -> int:
        return 1

    def posterior(
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
    ) -> Any:
        return self.model.posterior(self._view(X), None, observation_noise, posterior_transform)

    def condition_on_observations(self, X: Tensor, Y: Tensor, **kwargs: Any) -> "InputMapped":
        model = self.model.condition_on_observations(self._view(X), Y, **kwargs)
        return InputMapped(model, self._view)


class IndependentOutputs(ModelList):
    """A `ModelList` whose Gaussian outputs a posterior transform can combine for any q."""

    def posterior(
        self, X: Tensor, *args: Any, posterior_transform: Any = None, **kwargs: Any
    ) -> Any:
        found: Any = super().posterior(X, *args, **kwargs)
        if posterior_transform is not None and len(found.posteriors) > 1:
            each = [posterior.distribution for posterior in found.posteriors]
            found = GPyTorchPosterior(MultitaskMultivariateNormal.from_independent_mvns(each))
        return found if posterior_transform is None else posterior_transform(posterior=found, X=X)
