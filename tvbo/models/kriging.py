"""Noise-free Kriging as a BoTorch model."""

import copy
import warnings
from typing import Any, Self

import gpytorch
import torch
from botorch.exceptions import BotorchTensorDimensionError, OptimizationWarning
from botorch.models.gpytorch import GPyTorchModel
from gpytorch.constraints import Positive
from gpytorch.distributions import MultivariateNormal
from torch import Tensor

from tvbo.models.correlation import Correlation
from tvbo.models.families import Families, Family
from tvbo.models.fitting import fitting_rows, interpolating_length_scale
from tvbo.models.gaussian import GaussianModel, Standardized, checked_data, joined
from tvbo.models.kernels import KERNELS, Kernel
from tvbo.models.process import NUGGET, GaussianProcess
from tvbo.tensors import TINY


class Kriging(gpytorch.models.ExactGP, GaussianModel, GPyTorchModel):  # type: ignore[misc]
    """Kriging with a constant mean, which interpolates its data whatever their units.

    The GPyTorch modules (`mean_module`, `covar_module`, `likelihood`) hold the hyperparameters in
    the units of the data, so calling the model gives GPyTorch's exact posterior. `posterior` gives
    the same by a faster path.

    Args:
        X: Training inputs, `n × d`.
        Y: Training outputs, `n × 1` or `n`.
        kernel: `"matern52"`, `"matern32"` or `"gaussian"`, with a length scale per input.
        ordinary: Whether `posterior` counts the error of the estimated mean, as ordinary Kriging
            does. GPyTorch takes the mean for known, so its variances are then smaller.

    Example:
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = Kriging(X, X.square()).fit()
        >>> round(model.posterior(torch.tensor([[0.3]], dtype=torch.float64)).mean.item(), 2)
        0.09
    """

    _num_outputs = 1
    _centre: Tensor  # the fit sees (X − centre) / unit, which spans ±4
    _unit: Tensor

    def __init__(self, X: Any, Y: Any, kernel: str = "matern52", *, ordinary: bool = False) -> None:
        if kernel not in KERNELS:
            raise ValueError(f"Unknown kernel {kernel!r}. Choose from: {', '.join(KERNELS)}.")
        X, y = checked_data(X, Y)
        with X.device:  # GPyTorch makes its parameters on the default device
            likelihood = gpytorch.likelihoods.GaussianLikelihood(noise_constraint=_in_logs())
            gpytorch.models.ExactGP.__init__(self, X, y, likelihood)
            self.mean_module = gpytorch.means.ConstantMean()
            self.covar_module = _covariance_module(kernel, X.shape[-1])
        self.kernel, self.ordinary = kernel, ordinary
        self.to(X)
        standard = Standardized(X)
        self.register_buffer("_centre", standard.centre, persistent=False)
        self.register_buffer("_unit", standard.unit, persistent=False)
        self._extra_noise: Tensor | None = None
        self._cache: tuple[list[Any], GaussianProcess] | None = None
        self._adopt(Families.of([Family(kernel)], X.shape[-1], X.device).mean[0].exp() * self._unit)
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
        if self.batch_shape:
            raise BotorchTensorDimensionError("A batch of fantasies has no `fit`.")
        rows = fitting_rows(self.train_targets)
        X = ((self.train_inputs[0] - self._centre) / self._unit)[rows].detach()
        y = self.train_targets[rows].detach()
        y = (y - y[0]) / (y - y[0]).abs().max().clamp(min=TINY)
        start = None if start is None else start / self._unit
        try:
            self._adopt(interpolating_length_scale(X, y, self.kernel, start) * self._unit)
        except RuntimeError as error:
            message = f"The Kriging fit failed, so it keeps its last hyperparameters: {error}"
            warnings.warn(message, OptimizationWarning, stacklevel=2)
        return self

    def forward(self, X: Tensor) -> MultivariateNormal:
        return MultivariateNormal(self.mean_module(X), self.covar_module(X))

    def observation_variance(self, X: Tensor) -> Tensor:
        return self.likelihood.noise.detach()[0]

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._process().moments(X - self._centre.double())

    def posterior_covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        first = X1 - self._centre.double()
        second = first if X2 is X1 else X2 - self._centre.double()
        return self._process().joint(first, second)[2].to(X1.dtype)

    def get_fantasy_model(self, inputs: Tensor, targets: Tensor, **kwargs: Any) -> GaussianModel:
        """GPyTorch's name for conditioning, which a `ModelListGP` calls."""
        noise = kwargs["noise"][..., None] if kwargs.get("noise") is not None else None
        return self.condition_on_observations(inputs, targets[..., None], noise)

    def _conditioned(self, X: Tensor, y: Tensor, noise: Tensor | None) -> "Kriging":
        old_X, old_y = self.train_inputs[0], self.train_targets
        # A shell, which is filled in below.
        model = Kriging(self._centre[None], old_y.new_zeros(1), self.kernel, ordinary=self.ordinary)
        model._centre, model._unit = self._centre, self._unit
        for name in ("mean_module", "covar_module", "likelihood"):
            setattr(model, name, copy.deepcopy(getattr(self, name)))
        all_X, all_y = joined(old_X.mT, X.mT).mT, joined(old_y, y)
        model.train_inputs, model.train_targets = (all_X.expand(*all_y.shape, -1),), all_y
        if noise is not None or self._extra_noise is not None:
            model._extra_noise = joined(
                old_y.new_zeros(old_y.shape[-1])
                if self._extra_noise is None
                else self._extra_noise,
                y.new_zeros(y.shape[-1]) if noise is None else noise,
            )
        elif not (model.batch_shape or torch.is_grad_enabled()):
            model._process(earlier=self._process())
        return model

    def _predict(self, X: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        mean, variance = self._process().predict((X - self._centre.double())[None], with_variance)
        return mean[0], variance[0]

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
            X, noise = X - self._centre.double(), noise.clamp(min=0)
            process = GaussianProcess(
                X,
                y.double(),
                self._correlation(self.length_scale.double()),
                None if self.ordinary else self.mean_module.constant.detach().double(),
                variance,
                noise,
                earlier.extended(X[len(earlier.X) :], noise) if earlier else None,
                self.ordinary,
            )
            self._cache = key, process
        return self._cache[1]

    def _correlation(self, length_scale: Tensor) -> Correlation:
        scales = KERNELS[self.kernel] ** 0.5 / length_scale
        return Correlation(Kernel(self.kernel, scales.device), scales[None])

    @torch.no_grad()
    def _adopt(self, length_scale: Tensor) -> None:
        X = self.train_inputs[0] - self._centre
        process = GaussianProcess(X, self.train_targets, self._correlation(length_scale))
        self.covar_module.base_kernel.raw_lengthscale.copy_(length_scale.log())
        self.covar_module.raw_outputscale.copy_(process.variance[0].log())
        self.likelihood.noise_covar.raw_noise.copy_((process.nugget * process.variance).log())
        self.mean_module.raw_constant.copy_(process.mean[0])
        self._cache = self.prediction_strategy = None


def _covariance_module(kernel: str, dim: int) -> gpytorch.kernels.ScaleKernel:
    options = {"ard_num_dims": dim, "lengthscale_constraint": _in_logs()}
    correlation = (
        gpytorch.kernels.RBFKernel(**options)
        if kernel == "gaussian"
        else gpytorch.kernels.MaternKernel(KERNELS[kernel] / 2, **options)
    )
    return gpytorch.kernels.ScaleKernel(correlation, outputscale_constraint=_in_logs())


def _in_logs() -> Positive:
    """A constraint that is as accurate at 1e-24 as at 1e24."""
    return Positive(transform=torch.exp, inv_transform=torch.log)
