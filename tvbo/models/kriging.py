"""Noise-free Kriging as a BoTorch model."""

import copy
import warnings
from typing import Any, Self

import gpytorch
import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import BotorchTensorDimensionError, InputDataError, OptimizationWarning
from botorch.models.gpytorch import GPyTorchModel
from botorch.models.model import FantasizeMixin
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from tvbo.models.correlation import Correlation
from tvbo.models.fitting import Family, Prior, fitting_rows, interpolating_fit
from tvbo.models.kernels import KERNELS
from tvbo.models.posterior import KrigingPosterior
from tvbo.models.process import NUGGET, GaussianProcess
from tvbo.tensors import TINY


class Kriging(gpytorch.models.ExactGP, GPyTorchModel, FantasizeMixin):
    """Ordinary Kriging that interpolates its data, whatever their units.

    The GPyTorch modules (`mean_module`, `covar_module`, `likelihood`) hold the hyperparameters in
    the units of the data, so calling the model gives GPyTorch's exact posterior. `posterior` gives
    the same by a faster path.

    Args:
        X: Training inputs, `n × d`.
        Y: Training outputs, `n × 1` or `n`.
        kernel: `"matern52"`, `"matern32"` or `"gaussian"`, with a length scale per input.

    Example:
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = Kriging(X, X.square()).fit()
        >>> round(model.posterior(torch.tensor([[0.3]], dtype=torch.float64)).mean.item(), 2)
        0.09
    """

    _num_outputs = 1
    train_inputs: tuple[Tensor, ...]
    train_targets: Tensor
    _centre: Tensor  # the fit sees (X − centre) / unit, which spans ±4
    _unit: Tensor

    def __init__(self, X: Any, Y: Any, kernel: str = "matern52") -> None:
        if kernel not in KERNELS:
            raise ValueError(f"Unknown kernel {kernel!r}. Choose from: {', '.join(KERNELS)}.")
        X, y = _checked_data(X, Y)
        with X.device:  # GPyTorch makes its parameters on the default device
            likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=_in_logs())
            super().__init__(X, y, likelihood)
            self.mean_module = gpytorch.means.ConstantMean()
            self.covar_module = _covariance_module(kernel, X.shape[-1])
        self.kernel = kernel
        self.to(X)
        width = X.amax(0) - X.amin(0)
        unit = torch.where(width > 0, width, X[0].abs() + (X[0] == 0)) / 8
        self.register_buffer("_centre", X.amin(0) + width / 2, persistent=False)
        self.register_buffer("_unit", unit, persistent=False)
        self._extra_noise: Tensor | None = None
        self._cache: tuple[list[Any], GaussianProcess] | None = None
        self._adopt(Prior(Family(kernel, X.shape[-1]), X.device).mean.exp() * unit)
        self.eval()

    @property
    def length_scale(self) -> Tensor:
        """One for each input, in that input's units."""
        return self.covar_module.base_kernel.lengthscale.detach()[0]

    def fit(self, start: Tensor | None = None) -> Self:
        """Fit the length scales, mean and variance. If that fails, warn and keep the last values.

        Args:
            start: Length scales to start from, such as an earlier model's.
        """
        self._require_one_model("fit")
        rows = fitting_rows(self.train_targets)
        X = ((self.train_inputs[0] - self._centre) / self._unit)[rows].detach()
        y = self.train_targets[rows].detach()
        y = (y - y[0]) / (y - y[0]).abs().max().clamp(min=TINY)
        family = Family(self.kernel, X.shape[-1])
        try:
            theta = interpolating_fit(X, y, family, None if start is None else start / self._unit)
            self._adopt(theta.exp() * self._unit)
        except RuntimeError as error:
            message = f"The Kriging fit failed, so it keeps its last hyperparameters: {error}"
            warnings.warn(message, OptimizationWarning, stacklevel=2)
        return self

    def forward(self, X: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(X), self.covar_module(X))

    def predict(self, X: Any) -> tuple[Tensor, Tensor]:
        """The mean and variance at `... × d` points, in bounded memory and without gradients."""
        return self._predict(X, with_variance=True)

    def predict_mean(self, X: Any) -> Tensor:
        """The mean alone, which is faster still."""
        return self._predict(X, with_variance=False)[0]

    def posterior(  # type: ignore[override]
        self,
        X: Tensor,
        output_indices: list[int] | None = None,
        observation_noise: bool | Tensor = False,
        posterior_transform: PosteriorTransform | None = None,
        **kwargs: Any,
    ) -> Any:
        """The posterior at `batch × q × d` points. Its covariance is built only if asked for."""
        self._check_points(X)
        if isinstance(observation_noise, Tensor):
            noise = observation_noise[..., 0]
        else:
            noise = self.likelihood.noise.detach()[0] * observation_noise
        posterior = KrigingPosterior(self._process(), self._centre.double(), X, noise)
        if posterior_transform is None:
            return posterior
        return posterior_transform(posterior=posterior, X=X)

    def posterior_covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        """The posterior covariance between `n1 × d` and `n2 × d` points."""
        origin = self._centre.double()
        return self._process().covariance(X1 - origin, X2 - origin).to(X1.dtype)

    def condition_on_observations(
        self, X: Tensor, Y: Tensor, noise: Tensor | None = None, **kwargs: Any
    ) -> "Kriging":
        """A model with these runs added and the same hyperparameters. `noise` is in Y's units²."""
        self._check_points(X)
        if Y.shape[-2:] != (X.shape[-2], 1):
            raise BotorchTensorDimensionError(
                f"Y must be `... × {X.shape[-2]} × 1`, but its shape is {tuple(Y.shape)}."
            )
        old_X, old_y, y = self.train_inputs[0], self.train_targets, Y[..., 0]
        count = old_y.shape[-1]
        model = Kriging(self._centre[None], old_y.new_zeros(1))  # a shell, filled in below
        model.kernel, model._centre, model._unit = self.kernel, self._centre, self._unit
        for name in ("mean_module", "covar_module", "likelihood"):
            setattr(model, name, copy.deepcopy(getattr(self, name)))
        all_X = _joined(old_X.mT, X.mT).mT
        all_y = _joined(old_y, y.expand(torch.broadcast_shapes(X.shape[:-1], y.shape)))
        model.train_inputs, model.train_targets = (all_X.expand(*all_y.shape, -1),), all_y
        if noise is not None or self._extra_noise is not None:
            model._extra_noise = _joined(
                old_y.new_zeros(count) if self._extra_noise is None else self._extra_noise,
                y.new_zeros(y.shape[-1]) if noise is None else noise[..., 0],
            )
        elif not (model.batch_shape or torch.is_grad_enabled()):
            model._process(earlier=self._process())
        return model

    @property
    def batch_shape(self) -> torch.Size:
        return self.train_targets.shape[:-1]

    def _check_points(self, X: Tensor) -> None:
        if X.dim() < 2 or X.shape[-1] != len(self._unit):
            raise BotorchTensorDimensionError(
                f"X must be `... × q × {len(self._unit)}`, but its shape is {tuple(X.shape)}."
            )

    def _require_one_model(self, action: str) -> None:
        if self.batch_shape:
            raise BotorchTensorDimensionError(f"A batch of fantasies has no `{action}`.")

    def _predict(self, X: Any, with_variance: bool) -> tuple[Tensor, Tensor]:
        origin = self._centre.double()
        if not torch.is_tensor(X):
            X = torch.as_tensor(X, dtype=origin.dtype, device=origin.device)
        self._check_points(X)
        self._require_one_model("predict")
        mean, variance = self._process().predict(X.flatten(end_dim=-2), with_variance, origin)
        return mean.view(X.shape[:-1]), variance.view(X.shape[:-1]) if with_variance else variance

    def _process(self, earlier: GaussianProcess | None = None) -> GaussianProcess:
        """The factorized process, built again whenever the data or a hyperparameter changes."""
        X, y = self.train_inputs[0], self.train_targets
        # GPyTorch's setters leave a parameter's version as it was, so compare their values.
        key: list[Any] = torch.cat([p.detach().flatten() for p in self.parameters()]).tolist()
        key += [(id(data), data._version, data.data_ptr()) for data in (X, y)]  # noqa: SLF001
        if self._cache is None or self._cache[0] != key or X.requires_grad or y.requires_grad:
            variance = self.covar_module.outputscale.detach().double()
            noise = self.likelihood.noise.detach()[0] / variance - NUGGET
            if self._extra_noise is not None:
                noise = noise + self._extra_noise.to(variance) / variance
            process = GaussianProcess(
                X - self._centre.double(),
                y.double(),
                Correlation(self.kernel, self.length_scale.double()),
                self.mean_module.constant.detach().double(),
                variance,
                noise.clamp(min=0),
                earlier,
            )
            self._cache = key, process
        return self._cache[1]

    @torch.no_grad()
    def _adopt(self, length_scale: Tensor) -> None:
        X = self.train_inputs[0] - self._centre
        process = GaussianProcess(X, self.train_targets, Correlation(self.kernel, length_scale))
        self.covar_module.base_kernel.raw_lengthscale.copy_(length_scale.log())
        self.covar_module.raw_outputscale.copy_(process.variance.log())
        self.likelihood.noise_covar.raw_noise.copy_((process.nugget * process.variance).log())
        self.mean_module.raw_constant.copy_(process.mean)
        self._cache = self.prediction_strategy = None


