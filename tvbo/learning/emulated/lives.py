"""From latent vectors to whole lives of the simulator's arguments, given any evidence."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from tvbo.estimators.given import Conditioning
from tvbo.learning.task import Task
from tvbo.problem.inputs.joint import Design

_PLAIN_SAMPLES = 16_384  # for the chance of the measurements
_FEATURES = 4  # an emulator holds several numbers for each instant, so its blocks are smaller


class Lives:
    """Attributes: `first`, the first instant that is not known to have been survived."""

    def __init__(self, task: Task, design: Design) -> None:
        self._task, self.design = task, design
        given = Conditioning(task.given, task.problem, task.latent, design) if task.given else None
        self._given, self._narrowing = given, given.narrowing if given else None
        self.first = given.survived if given else 0

    def points(self, v: Tensor, design: Design | None = None) -> Tensor:
        """`samples × instants × arguments`. A gradient passes through the paths alone."""
        latent = self._task.latent
        draw = latent.draw(v if self._narrowing is None else self._narrowing(v))
        values = latent.values(replace(draw, u=draw.u.detach()), design or self.design)
        return self._task.space.points(values).expand(len(v), latent.instants, -1)

    def blocks(self, v: Tensor) -> Iterator[Tensor]:
        """The points of many samples, a few at a time."""
        return map(self.points, v.split(self._task.latent.block // _FEATURES + 1))

    def weights(self, v: Tensor) -> Tensor:
        """Those of the measurements, with a mean of one."""
        if self._narrowing is None:
            return v.new_ones(len(v))
        return self._likelihoods(v) / self._mean_likelihood

    def _likelihoods(self, v: Tensor) -> Tensor:
        assert self._given is not None and self._narrowing is not None
        latent, blocks = self._task.latent, v.split(self._task.latent.block)
        logs = [self._given.log_weights(b, latent.draw(self._narrowing(b))) for b in blocks]
        return torch.cat(logs).exp()

    @cached_property
    def _mean_likelihood(self) -> Tensor:
        task = self._task
        return self._likelihoods(task.stream.normal(_PLAIN_SAMPLES, task.latent.dim)).mean()
