"""What our models share: a Gaussian posterior of one output, with a fast path for many points."""

from abc import abstractmethod
from typing import Any

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchTensorDimensionError, InputDataError
from botorch.models.model import FantasizeMixin, Model
from torch import Tensor

from tvbo.models.posterior import LazyPosterior
from tvbo.models.process import factorize_safely

RECENT_RUNS = 8  # so many of the latest runs test a model's error bars
_BLOCK = 2**14  # points predicted at a time, which bounds the memory
_FEW_INPUTS = 4  # with more, a CPU's cache holds only a quarter of that


class GaussianModel(Model, FantasizeMixin):
    """A subclass gives `moments` and `posterior_covariance`, and gets BoTorch's interface."""

    train_inputs: tuple[Tensor, ...]
    train_targets: Tensor
    noise = 0.0  # the standard deviation of the simulator's own scatter, where it was detected

    def __init__(self) -> None:
        super().__init__()
        self.likelihood: Any = None  # `fantasize` looks at it

    @abstractmethod
    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The mean and the variance at `... × q × d` points, differentiably, as `... × q`."""

    @abstractmethod
    def posterior_covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        """The covariance between `... × n1 × d` and `... × n2 × d` points."""

    def observation_variance(self, X: Tensor) -> Tensor | float:
        """What an observation at X adds to the variance: the noise, and any nugget."""
        return self.noise**2

    @property
    def screening(self) -> "GaussianModel":
        """A cheaper model, good enough to rank points."""
        return self

    @property
    def num_outputs(self) -> int:
        return 1

    @property
    def batch_shape(self) -> torch.Size:
        return self.train_targets.shape[:-1]

    def predict(self, X: Any, with_variance: bool = True) -> tuple[Tensor, Tensor]:
        """The mean and variance at `... × d` points, in bounded memory and without gradients."""
        if self.batch_shape:
            raise BotorchTensorDimensionError("A batch of fantasies has no `predict`.")
        X = torch.as_tensor(X, dtype=torch.float64, device=self.train_targets.device)
        points = self._checked(X).flatten(end_dim=-2)
        with torch.no_grad():
            block = _BLOCK // (4 if points.is_cpu and points.shape[1] > _FEW_INPUTS else 1)
            if 0 < len(points) <= block:
                mean, variance = self._predict(points, with_variance)
            else:
                mean, variance = points.new_empty(2, len(points))
                for start in range(0, len(points), block):
                    rows = slice(start, start + block)
                    mean[rows], variance[rows] = self._predict(points[rows], with_variance)
        return mean.view(X.shape[:-1]), variance.view(X.shape[:-1])

    def predict_mean(self, X: Any) -> Tensor:
        """The mean alone, which is faster still."""
        return self.predict(X, with_variance=False)[0]

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> Any:
        """The posterior at `batch × q × d` points. Its covariance is built only if asked for."""
        noise: Tensor | float = 0.0
        if isinstance(observation_noise, Tensor):
            noise = observation_noise[..., 0]
        elif observation_noise:
            noise = self.observation_variance(X.double())
        data = (self._checked(X), *self.train_inputs, self.train_targets)
        tracked = torch.is_grad_enabled() and any(x.requires_grad for x in data)
        moments = self.moments if tracked or self.batch_shape else self.predict
        posterior = LazyPosterior(moments, self.posterior_covariance, X, noise)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> "GaussianModel":
        """The model given these runs too, with nothing refitted.

        `Y` is on the scale of the posterior, and `noise` is a variance in its units.
        """
        if Y.shape[-2:] != (self._checked(X).shape[-2], 1):
            raise BotorchTensorDimensionError(
                f"Y must be `... × {X.shape[-2]} × 1`, but its shape is {tuple(Y.shape)}."
            )
        y = Y[..., 0].expand(torch.broadcast_shapes(X.shape[:-1], Y.shape[:-1])).double()
        return self._conditioned(X.double(), y, None if noise is None else noise[..., 0].double())

    def subset_output(self, idcs: list[int]) -> "GaussianModel":
        if list(idcs) not in ([0], [-1]):
            raise BotorchTensorDimensionError(f"The model has one output, so {idcs} is no subset.")
        return self

    def _conditioned(self, X: Tensor, y: Tensor, noise: Tensor | None) -> "GaussianModel":
        return Conditioned(self, X, y, noise)

    def _predict(self, X: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        """The moments at `m × d` points. Without `with_variance`, the second may be anything."""
        return self.moments(X)

    def _checked(self, X: Tensor) -> Tensor:
        dim = self.train_inputs[0].shape[-1]
        if X.dim() < 2 or X.shape[-1] != dim:
            raise BotorchTensorDimensionError(
                f"X must be `... × q × {dim}`, but its shape is {tuple(X.shape)}."
            )
        return X


class Conditioned(GaussianModel):
    """A model's posterior taken as a Gaussian process, and conditioned on more runs."""

    def __init__(self, model: GaussianModel, X: Tensor, y: Tensor, noise: Tensor | None) -> None:
        super().__init__()
        self.model, self.noise = model, model.noise
        self.train_inputs = (joined(model.train_inputs[0].mT, X.mT).mT,)
        self.train_targets, self._X = joined(model.train_targets, y), X
        noise = X.new_zeros(()) + (model.observation_variance(X) if noise is None else noise)
        self._whitener = factorize_safely(model.posterior_covariance(X, X), noise).whitener
        self._innovations = self._whitener @ (y - model.moments(X)[0])[..., None]

    def observation_variance(self, X: Tensor) -> Tensor | float:
        return self.model.observation_variance(X)

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        (mean, variance), white = self.model.moments(X), self._white(X)
        mean = mean + (white * self._innovations).sum(-2)
        left = torch.maximum(variance - white.square().sum(-2), 1e-12 * variance)
        return mean, left.expand(mean.shape)

    def posterior_covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        return self.model.posterior_covariance(X1, X2) - self._white(X1).mT @ self._white(X2)

    def _white(self, X: Tensor) -> Tensor:
        return self._whitener @ self.model.posterior_covariance(self._X, X.double())


def joined(first: Tensor, second: Tensor) -> Tensor:
    """Concatenate along the last dimension, broadcasting the others."""
    batch = torch.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    return torch.cat([first.expand(*batch, -1), second.to(first).expand(*batch, -1)], -1)


def checked_data(X: Any, Y: Any) -> tuple[Tensor, Tensor]:
    """Training data as `n × d` and `n` finite tensors in double precision."""
    X = torch.as_tensor(X, dtype=torch.float64, device=X.device if torch.is_tensor(X) else "cpu")
    Y = torch.as_tensor(Y, dtype=torch.float64, device=X.device)
    if X.dim() != 2 or not X.numel() or Y.shape not in ((len(X),), (len(X), 1)):
        raise BotorchTensorDimensionError(
            f"Kriging takes X of `n × d` and Y of `n × 1`, not {tuple(X.shape)} and "
            f"{tuple(Y.shape)}. Fit one model per output."
        )
    if not (X.sum() + Y.sum()).isfinite():
        raise InputDataError("X and Y must be finite. Leave out the runs that failed.")
    return X.detach(), Y.detach().reshape(-1)


class Standardized:
    """Maps the range of some points to ±4, where the priors expect it."""

    def __init__(self, X: Tensor) -> None:
        width = X.amax(0) - X.amin(0)
        self.centre = X.amin(0) + width / 2
        self.unit = torch.where(width > 0, width, X[0].abs() + (X[0] == 0)) / 8

    def __call__(self, X: Tensor) -> Tensor:
        return (X - self.centre.to(X.device)) / self.unit.to(X.device)