def _covariance_module(kernel: str, dim: int) -> gpytorch.kernels.ScaleKernel:
    options = {"ard_num_dims": dim, "lengthscale_constraint": _in_logs()}
    correlation = (
        gpytorch.kernels.RBFKernel(**options)
        if kernel == "gaussian"
        else gpytorch.kernels.MaternKernel(KERNELS[kernel].stretch / 2, **options)
    )
    return gpytorch.kernels.ScaleKernel(correlation, outputscale_constraint=_in_logs())


def _in_logs() -> Positive:
    """A constraint that is as accurate at 1e-24 as at 1e24."""
    return Positive(transform=torch.exp, inv_transform=torch.log)


def _joined(first: Tensor, second: Tensor) -> Tensor:
    """Concatenate along the last dimension, broadcasting the others."""
    batch = torch.broadcast_shapes(first.shape[:-1], second.shape[:-1])
    return torch.cat([first.expand(*batch, -1), second.to(first).expand(*batch, -1)], -1)


def _checked_data(X: Any, Y: Any) -> tuple[Tensor, Tensor]:
    X = torch.as_tensor(X, dtype=torch.float64, device=X.device if torch.is_tensor(X) else "cpu")
    Y = torch.as_tensor(Y, dtype=torch.float64, device=X.device)
    if X.dim() != 2 or not X.numel() or Y.shape not in ((len(X),), (len(X), 1)):
        raise BotorchTensorDimensionError(
            f"Kriging takes X of `n × d` and Y of `n × 1`, not {tuple(X.shape)} and "
            f"{tuple(Y.shape)}. Fit one model per output."
        )
    if not (X.isfinite().all() and Y.isfinite().all()):
        raise InputDataError("X and Y must be finite. Leave out the runs that failed.")
    return X.detach(), Y.detach().reshape(-1)
