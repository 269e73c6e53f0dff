"""A Gaussian posterior as BoTorch expects it, without GPyTorch's absolute floors.

Those are in the units of the output, so they would swamp a margin that is measured in metres.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from botorch.posteriors import GPyTorchPosterior
from gpytorch.distributions import MultivariateNormal
from gpytorch.settings import min_variance
from linear_operator.operators import DenseLinearOperator, TriangularLinearOperator
from linear_operator.utils.cholesky import psd_safe_cholesky
from torch import Tensor


class LazyPosterior(GPyTorchPosterior):
    """Gives means and variances without a joint covariance. `noise` is added to the variance."""

    def __init__(
        self,
        moments: Callable[[Tensor], tuple[Tensor, Tensor]],
        covariance: Callable[[Tensor, Tensor], Tensor],
        X: Tensor,
        noise: Tensor | float,
    ) -> None:
        self._moments_at, self._covariance, self._X, self._noise = moments, covariance, X, noise
        # What the base classes would read from the distribution.
        self._device, self._dtype, self._is_mt = X.device, X.dtype, False

    @property
    def mean(self) -> Tensor:
        return self._moments[0][..., None]

    @property
    def variance(self) -> Tensor:
        return self._moments[1][..., None]

    @cached_property
    def distribution(self) -> MultivariateNormal:  # type: ignore[override]
        mean, variance = self._moments
        covariance = self._covariance(self._X, self._X).to(mean.dtype)
        covariance = covariance + torch.diag_embed(variance - covariance.diagonal(0, -2, -1))
        return MultivariateNormal(mean, _Covariance(covariance))

    @cached_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        mean, variance = self._moments_at(self._X.double())
        return mean.to(self._dtype), (variance + self._noise).to(self._dtype)


class _Covariance(DenseLinearOperator):
    def _cholesky(self, upper: bool = False) -> TriangularLinearOperator:
        """Repeated points need jitter to be sampled. This jitter is relative."""
        unit = self.tensor.detach().amax((-2, -1), keepdim=True)
        factor = psd_safe_cholesky(self.tensor / unit, upper=upper) * unit.sqrt()
        return TriangularLinearOperator(factor, upper=upper)

    def _diagonal(self) -> Tensor:
        return super()._diagonal().as_subclass(_Variances)


class _Variances(Tensor):
    """Variances that pass GPyTorch's test against its floor.

    A `ModelListGP` builds a distribution of its own from our covariance, so its diagonal is all
    that we control. The class survives the reshaping on the way to that test, and nothing else.
    """

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in (torch.cat, Tensor.to, Tensor.view, Tensor.expand, Tensor.contiguous):
            return super().__torch_function__(func, types, args, kwargs or {})
        if func is Tensor.lt and args[1] is min_variance.value(args[0].dtype):
            args = args[0], 0.0
        return Tensor.__torch_function__(func, (), args, kwargs)  # gives plain tensors
