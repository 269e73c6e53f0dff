"""The margin at every instant, from the present arguments and from summaries of the past.

features     the time, the arguments, and the loads' summaries
head         the map from those to the margin: a plane, plus a few softplus units
parameters   one vector: those of each summary, then the plane, the units' weights and their inputs
"""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from tvbo.models.history.summaries import Standard, Summary
from tvbo.tensors import RandomStream, rows_per_block

Rows = tuple[Tensor, Tensor]  # runs, and an instant of each

_UNITS = 8  # the margin is nearly a plane in good features, so few units do
_PLANE_STD, _WEIGHT_STD, _INPUT_STD = 3.0, 1.0, 0.7  # of the priors
_STEP = 1e-6  # of the summaries' finite differences


@dataclass(frozen=True)
class Roles:
    """The columns of the arguments that vary, and the time."""

    statics: list[int]  # between runs, but not within one
    loads: list[int]  # as random paths
    others: list[int]  # with time in another way, as an accumulated rate does
    times: Tensor  # the instants, from 0 to 1


class HistoryNetwork:
    """It takes `runs × instants × arguments` in physical units, scaled as in the first `X`."""

    def __init__(self, X: Tensor, roles: Roles, summaries: Sequence[Summary] = ()) -> None:
        self._roles, self._changing, self.summaries = roles, roles.loads + roles.others, summaries
        self._in_logs = Standard(X[:, 0, roles.statics])
        self._plain = Standard(X[:, 0, roles.statics], in_logs=False)
        self._now = Standard(X[..., self._changing].flatten(end_dim=1), in_logs=False)

    def __call__(self, parameters: Tensor, X: Tensor, rows: Rows | None = None) -> Tensor:
        own, head = self._split(parameters)
        features = self._features(own, X)
        return _head(head, features if rows is None else features[rows])[0]

    def statics(self, X: Tensor) -> Tensor:
        return self._in_logs(X[:, 0, self._roles.statics])

    def start(self, X: Tensor, rows: Rows, y: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The summaries' own start, with the best plane; and the prior's means and deviations."""
        own = [summary.start for summary in self.summaries]
        features = self._features(own, X)[rows]
        count, weighted = features.shape[1], features.T / (1 + y.square())
        ridge = torch.eye(count, dtype=y.dtype, device=y.device) * 1e-3 * len(y) / len(X)
        plane = torch.linalg.solve(weighted @ features + ridge, weighted @ y)
        units = RandomStream(0, y.device).normal(_UNITS, count) / count**0.5
        units[:, 0] -= units @ features.mean(0)  # each bends in the middle of the runs
        rest = y.new_zeros(_UNITS), units.flatten()
        stds = [_PLANE_STD] * count + [_WEIGHT_STD] * _UNITS + [_INPUT_STD] * units.numel()
        return (
            torch.cat([*own, plane, *rest]),
            torch.cat([*own, 0 * plane, *rest]),
            torch.cat([*(summary.stds for summary in self.summaries), y.new_tensor(stds)]),
        )

    def jacobian(self, parameters: Tensor, X: Tensor, rows: Rows) -> tuple[Tensor, Tensor]:
        """The margins at the rows, and their derivatives by the parameters."""
        own, head = self._split(parameters)
        features = self._features(own, X)[rows]
        margins, inputs = _head(head, features)
        plane, weights, units = _parts(head, features.shape[1])
        slopes = inputs.sigmoid() * weights
        by_unit = (slopes[..., None] * features[:, None]).flatten(1)
        columns, by_feature = [features, softplus(inputs), by_unit], plane + slopes @ units
        statics, end = self.statics(X), features.shape[1]
        for summary, values in reversed(list(zip(self.summaries, own, strict=True))):
            trials = values + _STEP * torch.ones_like(values).diag()
            blocks = trials.split(rows_per_block(X[..., 0].numel(), X.device))
            moved = torch.cat([summary(block, statics, X)[:, *rows] for block in blocks])
            part, end = slice(end - moved.shape[2], end), end - moved.shape[2]
            columns.insert(0, ((moved - features[:, part]) * by_feature[:, part]).sum(2).T / _STEP)
        return margins, torch.cat(columns, 1)

    def _split(self, parameters: Tensor) -> tuple[Sequence[Tensor], Tensor]:
        sizes = [len(summary.start) for summary in self.summaries]
        *own, head = parameters.split([*sizes, len(parameters) - sum(sizes)])
        return own, head

    def _features(self, own: Sequence[Tensor], X: Tensor) -> Tensor:
        """The first is a constant, and the summaries' come last."""
        (runs, instants, _), statics = X.shape, self.statics(X)
        time = (self._roles.times - 0.5) * 12**0.5
        both = torch.cat([statics, self._plain(X[:, 0, self._roles.statics])], 1)
        parts = [
            torch.stack([torch.ones_like(time), time], 1).expand(runs, -1, -1),
            both[:, None].expand(-1, instants, -1),
            self._now(X[..., self._changing]),
        ]
        for summary, values in zip(self.summaries, own, strict=True):
            parts.append(summary(values, statics, X))
        return torch.cat(parts, -1)


def _parts(head: Tensor, features: int) -> tuple[Tensor, Tensor, Tensor]:
    plane, weights, units = head.split([features, _UNITS, _UNITS * features])
    return plane, weights, units.view(_UNITS, features)


def _head(head: Tensor, features: Tensor) -> tuple[Tensor, Tensor]:
    """The margin, and what enters the units."""
    plane, weights, units = _parts(head, features.shape[-1])
    inputs = features @ units.T
    return features @ plane + softplus(inputs) @ weights, inputs
