"""Kriging around a difference of two power laws: a resistance less a load effect, say.

z       the inputs on about ±4: the logarithm of each that is positive, and else its value
law     amplitude · exp(powers · z), which is a product of powers of the positive inputs
theta   `2 × (1 + d)`: each law's amplitude and powers, for an output with a scatter of one
rest    what the laws leave: a constant, a plane and a Matérn process, the last two of unknown size

The posterior is that of the laws linearized around their best fit, as in Laplace's approximation.
"""

import math
from itertools import product
from typing import Any, Self

import torch
from torch import Tensor

from tvbo.models.correlation import Correlation, squared_distances
from tvbo.models.gaussian import RECENT_RUNS, GaussianModel, Standardized, checked_data
from tvbo.models.kernels import KERNELS, Kernel
from tvbo.models.process import GaussianProcess, factorize_safely
from tvbo.tensors import TINY

_AMPLITUDE, _POWER, _CONSTANT = 4.0, 0.25, 4.0  # standard deviations of the priors
# The sizes of the rest that are tried: standard deviations of the process, and of the plane.
_RESTS = list(product([0.3 / 2**i for i in range(11)], [0.0, 0.01, 0.05, 0.25]))
_FIRST_REST = _RESTS.index((0.075, 0.0))
_LENGTH = 2.0  # the process's length scale, over the root of the dimension
_CAUTION = 2.0  # on the process's size: few runs are left to tell it, once the laws are fitted
_ROUNDS, _STEPS = 4, 8  # of choosing the rest, and of Gauss-Newton steps in each
_STEP_LENGTHS, _LEAST_GAIN = (1.0, 0.5, 0.25, 0.1, 0.03), 0.1
_LOWEST = 0.3  # of an input's least value: further down, its logarithm goes on as a line
_GREATEST_EXPONENT = 30.0  # keeps a far point, or a wild step, finite
_GREATEST_SURPRISE = 4.0  # standard deviations


