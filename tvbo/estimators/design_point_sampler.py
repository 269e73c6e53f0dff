"""Importance sampling around the design point of each instant (Au and Beck, 2001).

A margin that depends on the past fails along a direction that spans many instants, which no shift
of one instant's scores reaches. Here the directions come from the margin's own gradient.

v   a latent vector: the variables, and then the terms of the paths
z   the normal score of the simulator's own scatter. It is one more coordinate of a design point
"""

from collections.abc import Callable

import torch
from torch import Tensor

from tvbo.estimators.latent_mixture import LatentMixture
from tvbo.problem.latent import LatentSpace
from tvbo.tensors import TINY, RandomStream

Margins = Callable[[Tensor, Tensor], Tensor]  # v and z → `samples × instants`

_LEAST_POINTS, _MOST_POINTS, _POINTS_PER_INSTANT = 128, 256, 4  # each from a random start
_COLD_STEPS, _WARM_STEPS = 7, 3  # of the search: from random starts, and from earlier points
_RESTARTS = 0.2  # the share of the points that start afresh, in case failure has found another way
# The plain steps of Hasofer and Lind can circle for ever. So they are cut to this length, and keep
# this share of what lies across the gradient.
_LONGEST_STEP, _KEPT = 1.5, 0.25
_FARTHEST = 8.0  # standard deviations
_DIFFERENCE = 0.3  # so long a step also finds a slope in most discrete inputs
_RESOLVED = 6.0  # the β up to which an early instant gets samples
# The shares of the samples: by probability, by instant, in all directions, and unshifted.
_BY_PROBABILITY, _BY_INSTANT, _AROUND, _UNSHIFTED = 0.65, 0.15, 0.1, 0.1
_DIRECTIONS = 64  # random ones among the variables, for failures that no design point has found
# The normals that `condition_on_variables` adds, and their share of the samples.
_CONDITIONAL_POINTS, _CONDITIONAL_SHARE = 2048, 0.7
_LEARNT_POINTS, _LEARNT_SHARE = 1024, 0.4  # and the same for `learn`


