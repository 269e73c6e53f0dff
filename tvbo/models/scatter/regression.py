"""Bayesian regression of a margin with scatter of its own.

margin = median(x) + scale(x) · r, where the residual r has one unknown shape everywhere. The
median and the logarithm of the scale are linear in some terms of x. Each group of terms has a
normal prior, whose variance is fitted by the evidence (MacKay, 1992). The posterior is Laplace's
approximation, around the mode that Fisher scoring finds.
"""

import math
from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from tvbo.models.gaussian import GaussianModel, Standardized, checked_data
from tvbo.models.scatter.shape import Shapes
from tvbo.models.scatter.terms import Terms
from tvbo.tensors import TINY, RandomStream, View

_ROUNDS, _STEPS = 5, 5  # of fitting the priors, and of Fisher scoring in each
_LEAST_GAIN = 0.03  # in the log posterior
# No group of terms is ruled out. Each keeps a prior of this share of the scale, or its log.
_LEAST_DOUBT = 0.1
_FIRST_DOUBT = 0.4  # in the logarithm of the scale
_WIDE = 100.0  # the prior variance of a constant
_TAIL = -2.0  # the normal score at which `margins` matches the shape
_NODES = (-1.4, -0.2, 0.2, 1.4)  # equally weighted, they stand for a standard normal error
# Scatter with a sharp end would fix its median and scale closely, were the terms exactly right.
# So a run counts for at most so many of normal scatter.
_SHARPEST = 1.5
# The terms are never exactly right, and a study tends to stop when its scatter looks small. Without
# this factor on the posterior's deviations, a quarter of the intervals missed in trials.
_MISFIT = 1.2
_MOST_TIES = 0.1  # of the runs: with more at one value, the scatter has no density


