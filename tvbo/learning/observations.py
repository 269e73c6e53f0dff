"""The runs so far, as a method sees them."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from tvbo.problem.modes import Pool
from tvbo.tensors import View

Note = Mapping[str, Any]

_NEIGHBOURS = 4  # a failed run is in a cluster if all but one of its so many nearest failed too


@dataclass(frozen=True)
class Observations:
    points: Tensor  # runs × arguments, of the runs that gave a value, in the order they finished
    outputs: Mapping[str, Tensor]  # one column per output that needs a surrogate, or a history
    notes: Sequence[Note]  # one per point
    failed: Tensor  # the points of runs that gave none
    pending: Tensor  # the points of runs in flight
    asked: Sequence[Note]  # the notes of all that this study asked for, run or known already
    view: View  # where distances between points are measured
    errors_are_failures: bool = False
    # The entries of each output that is the least of many.
    pools: Mapping[str, Pool] = field(default_factory=dict)
    # The outputs that a cost names. They are NaN where a run that failed counts as a failure.
    cost_outputs: Mapping[str, Tensor] = field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.points)

    def count(self, purpose: str) -> int:
        return sum(note.get("purpose") == purpose for note in self.asked)

    @cached_property
    def crash_region(self) -> Callable[[Tensor], Tensor] | None:
        """Tells which points lie where runs keep failing; None while there is no such region.

        One failed run may be a mishap, so the region is made of clusters of them: it holds the
        points that are nearer to one of those than to any run that worked.
        """
        if len(self.failed) < _NEIGHBOURS or not len(self):
            return None
        failed, worked = self.view(self.failed), self.view(self.points)
        distances = torch.cdist(failed, torch.cat([failed, worked])).fill_diagonal_(torch.inf)
        nearest = distances.topk(_NEIGHBOURS, largest=False).indices
        core = (nearest < len(failed)).sum(1) >= _NEIGHBOURS - 1
        if not core.any():
            return None
        beside_core = torch.cat([core, core.new_zeros(len(worked))])[nearest].any(1)
        cluster = failed[core | beside_core]

        def inside(points: Tensor) -> Tensor:
            parts = [
                torch.cdist(block, cluster).amin(1) < torch.cdist(block, worked).amin(1)
                for block in self.view(points).flatten(end_dim=-2).split(4096)
            ]
            return torch.cat(parts).view(points.shape[:-1])

        return inside

    @cached_property
    def tried(self) -> Tensor:
        """The points of all runs, and those that were asked for before a deck rounded them."""
        rows = [note["unrounded"] for note in self.asked if "unrounded" in note]
        unrounded = self.points.new_tensor(rows).reshape(len(rows), self.points.shape[1])
        return torch.cat([self.points, self.failed, self.pending, unrounded])

    def worth_running(self, points: Tensor, even_in_crash_region: bool = False) -> Tensor:
        """Which of `m × arguments` points are new, and outside the region where runs fail."""
        tried = self.tried
        weights = torch.linspace(1, 2, points.shape[1], dtype=points.dtype, device=points.device)
        weights = weights.sqrt() / tried.abs().amax(0).clamp(min=1e-300)
        new = ~torch.isin((points * weights).sum(1), (tried * weights).sum(1))
        return (
            new
            if self.crash_region is None or even_in_crash_region
            else new & ~self.crash_region(points)
        )
