"""The default surrogate."""

import copy
import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self

import torch
from torch import Tensor

from tvbo.models.families import Family
from tvbo.models.gaussian import RECENT_RUNS, GaussianModel, Standardized, checked_data
from tvbo.models.process import GaussianProcess
from tvbo.models.selection import Selection
from tvbo.models.warping import Warp
from tvbo.tensors import View

# Hyperparameters are kept while the new runs are few, as a share of the runs and of the inputs,
# and all fall within so many standard deviations of their predictions.
_FEW_OF_RUNS, _FEW_OF_INPUTS, _SURPRISE = 0.1, 1 / 3, 1.5
_MANY_RUNS = 200  # past this a member is dear, and differs little from the others


class KrigingEnsemble(GaussianModel):
    """An average over kinds of Kriging model and over their hyperparameters.

    A single fitted model is too sure of itself, because it forgets that its kernel, its input
    space and its length scales were guessed from the same few runs. The posterior here is the
    Gaussian with the mean and covariance of its members' mixture. It is widened if the last rows
    of the data fall further from their predictions than they should.

    Args:
        X: Training inputs, `n × d`.
        Y: Training outputs, `n × 1` or `n`.
        warp: Whether the output may be warped by a monotone map that keeps its sign. The
            posterior is then that of `model.warp(Y)`.
        members: How many models are averaged.
        views: Differentiable maps of the inputs onto about ±4, among which the fit chooses. By
            default there is one, which scales the range of `X`.
        time_column: The input that is time, if the output may oscillate quickly in it.

    Example:
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> model = KrigingEnsemble(X, X.square()).fit()
        >>> round(model.posterior(torch.tensor([[0.3]], dtype=torch.float64)).mean.item(), 2)
        0.09
    """

    def __init__(
        self,
        X: Any,
        Y: Any,
        *,
        warp: bool = False,
        members: int = 4,
        views: Sequence[View] = (),
        time_column: int | None = None,
    ) -> None:
        super().__init__()
        X, self.train_targets = checked_data(X, Y)
        if members < 1:
            raise ValueError(f"members must be at least 1, not {members}.")
        self.train_inputs, self._views = (X,), list(views) or [Standardized(X)]
        self._size = members if len(X) <= _MANY_RUNS else min(members, 2)
        self._kind = len(self._views), warp, time_column, X.device
        self._members: _Members | None = None

    @torch.no_grad()
    def fit(self, start: "KrigingEnsemble | None" = None) -> Self:
        """Fit all candidates, and draw the members. A model that is used unfitted does this.

        Args:
            start: A model of fewer of the same runs. The fit goes on from its, which is faster.
        """
        earlier = start.members if start and start._kind == self._kind else None  # noqa: SLF001
        known = earlier.selection.runs if earlier else 0
        runs, dim = self.train_inputs[0].shape
        if earlier and 0 < runs - known < min(_FEW_OF_RUNS * known, _FEW_OF_INPUTS * dim):
            kept = _Members(self, self._views, earlier.selection, earlier.rows, earlier.theta)
            if kept.surprises[known:].max() < _SURPRISE**2:
                self._members = kept
                return self
        views = _stacked(self._views, self.train_inputs[0])
        selection = (
            copy.copy(earlier.selection) if earlier else Selection(views.shape[2], *self._kind)
        )
        selection.update(views, self.train_targets)
        rows, theta = selection.sample(self._size)
        if runs > _MANY_RUNS:
            theta = selection.pulled_back(rows, theta, views, self.train_targets)
        self._members = _Members(self, self._views, selection, rows, theta)
        return self

    @property
    def members(self) -> "_Members":
        return self._members or self.fit().members

    @property
    def warp(self) -> Warp:
        """The map from the output to the scale of the posterior."""
        return self.members.selection.warp

    @property
    def family(self) -> Family:
        """The kind of model with the highest evidence."""
        return self.members.selection.candidates[self.members.rows[0]].family

    @property
    def leave_one_out(self) -> float:
        """The sum of each run's log density given the other runs, by the best member."""
        errors, variances = self.members.left_out
        log_densities = -(errors.square() / variances + (2 * math.pi * variances).log()) / 2
        return float((log_densities + self.warp.log_slopes(self.train_targets)).sum())

    def cross_validation(self) -> tuple[Tensor, Tensor, Tensor]:
        """Each run on the scale of the posterior; and its mean and variance, given the others."""
        process = self.members.process
        errors, variances = process.left_out()
        return process.y.flatten(), *self._mixed(process.y - errors, variances)

    @property
    def noise(self) -> float:  # type: ignore[override]
        return self.members.noise

    def observation_variance(self, X: Tensor) -> Tensor:
        process = self.members.process
        return process.nugget[0] * process.variance[0] + self.noise**2

    @property
    def screening(self) -> "KrigingEnsemble":
        """The best member alone."""
        model = copy.copy(self)
        model._members = self.members.best  # noqa: SLF001
        return model

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        return self._mixed(*self.members.process.moments(self.members.view(X)))

    def posterior_covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        first = self.members.view(X1.double())
        second = first if X2 is X1 else self.members.view(X2.double())
        *means, covariances = self.members.process.joint(first, second)
        left, right = (mean - mean.mean(-2, keepdim=True) for mean in means)
        total = covariances.sum(-3) + left.mT @ right
        return (total * (self.members.widening / len(self.members.rows))).to(X1.dtype)

    def _predict(self, X: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        means, variances = self.members.process.predict(self.members.view(X), with_variance)
        return self._mixed(means, variances) if with_variance else (means.mean(0), means[0])

    def _mixed(self, means: Tensor, variances: Tensor) -> tuple[Tensor, Tensor]:
        mean = means.mean(-2, keepdim=True)
        return mean.squeeze(-2), (variances + (means - mean) ** 2).mean(-2) * self.members.widening


class _Members:
    """Candidates at drawn hyperparameters, conditioned on the runs as one batch of processes."""

    def __init__(
        self,
        model: KrigingEnsemble,
        views: Sequence[View],
        selection: Selection,
        rows: list[int],
        theta: Tensor,
    ) -> None:
        self._model, self._views, self.theta = model, views, theta
        self.selection, self.rows = selection, rows
        self._own_views = [views[selection.candidates[row].view] for row in rows]
        correlation, noise = selection.families[rows].correlation(theta)
        X, y = self.view(model.train_inputs[0]), selection.warp(model.train_targets)
        self.process = process = GaussianProcess(X, y, correlation, noise=noise)
        self.surprises = process.innovations[0].square() / process.variance[0]
        self.widening = self.surprises[-RECENT_RUNS:].mean().clamp(min=1)  # of the variance
        self.noise = 0.0 if noise is None else float((noise * process.variance)[0].sqrt())

    @cached_property
    def best(self) -> "_Members":
        return _Members(self._model, self._views, self.selection, self.rows[:1], self.theta[:1])

    @cached_property
    def left_out(self) -> tuple[Tensor, Tensor]:
        """The best member's error at each run, were that run left out; and its variance."""
        errors, variances = self.process.left_out()
        return errors[0], variances[0]

    def view(self, X: Tensor) -> Tensor:
        return _stacked(self._own_views, X)


def _stacked(views: Sequence[View], X: Tensor) -> Tensor:
    """`... × n × d` points in each of the views, as `... × views × n × d`."""
    viewed = {view: view(X) for view in dict.fromkeys(views)}
    return torch.stack([viewed[view] for view in views], -3)
