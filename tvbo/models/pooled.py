"""The least of many outputs, of which a few have a model and the rest share those models' algebra.

leader     an output with a fitted model of its own
follower   an output that takes a leader's kernel and factorization. It then costs one product
unit       an output's scatter over the runs. In these, outputs of any dimension compare
"""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from tvbo.models.ensemble import KrigingEnsemble
from tvbo.models.gaussian import RECENT_RUNS, GaussianModel
from tvbo.models.warping import Warp
from tvbo.tensors import TINY, rows_per_block

Moments = Callable[[GaussianModel, Tensor], tuple[Tensor, Tensor]]

_LEAST_UNIT = 1e-6  # of an output's size, so that rounding in a constant one is not magnified


def units_of(Y: Tensor) -> Tensor:
    return (Y.std(0, correction=0) + _LEAST_UNIT * Y[0].abs()).clamp(min=TINY**0.25)


def are_verdicts(Y: Tensor) -> bool:
    return bool(Y.min() >= 0 and Y.max() <= 1 and not Y.frac().any())


def least_of(Y: Tensor) -> Tensor:
    """Each run's least output, in units. Where all outputs are verdicts, it is the verdict."""
    return Y.amin(1) if are_verdicts(Y) else (Y / units_of(Y)).amin(1)


class Followers:
    """Kriging of the columns of `Y` with the correlation of a leader's best member.

    Attributes:
        ratios: Each output's standard deviation over the leader's, which is the same everywhere.
        log_evidence: By output, comparable between leaders and between warps.
    """

    def __init__(self, leader: KrigingEnsemble, Y: Tensor, warp: Warp) -> None:
        self._members = members = leader.members.best
        process, values = members.process, warp(Y)
        whitener, ones = process.whitener[0], process.white_ones[0]
        white = whitener @ (values - values[0])
        shift = ones @ white / process.mean_precision[0]
        innovations = white - ones[:, None] * shift
        self._mean, self._weights = values[0] + shift, whitener.T @ innovations
        squares = innovations.square() + TINY**0.5
        variance = squares.sum(0) / max(len(Y) - 1, 1)
        widened = variance.maximum(squares[-RECENT_RUNS:].mean(0))
        self.ratios = (widened / (process.variance[0] * members.widening)).sqrt()
        volume = whitener.diagonal().log().sum() - process.mean_precision[0].log() / 2
        self.log_evidence = volume - (len(Y) - 1) / 2 * variance.log()
        if warp.kind != "none":
            self.log_evidence += warp.log_slopes(Y).sum(0)
        if warp.kind == "log":
            self.log_evidence[(Y / warp.scale).amax(0) >= 1] = -torch.inf  # past its pole

    def means(self, X: Tensor) -> Tensor:
        """`... × m × outputs`, at `... × m × d` points."""
        process = self._members.process
        cross = process.correlation(self._members.view(X), process.X).squeeze(-3)
        return cross @ self._weights + self._mean


@dataclass(frozen=True)
class _Group:
    """Outputs whose errors are taken to be multiples of one leader's."""

    leader: KrigingEnsemble
    has_leader: bool  # whether the leader's own output is the first of them
    followers: Sequence[Followers]
    columns: Tensor
    ratios: Tensor

    def means(self, X: Tensor, own: Tensor) -> Tensor:
        parts = [own[..., None]] * self.has_leader + [each.means(X) for each in self.followers]
        return torch.cat(parts, -1)