class ScatterRegression(GaussianModel):
    """A margin whose scatter varies in size with the inputs, and has an unknown shape.

    Its BoTorch posterior is that of the median margin. If many runs have equal values, as verdicts
    do, only their signs are used, and the posterior is that of the normal score of survival.

    Args:
        X: Training inputs, `n × d`.
        Y: Training outputs, `n × 1` or `n`.
        views: Maps of the inputs onto about ±4. By default there is one, which scales their range.
        curved: Whether the median and the scale have quadratic and radial terms.

    Call `fit` before it is used.
    """

    def __init__(self, X: Any, Y: Any, *, views: Sequence[View] = (), curved: bool = True) -> None:
        super().__init__()
        X, y = checked_data(X, Y)
        self.train_inputs, self.train_targets = (X,), y
        values, counts = y.unique(return_counts=True)
        self._of_signs = bool(counts.max() > max(_MOST_TIES * len(y), 3)) and len(values) > 1
        self._unit = 1.0 if self._of_signs else float(y.std().clamp(min=TINY**0.25))
        self._centre = 0.0 if self._of_signs else float(y.median())
        self._terms, self._shapes = Terms(X, views or [Standardized(X)], curved), Shapes(X.device)
        self._for_median, self._for_scale = self._terms(X)
        self._sizes = [self._for_median.shape[1], self._for_scale.shape[1], self._shapes.size]
        self._mode, self._root = X.new_zeros(sum(self._sizes)), X.new_zeros(0, 0)

    @torch.no_grad()
    def fit(self) -> Self:
        groups = [*self._terms.median_groups, *self._terms.scale_groups]
        in_median = len(self._terms.median_groups)
        variances = [_WIDE] + [1.0] * (in_median - 1)
        variances += [_WIDE] + [_FIRST_DOUBT**2] * (len(groups) - in_median - 1)
        shape_prior, scale = self._shapes.prior_stds.square(), self._start(variances[:in_median])
        nodes = shape_prior.new_tensor(_NODES)[:, None]
        errors = nodes * torch.full_like(self.train_targets, scale / 2)
        for _ in range(_ROUNDS):
            prior = torch.cat([self._repeated(variances, groups), shape_prior])
            self._root = self._climb(prior, errors)
            errors = nodes * (self._for_median @ self._root[: self._sizes[0]]).norm(dim=1)
            # How far the runs have fixed each coefficient, from none to one.
            known = 1 - self._root.square().sum(1) / prior
            sizes = [*groups, self._shapes.size - self._shapes.bends, self._shapes.bends]
            pairs = zip(self._mode.split(sizes), known.split(sizes), strict=True)
            found = [float(w.square().sum() / count.sum().clamp(min=0.5)) for w, count in pairs]
            scale = float((self._for_scale @ self._parts(self._mode)[1]).median().exp())
            for i in set(range(1, len(groups))) - {in_median}:
                variances[i] = max(found[i], (_LEAST_DOUBT * (scale if i < in_median else 1)) ** 2)
            bends = self._shapes.prior_stds[-self._shapes.bends :].square()
            shape_prior[-len(bends) :] = bends.clamp(min=min(found[-1], 1))
        self._root *= _MISFIT
        self.noise = scale * self._unit
        self._tail = self._shapes.quantile(self._parts(self._mode)[2], _TAIL) / _TAIL
        return self

    def margins(self, X: Tensor, z: Tensor | float) -> Tensor:
        """About the margin at the normal score `z` of the scatter. It is smooth and linear in z."""
        for_median, for_scale = self._terms(X)
        median, log_scale, _ = self._parts(self._mode)
        scatter = (for_scale @ log_scale).exp() * self._tail * z
        return self._centre + self._unit * (for_median @ median + scatter)

    def indices(
        self, X: Tensor, coefficients: Tensor | None = None, level: Tensor | float = 0.0
    ) -> Tensor:
        """Φ(−index) is the chance of a value at or below `level`: by the best fit, or by each row
        of `coefficients`."""
        members = self._mode[None] if coefficients is None else coefficients
        for_median, for_scale = self._terms(X.flatten(end_dim=-2))
        median, log_scale, shape = self._parts(members)
        offset = ((X.new_zeros(X.shape[:-1]) + level - self._centre) / self._unit).flatten()
        r = (offset - median @ for_median.T) / (log_scale @ for_scale.T).exp()
        found = (-r if self._of_signs else -self._shapes.scores(shape, r)).view(-1, *X.shape[:-1])
        return found[0] if coefficients is None else found

    def draws(self, count: int, stream: RandomStream) -> Tensor:
        """Coefficients from the posterior, in antithetic pairs."""
        steps = stream.normal(count // 2, len(self._mode)) @ self._root.T
        return self._mode + torch.cat([steps, -steps])

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean = self._centre + self._unit * self._terms(X)[0] @ self._parts(self._mode)[0]
        return mean, self._errors(X).square().sum(-1)

    def posterior_covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        return self._errors(X1) @ self._errors(X2).mT

    def _errors(self, X: Tensor) -> Tensor:
        return self._unit * self._terms(X.double())[0] @ self._root[: self._sizes[0]]

    def _parts(self, coefficients: Tensor) -> Sequence[Tensor]:
        return coefficients.split(self._sizes, -1)

    def _repeated(self, variances: Sequence[float], groups: Sequence[int]) -> Tensor:
        return self._mode.new_tensor(
            [v for v, n in zip(variances, groups, strict=True) for _ in range(n)]
        )

    def _start(self, variances: Sequence[float]) -> float:
        """Ridge regression, with the scale of its leave-one-out errors."""
        if self._of_signs:
            return 1.0
        terms, y = self._for_median, (self.train_targets - self._centre) / self._unit
        ridge = 0.01 / self._repeated(variances, self._terms.median_groups)
        solver = torch.linalg.solve(terms.T @ terms + ridge.diag(), terms.T)
        errors = (y - terms @ (solver @ y)) / (1 - (terms * solver.T).sum(1))
        scale = errors.square().mean().sqrt().clamp(min=1e-6)
        self._mode[: self._sizes[0]], self._mode[self._sizes[0]] = solver @ y, scale.log()
        return float(scale)

    def _climb(self, prior: Tensor, errors: Tensor) -> Tensor:
        """Move to the posterior's mode, and return a square root of its covariance."""

        def log_posterior(coefficients: Tensor) -> Tensor:
            return self._log_likelihood(coefficients, errors) - (coefficients**2 / prior).sum() / 2

        here = log_posterior(self._mode)
        for _ in range(_STEPS):
            gradient, information = self._probit() if self._of_signs else self._scoring(errors)
            step = torch.linalg.solve(
                _with_prior(information, prior), gradient - self._mode / prior
            )
            for length in (1, 0.5, 0.2, 0.05, 0.01):
                if (gain := log_posterior(self._mode + length * step) - here) > 0:
                    self._mode, here = self._mode + length * step, here + gain
                    break
            if not gain > _LEAST_GAIN:
                break
        if not self._of_signs:
            information = self._scoring(errors, _SHARPEST)[1]
        factor = torch.linalg.cholesky(_with_prior(information, prior), upper=True)
        return torch.linalg.solve_triangular(factor, torch.ones_like(prior).diag(), upper=True)

    def _residuals(self, coefficients: Tensor, errors: Tensor) -> tuple[Tensor, Tensor]:
        """A row for each of the median's `errors`, and the scales."""
        median, log_scale, _ = self._parts(coefficients)
        scale = (self._for_scale @ log_scale).exp()
        y = (self.train_targets - self._centre) / self._unit
        return (y - self._for_median @ median + errors) / scale, scale

    def _log_likelihood(self, coefficients: Tensor, errors: Tensor) -> Tensor:
        """It is averaged over the median's own error. Otherwise a close fit would pass for small
        scatter, or for scatter with a sharp end."""
        if self._of_signs:
            scores = self._for_median @ self._parts(coefficients)[0]
            return torch.special.log_ndtr(
                torch.where(self.train_targets > 0, scores, -scores)
            ).sum()
        r, scale = self._residuals(coefficients, errors)
        density = self._shapes.log_density(self._parts(coefficients)[2], r.flatten())
        return density.sum() / len(r) - scale.log().sum()

    def _scoring(self, errors: Tensor, sharpest: float = math.inf) -> tuple[Tensor, Tensor]:
        """The gradient of the log likelihood, and the Fisher information."""
        r, scale = self._residuals(self._mode, errors)
        each, one_run = self._shapes.derivatives(self._parts(self._mode)[2], r.flatten())
        each, factors = each.view(-1, *r.shape).mean(1), torch.ones_like(one_run[0])
        factors[:2] = (
            (sharpest * one_run.new_tensor([1 / r.var(), 2]) / one_run.diagonal()[:2])
            .clamp(max=1)
            .sqrt()
        )
        one_run = one_run * factors * factors[:, None]
        A, B, ones = self._for_median / scale[:, None], self._for_scale, torch.ones_like(r[:1].T)
        # Each run adds the same information about its own median and scale, and about the shape.
        blocks = [(A, slice(0, 1)), (B, slice(1, 2)), (ones, slice(2, None))]
        rows = [torch.cat([P.T @ Q * one_run[i, j] for Q, j in blocks], 1) for P, i in blocks]
        return torch.cat([each[0] @ A, each[1] @ B, each[2:].sum(1)]), torch.cat(rows)

    def _probit(self) -> tuple[Tensor, Tensor]:
        terms, signs = self._for_median, torch.where(self.train_targets > 0, 1.0, -1.0).double()
        z = signs * (terms @ self._parts(self._mode)[0])
        ratio = (-z.square() / 2 - torch.special.log_ndtr(z)).exp() / (2 * torch.pi) ** 0.5
        # The scale and the shape are held, since signs cannot tell them from the median.
        held = terms.new_full((sum(self._sizes[1:]),), 1e12)
        information = torch.block_diag(terms.T * (ratio * (ratio + z)) @ terms, held.diag())
        return torch.cat([signs * ratio @ terms, 0 * held]), information


def _with_prior(information: Tensor, prior: Tensor) -> Tensor:
    """Nearly equal terms and tiny scatter can leave it singular to rounding, hence the jitter."""
    return information + (1 / prior + 1e-12 * information.diagonal()).diag()