class PowerLawKriging(GaussianModel):
    """Kriging whose trend is the sum of two products of powers of the inputs.

    An input that is not always positive enters by its exponential instead. Where the trend suits
    the output, a few runs more than its 2d + 2 coefficients fix it everywhere.

    Args:
        X: Training inputs, `n × d`.
        Y: Training outputs, `n × 1` or `n`.

    Example:
        >>> X = 1 + torch.quasirandom.SobolEngine(3).draw(14, dtype=torch.float64)
        >>> model = PowerLawKriging(X, X[:, 0] * X[:, 1] ** 2 - 3 / X[:, 2]).fit()
        >>> round(model.predict_mean([[2.2, 1.0, 1.5]]).item(), 1)
        0.2
    """

    def __init__(self, X: Any, Y: Any) -> None:
        super().__init__()
        X, self.train_targets = checked_data(X, Y)
        self.train_inputs = (X,)
        self._fitted: _Laws | None = None
        self._surprises = X.new_ones(1)

    @torch.no_grad()
    def fit(self, start: "PowerLawKriging | None" = None) -> Self:
        """Find the laws. A model that is used unfitted does this.

        Args:
            start: A model of the first of the same runs. The fit goes on from its.
        """
        X, y = self.train_inputs[0], self.train_targets
        self._fitted = _Laws(X, y, start.laws if start else None)
        if start is not None:
            # Leaving one out flatters a fit that was chosen on all runs, but new runs do not.
            new = slice(len(start.train_targets), None)
            mean, variance = start.laws.moments(X[new])
            squares = ((y[new] - mean).square() / variance).clamp(max=_GREATEST_SURPRISE**2)
            self._surprises = torch.cat([start._surprises, squares])[-RECENT_RUNS:]  # noqa: SLF001
        return self

    @property
    def laws(self) -> "_Laws":
        return self._fitted or self.fit().laws

    @property
    def leave_one_out(self) -> float:
        """The sum of each run's log density, given the other runs."""
        errors, variances = self.laws.process.left_out()
        return float((errors.square() / variances + (2 * math.pi * variances).log()).sum() / -2)

    def cross_validation(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each run's value; and its mean and variance, given the others."""
        errors, variances = self.laws.process.left_out()
        return self.train_targets, self.train_targets - errors, variances * self._widening

    def observation_variance(self, X: Tensor) -> Tensor:
        return self.laws.process.nugget * self.laws.process.variance

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, variance = self.laws.moments(X)
        return mean, variance * self._widening

    def posterior_covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        first = self.laws.features(X1.double())[0]
        second = first if X2 is X1 else self.laws.features(X2.double())[0]
        return (self.laws.process.joint(first, second)[2] * self._widening).to(X1.dtype)

    def _predict(self, X: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        features, offset = self.laws.features(X)
        mean, variance = self.laws.process.predict(features[None], with_variance)
        return mean[0] + offset, variance[0] * self._widening

    @property
    def _widening(self) -> Tensor:
        return self._surprises.mean().clamp(min=1)


class _Logarithms:
    """The map from the inputs to z."""

    def __init__(self, X: Tensor) -> None:
        self._positive = X.amin(0) > 0
        self._floor = torch.where(self._positive, _LOWEST * X.amin(0), 1)
        self._standardized = Standardized(self._of(X))

    def __call__(self, X: Tensor) -> Tensor:
        return self._standardized(self._of(X))

    def _of(self, X: Tensor) -> Tensor:
        above = X.maximum(self._floor)
        return torch.where(self._positive, above.log() + (X - above) / self._floor, X)


class _Laws:
    """The best theta, and the linearized laws with their rest as one Gaussian `process`."""

    def __init__(self, X: Tensor, y: Tensor, earlier: "_Laws | None") -> None:
        self.view: _Logarithms = earlier.view if earlier else _Logarithms(X)
        self.unit: float = earlier.unit if earlier else max(float(y.std(correction=0)), TINY**0.25)
        self.centre: float = earlier.centre if earlier else float(y.median())
        z, t, dim = self.view(X), (y - self.centre) / self.unit, X.shape[1]
        self.theta: Tensor = earlier.theta if earlier else _first_guess(z, t)
        self.rest: int = earlier.rest if earlier else _FIRST_REST
        self._prior = X.new_tensor([_AMPLITUDE, *[_POWER] * dim]).repeat(2)
        kernel, scale = Kernel("matern52", X.device), (KERNELS["matern52"] / dim) ** 0.5 / _LENGTH
        parts = kernel.value_(squared_distances(z, z) * scale**2), z @ z.T / (4 * dim)
        variances = X.new_tensor(_RESTS).square()
        rests = torch.stack(parts, -1) @ variances.T + _CONSTANT**2
        for _ in range(_ROUNDS):
            self._descend(z, t, factorize_safely(rests[..., self.rest], None).whitener)
            evidence = self._log_evidence(z, t, rests.permute(2, 0, 1))
            last, self.rest = self.rest, int(evidence.argmax())
            if self.rest == last:
                break
        rough, sloped = (evidence.softmax(0) @ variances).sqrt()
        rough = _CAUTION * rough
        features, offset = self.features(X)
        stds = torch.cat(
            [(sloped / 2 / dim**0.5).expand(dim), self._prior, X.new_tensor([_CONSTANT])]
        )
        scales = scale * (torch.arange(len(stds), device=X.device) < dim).double()
        correlation = Correlation(kernel, scales[None], torch.cat([stds, 0 * stds])[None] / rough)
        variance = (rough * self.unit).square()[None]
        self.process = GaussianProcess(features, y - offset, correlation, X.new_zeros(1), variance)

    def features(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """The inputs of the process, and what must be added to its output."""
        z = self.view(X)
        offset, slopes = self._linearized(z)
        features = torch.cat([z, slopes, torch.ones_like(z[..., :1])], -1)
        return features, self.centre + self.unit * offset

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        features, offset = self.features(X)
        mean, variance = self.process.moments(features)
        return mean + offset, variance

    def _linearized(self, z: Tensor) -> tuple[Tensor, Tensor]:
        """Near theta, the sum of the laws is offset + slopes · theta."""
        exponents = (z @ self.theta[:, 1:].T).clamp(max=_GREATEST_EXPONENT)
        laws = (factors := exponents.exp()) * self.theta[:, 0]
        slopes = torch.cat([factors[..., None], laws[..., None] * z[..., None, :]], -1).flatten(-2)
        return laws.sum(-1) - slopes @ self.theta.flatten(), slopes

    def _descend(self, z: Tensor, t: Tensor, whitener: Tensor) -> None:
        """Move theta to the posterior's mode, for a rest with this whitener."""
        shares = z.new_tensor([0, *_STEP_LENGTHS])[:, None, None]
        for _ in range(_STEPS):
            offset, slopes = self._linearized(z)
            A = whitener @ slopes * self._prior
            information = A.T @ A + torch.ones_like(self._prior).diag()
            best = torch.linalg.solve_ex(information, whitener @ (t - offset) @ A).result
            trials = torch.lerp(self.theta, (best * self._prior).view(2, -1), shares)
            factors = (z @ trials[..., 1:].mT).clamp(max=_GREATEST_EXPONENT).exp()
            misses = (t - (factors @ trials[..., :1])[..., 0]) @ whitener.T
            losses = (
                torch.cat([misses, trials.flatten(1) / self._prior], 1).square().sum(1).tolist()
            )
            gain, row = max((losses[0] - loss, row) for row, loss in enumerate(losses))
            self.theta = trials[row] if gain > 0 else self.theta
            if not gain > _LEAST_GAIN:
                return

    def _log_evidence(self, z: Tensor, t: Tensor, rests: Tensor) -> Tensor:
        """Of each of a batch of the rest's covariances."""
        offset, slopes = self._linearized(z)
        root, failed = torch.linalg.cholesky_ex(rests + slopes * self._prior.square() @ slopes.T)
        white = torch.linalg.solve_triangular(root, (t - offset)[:, None], upper=False)
        found = white.square().sum((1, 2)) / -2 - root.diagonal(0, 1, 2).log().sum(1)
        return found.masked_fill(failed != 0, -1e300).nan_to_num(-1e300)


def _first_guess(z: Tensor, t: Tensor) -> Tensor:
    """Of the best plane, one law takes the rising slopes, and the other the falling ones."""
    A = torch.cat([torch.ones_like(z[:, :1]), z], 1)
    ridge = 0.1 * torch.ones_like(A[0]).diag()
    slopes, size = torch.linalg.solve(A.T @ A + ridge, A.T @ t)[1:], _AMPLITUDE / 2
    powers = torch.stack([slopes.clamp(min=0), -slopes.clamp(max=0)]) / size
    return torch.cat([z.new_tensor([[size], [-size]]), powers], 1)