class PooledKriging(GaussianModel):
    """A model of the least of many outputs, each in units of its scatter over the runs.

    Its mean is the least of their means. Its standard deviation makes its chance of being at or
    below zero that of the output whose chance is highest.

    Args:
        Y: All outputs at the runs, `n × outputs`.
        leaders: By column, a model of that output. Each other output follows the leader under
            which it is likeliest.
        columns: The outputs that can be the least; by default all.

    Example:
        >>> X = torch.linspace(0, 1, 9, dtype=torch.float64)[:, None]
        >>> Y = torch.cat([1 - X.square(), X.sin() - 0.2], 1)
        >>> model = PooledKriging(Y, {0: KrigingEnsemble(X, Y[:, 0])})
        >>> model.posterior(torch.tensor([[0.19], [0.21]])).mean.sign().flatten().tolist()
        [-1.0, 1.0]
    """

    def __init__(
        self,
        Y: Tensor,
        leaders: Mapping[int, KrigingEnsemble],
        columns: Sequence[int] | None = None,
    ) -> None:
        super().__init__()
        self._Y, self._leaders = Y, dict(leaders)
        columns = range(Y.shape[1]) if columns is None else columns
        self._groups = _grouped(Y, self._leaders, columns)
        self.columns = torch.cat([group.columns for group in self._groups])
        self._units = [units_of(Y[:, group.columns]) for group in self._groups]
        if len(self.columns) == 1:  # there is nothing to compare with, so it keeps its own
            self._units = [torch.ones_like(self._units[0])]
        first = self._groups[0]
        self.train_inputs = first.leader.train_inputs
        self.train_targets = (Y[:, self.columns] / torch.cat(self._units)).amin(1)
        self.noise = first.leader.noise * float(first.ratios[0] / self._units[0][0])

    def of(self, columns: Sequence[int]) -> "PooledKriging":
        """The model of the least of other outputs, or of a single one."""
        return PooledKriging(self._Y, self._leaders, columns)

    def means(self, X: Tensor) -> Tensor:
        """Those of the outputs in `columns`, in their units, as `... × m × outputs`."""
        pairs = zip(self._groups, self._units, strict=True)
        return torch.cat([g.means(X, g.leader.predict_mean(X)) / units for g, units in pairs], -1)

    @property
    def screening(self) -> "PooledKriging":
        model = copy.copy(self)
        model._groups = [replace(g, leader=g.leader.screening) for g in self._groups]  # noqa: SLF001
        return model

    def moments(self, X: Tensor) -> tuple[Tensor, Tensor]:
        mean, std, _ = self._least(X, _with_gradients)
        return mean, std.square()

    def observation_variance(self, X: Tensor) -> Tensor:
        pairs = zip(self._groups, self._factors(X), strict=True)
        parts = [group.leader.observation_variance(X) * factor.square() for group, factor in pairs]
        return torch.stack(parts).sum(0)

    def posterior_covariance(self, X1: Tensor, X2: Tensor) -> Tensor:
        first = self._factors(X1)
        rows = zip(self._groups, first, first if X2 is X1 else self._factors(X2), strict=True)
        parts = [
            group.leader.posterior_covariance(X1, X2) * left[..., None] * right[..., None, :]
            for group, left, right in rows
        ]
        return torch.stack(parts).sum(0).to(X1.dtype)

    def _predict(self, X: Tensor, with_variance: bool) -> tuple[Tensor, Tensor]:
        blocks = X.split(rows_per_block(len(self.columns), X.device, 2**19))
        if not with_variance:
            mean = torch.cat([self.means(block).amin(1) for block in blocks])
            return mean, mean
        parts = [self._least(block, GaussianModel.predict)[:2] for block in blocks]
        mean, std = map(torch.cat, zip(*parts, strict=True))
        return mean, std.square()

    def _factors(self, X: Tensor) -> Tensor:
        moments: Moments = GaussianModel.predict
        return self._least(X.double(), _with_gradients if X.requires_grad else moments)[2]

    def _least(self, X: Tensor, moments: Moments) -> tuple[Tensor, Tensor, Tensor]:
        """The mean and the standard deviation. And by group, the factor from its leader's error
        to this model's, which is zero for all but the group that is likeliest to fail."""
        rows = []
        for group, units in zip(self._groups, self._units, strict=True):
            own, variance = moments(group.leader, X)
            means, std = group.means(X, own), variance.clamp(min=TINY).sqrt()
            lowest, which = (means / group.ratios).min(-1)
            own_std = std * (group.ratios / units)[which]
            rows.append(torch.stack([(means / units).amin(-1), lowest / std, own_std, std]))
        means, indices, own_stds, stds = torch.stack(rows, 1)
        mean, (index, group_index) = means.amin(0), indices.min(0, keepdim=True)
        is_zero = index[0] == 0
        std = torch.where(is_zero, own_stds.gather(0, group_index)[0], mean / (index[0] + is_zero))
        return mean, std, torch.zeros_like(stds).scatter(0, group_index, 1.0) * std / stds


def _with_gradients(model: GaussianModel, X: Tensor) -> tuple[Tensor, Tensor]:
    return model.moments(X)


def _grouped(
    Y: Tensor, leaders: Mapping[int, KrigingEnsemble], columns: Sequence[int]
) -> list[_Group]:
    as_columns = partial(torch.tensor, dtype=torch.long, device=Y.device)
    others = as_columns([column for column in columns if column not in leaders])
    options = [
        (column, model, warp)
        for column, model in leaders.items()
        for warp in dict.fromkeys([Warp(), model.warp])
    ]
    evidence = [Followers(model, Y[:, others], warp).log_evidence for _, model, warp in options]
    best, groups = torch.stack(evidence).argmax(0), []
    for column, leader in leaders.items():
        has_leader = column in columns
        members, followers = [as_columns([column] * has_leader)], []
        for i, (owner, model, warp) in enumerate(options):
            if owner == column and len(chosen := others[best == i]):
                members.append(chosen)
                followers.append(Followers(model, Y[:, chosen], warp))
        if has_leader or followers:
            ratios = torch.cat([Y.new_ones(int(has_leader)), *(each.ratios for each in followers)])
            groups.append(_Group(leader, has_leader, followers, torch.cat(members), ratios))
    return groups