class DesignPointSampler:
    """Attributes, by design point:
    points: Its v, and z in the last column.
    instants: Where it is the likeliest failure.
    betas: Its distance, which is negative if the median fails.
    slopes: The length of the margin's gradient there.
    """

    def __init__(
        self,
        latent: LatentSpace,
        margins: Margins,
        stream: RandomStream,
        first: int = 0,
        earlier: "DesignPointSampler | None" = None,
    ) -> None:
        """Failure before the instant `first` matters only as a condition."""
        self._latent, self._margins, self._stream, self._first = latent, margins, stream, first
        self._variables = len(latent.variables)
        count = min(max(_POINTS_PER_INSTANT * latent.instants, _LEAST_POINTS), _MOST_POINTS)
        rows = torch.arange(count, device=latent.device)
        self.instants = ((count - rows - 0.5) * latent.instants / count).long()
        self.points = stream.normal(count, latent.dim + 1)
        if earlier is not None:
            self.points = self.points.where(stream.uniform(count, 1) < _RESTARTS, earlier.points)
        for _ in range(_COLD_STEPS if earlier is None else _WARM_STEPS):
            if latent.variables and latent.processes:
                self._align_paths()
            self.points, self.betas, self.slopes = self._step(self.points, self.instants, 0)
        self._mixture = self._around_points()

    @property
    def shares(self) -> Tensor:
        """About how much each design point adds to the failures that count."""
        distances = self.points.norm(dim=1).maximum(self.betas.clamp(max=30)) * (self.betas > 0)
        log_p = torch.special.log_ndtr(-distances)
        return log_p.masked_fill(self.instants < self._first, -torch.inf).softmax(0)

    def sample(self, count: int) -> tuple[Tensor, Tensor]:
        """Latent vectors, and weights with a mean of one."""
        return self._mixture.sample(count, self._variables, self._stream)

    def condition_on_variables(self) -> None:
        """Add the paths' design points at many given values of the variables. It is dear, but
        needed where those turn the direction of failure, as an oscillator's frequency does."""
        stream, split, old = self._stream, self._variables, self._mixture
        # With more variables, narrow normals would leave gaps between them.
        width = min(0.25 * max(split, 1) ** 0.6, 0.95)
        parents = stream.resample(self.shares.sqrt(), _CONDITIONAL_POINTS)
        points = self.points[parents]
        points[:, :split] += (1 - width**2) ** 0.5 * stream.normal(len(points), split)
        points[:, split:] *= stream.normal(len(points), 1).sign()
        gap = self._latent.instants // len(self.points) + 1
        shifts = stream.integers(2 * gap + 1, len(points)) - gap
        instants = (self.instants[parents] + shifts).clamp(0, self._latent.instants - 1)
        for _ in range(2):
            points, betas, _ = self._step(points, instants, split, _FARTHEST, kept=0.0)
        points[:, split:] *= betas[:, None] > 0
        # Each was drawn around its parent, and counts by its own probability given that.
        offsets = points[:, :split] - self.points[parents, :split]
        log_prior = (offsets.square() - points[:, :split].square()).sum(1) / 2
        shares = ((log_prior + torch.special.log_ndtr(-betas.clamp(max=30))) / 2).softmax(0)
        self._mixture = old.blended(points[:, :-1], width, shares, _CONDITIONAL_SHARE)

    def learn(self, v: Tensor, masses: Tensor) -> None:
        """Add normals around sampled failures. Where many moderate loads do what one large load
        does, most failures lie far from any design point."""
        split, old = self._variables, self._mixture
        rows = self._stream.resample(masses.sqrt(), _LEARNT_POINTS).unique()
        points = torch.nn.functional.pad(v[rows], (0, 1))
        margins = self._margins(v[rows], points[:, -1:])[:, self._first :]
        gradients = self._gradients(points, margins.argmin(1) + self._first, split)[1][:, :-1]
        towards = torch.nn.functional.normalize(gradients, eps=TINY)
        terms = (v[rows, split:] * towards).sum(1, keepdim=True) * towards
        variables = (masses @ v[:, :split] / masses.sum()).expand(len(rows), -1)
        shares = masses[rows].sqrt() / masses[rows].sqrt().sum()
        self._mixture = old.blended(torch.cat([variables, terms], 1), 1.0, shares, _LEARNT_SHARE)

    def _around_points(self) -> LatentMixture:
        centres, likely = self.points[:, :-1] * (self.betas > 0)[:, None], self.shares
        resolved = (self.betas < _RESOLVED).double() + TINY
        around = centres.new_zeros(_DIRECTIONS + 1, centres.shape[1])
        directions = torch.nn.functional.normalize(
            self._stream.normal(_DIRECTIONS, self._variables)
        )
        around[1:, : self._variables] = directions * (likely @ centres.norm(dim=1)).clamp(min=2)
        others = likely.new_tensor([_UNSHIFTED] + [_AROUND / _DIRECTIONS] * _DIRECTIONS)
        shares = torch.cat(
            [_BY_PROBABILITY * likely + _BY_INSTANT * resolved / resolved.sum(), others]
        )
        return LatentMixture(torch.cat([centres, around]), torch.ones_like(shares), shares)

    def _align_paths(self) -> None:
        """Turn the paths towards failure at the variables' present values. Otherwise a variable
        that turns that direction would seem to matter far more than it does."""
        free = self.points[:, self._variables :]
        gradients = self._gradients(self.points, self.instants, self._variables)[1]
        free.copy_(
            torch.nn.functional.normalize(gradients, eps=TINY)
            * -free.norm(dim=1, keepdim=True).clamp(max=_FARTHEST / 2)
        )

    def _step(
        self,
        points: Tensor,
        instants: Tensor,
        held: int,
        longest: float = _LONGEST_STEP,
        kept: float = _KEPT,
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The next points, with their β and slopes. The first `held` coordinates stay."""
        values, gradients = self._gradients(points, instants, held)
        slopes, free = gradients.norm(dim=1).clamp(min=TINY**0.25), points[:, held:]
        towards = -gradients / slopes[:, None]
        along = (free * towards).sum(1)
        betas = along + values / slopes
        reach = betas.clamp(along - longest, along + longest).clamp(-_FARTHEST, _FARTHEST)
        moved = (reach - kept * along)[:, None] * towards + kept * free
        return torch.cat([points[:, :held], moved], 1), betas, slopes

    def _gradients(self, points: Tensor, instants: Tensor, held: int) -> tuple[Tensor, Tensor]:
        """By autograd for the paths and z. The variables may pass through a user's functions."""
        if len(points) > (size := self._latent.block // 2 + 1):
            blocks = zip(points.split(size), instants.split(size), strict=True)
            parts = zip(*(self._gradients(*block, held) for block in blocks), strict=True)
            values, gradients = map(torch.cat, parts)
            return values, gradients

        def at(points: Tensor) -> Tensor:
            return self._margins(points[:, :-1], points[:, -1:]).gather(1, instants[:, None])[:, 0]

        with torch.enable_grad():
            values = at(tracked := points.clone().requires_grad_())
            (gradients,) = torch.autograd.grad(values.sum(), tracked)
        steps = _DIFFERENCE * torch.eye(
            self._variables, points.shape[1], dtype=points.dtype, device=points.device
        )
        for column in range(held, self._variables):
            change = at(points + steps[column]) - at(points - steps[column])
            gradients[:, column] = change / (2 * _DIFFERENCE)
        return values.detach().nan_to_num(1e100), gradients[:, held:].nan_to_num(0.0, 0.0, 0.0)
