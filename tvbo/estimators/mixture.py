"""The importance density: a mixture of normals, each shifted at one instant."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from tvbo.problem.latent import LatentSpace
from tvbo.tensors import RandomStream

_QUASI_RANDOM_DIMS = 24  # in more, Sobol points are no better than random ones
_TIME_BINS = 16  # of the histogram of when paths fail: a few hundred failures fill no more
_MOST_CACHED = 2**22  # numbers, in the centres as latent vectors
_SAME_REGION = 1.2  # centres nearer than this, in standard deviations, cover the same failures
_EXPLORED = 2.5, 6.5  # the radii between which failure has a probability of 1e-2 to 1e-10
_DIRECTLY = "donot_use_mm_for_euclid_dist"  # faster for the distances to one point


@dataclass
class Mixture:
    centres: Tensor  # components × scores
    scales: Tensor  # the standard deviation of the random variables; processes keep theirs
    instants: Tensor  # where the processes' scores are shifted
    shares: Tensor  # sum to one
    _lifted: Tensor | None = None  # the centres as latent vectors

    @staticmethod
    def blend(parts: Sequence[tuple[float, "Mixture"]]) -> "Mixture":
        total = sum(share for share, _ in parts)
        return Mixture(
            torch.cat([part.centres for _, part in parts]),
            torch.cat([part.scales for _, part in parts]),
            torch.cat([part.instants for _, part in parts]),
            torch.cat([part.shares * (share / total) for share, part in parts]),
        )

    def sample(self, latent: LatentSpace, count: int, stream: RandomStream) -> Tensor:
        variables = len(latent.variables)
        even = stream.sobol(count, 1 + min(variables, _QUASI_RANDOM_DIMS))
        chosen = torch.searchsorted(self.shares.cumsum(0), even[:, 0].contiguous())
        chosen.clamp_(max=len(self.shares) - 1)
        rest = stream.normal(count, latent.dim + 1 - even.shape[1])
        u = torch.cat([torch.special.ndtri(even[:, 1:]), rest], 1)
        u[:, :variables] *= self.scales[chosen, None]
        if len(self.shares) * latent.dim > _MOST_CACHED:
            return u.add_(latent.lift(self.centres[chosen], self.instants[chosen]))
        if self._lifted is None:
            self._lifted = latent.lift(self.centres, self.instants)
        return u.add_(self._lifted[chosen])

    def log_weights(self, variables: Tensor, processes: Sequence[Tensor]) -> Tensor:
        """The log of the true density over this one, from the samples' scores."""
        count, precision = variables.shape[1], self.scales**-2
        centres, shifts = self.centres[:, :count], self.centres[:, count:]
        offset = self.shares.log() - count * self.scales.log()
        offset -= (centres.square().sum(1) * precision + shifts.square().sum(1)) / 2
        left = torch.cat([variables, variables.square().sum(1, keepdim=True)], 1)
        right = torch.cat([centres * precision[:, None], (1 - precision[:, None]) / 2], 1)
        # Components × samples, in single precision: this is the sampler's largest array.
        ratio = torch.addmm(offset[:, None].float(), right.float(), left.T.float())
        for scores, shift in zip(processes, shifts.T.float(), strict=True):
            by_instant = scores.T.to(torch.float32, memory_format=torch.contiguous_format)
            ratio.addcmul_(by_instant.index_select(0, self.instants), shift[:, None])
        top = ratio.amax(0)
        return -(ratio.sub_(top).clamp_(min=-60).exp_().sum(0).log() + top).double()


def nominal(latent: LatentSpace, scale: float = 1.0) -> Mixture:
    """The inputs' own distribution, or a widened one."""
    one = torch.ones(1, dtype=torch.float64, device=latent.device)
    return Mixture(one.new_zeros(1, latent.score_dim), one * scale, (one * 0).long(), one)


def around(centres: Tensor) -> Mixture:
    """Equal components of unit variance, where there are no processes."""
    ones = centres.new_ones(len(centres))
    return Mixture(centres, ones, (ones * 0).long(), ones / len(centres))


def exploration(latent: LatentSpace, stream: RandomStream) -> Mixture:
    """Components far out along the axes and in random directions, to find new failure regions."""
    dim = latent.score_dim
    axes = torch.eye(dim, dtype=torch.float64, device=latent.device)
    directions = torch.cat([axes, -axes, stream.normal(48, dim)])
    count = len(directions)
    radii = _EXPLORED[0] + (_EXPLORED[1] - _EXPLORED[0]) * stream.uniform(count, 1)
    instants = stream.integers(latent.instants, count)
    centres = latent.attainable(directions / directions.norm(dim=1, keepdim=True) * radii, instants)
    ones = centres.new_ones(count)
    return Mixture(centres, ones, instants, ones / count)


def fit_mixture(
    latent: LatentSpace, scores: Tensor, instants: Tensor, size: float, stream: RandomStream
) -> Mixture:
    """Fit to equally weighted failure points, whose effective number is `size`."""
    merge, count = bool(latent.processes), len(latent.variables)
    # With processes each centre is about to be repeated many times, so there are fewer of them.
    centres, scales, shares, membership = clusters(
        scores, count, size, 5 if merge else 12, merge, stream
    )
    if not latent.processes:
        return Mixture(centres, scales, instants.new_zeros(len(centres)), shares)

    # A path can fail at any instant, so repeat each centre along the times where it fails.
    bins = min(_TIME_BINS, latent.instants)
    counts = centres.new_zeros(bins, len(centres))
    counts.index_add_(0, instants * bins // latent.instants, membership * (size / len(scores)))
    padded = torch.cat([counts[:1], counts, counts[-1:]])
    counts = (padded[:-2] + 2 * padded[1:-1] + padded[2:]) / 4
    # Each centre's histogram is blended with that of all, which matters if it has few points, and
    # then with a flat one, so that every time keeps some samples.
    counts += 30 * counts.sum(1, keepdim=True) / size
    counts = 0.85 * counts / counts.sum(0) + 0.15 / bins
    # A higher peak of a process is shorter, so a centre further out needs more copies.
    reach = float(centres[:, count:].norm(dim=1).max())
    copies = min(latent.instants, max(64, math.ceil(latent.most_terms * max(1.5, reach / 2.2))))
    when = torch.linspace(0, latent.instants - 1, copies, device=latent.device).round().long()
    timing = counts[when * bins // latent.instants]
    shares = (timing / timing.sum(0) * shares).T.flatten()
    which = torch.arange(len(centres), device=latent.device).repeat_interleave(copies)
    when = when.repeat(len(centres))
    return Mixture(latent.attainable(centres[which], when), scales[which], when, shares)


def clusters(
    scores: Tensor, variables: int, size: float, most: int, merge: bool, stream: RandomStream
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """The centres, scales and shares of up to `most` normals, and each point's membership."""
    centres = _spread_out(scores, max(2, min(most, int(size / (2 * scores.shape[1])))), stream)
    for _ in range(4):  # steps of EM, for normals of unit variance
        membership = (scores @ centres.T - centres.square().sum(1) / 2).softmax(1) + 1e-12
        sizes = membership.sum(0)
        centres = membership.T @ scores / sizes[:, None]
    if merge:
        twin = (torch.cdist(centres, centres) < _SAME_REGION).int().argmax(1)
        membership = membership @ (twin[:, None] == twin.unique()).double()
        sizes = membership.sum(0)
        centres = membership.T @ scores / sizes[:, None]
    offsets = scores[:, None, :variables] - centres[:, :variables]
    scatter = offsets.square().sum(2) / max(variables, 1)
    scales = ((membership * scatter).sum(0) / sizes).clamp(1, 9).sqrt()
    shares = sizes**0.7  # more for small regions, which a sample could otherwise miss
    return centres, scales, shares / shares.sum(), membership


def _spread_out(points: Tensor, count: int, stream: RandomStream) -> Tensor:
    """Pick points, each likelier the further it is from those picked (k-means++)."""
    # The largest of these factors times a distance is drawn in proportion to its fourth power.
    factors = (-stream.uniform(count, len(points), 1).log()) ** -0.25
    distances, picked = points.new_full((len(points), 1), 1e3), []
    for factor in factors:
        picked.append(points[(distances * factor).argmax(0)])
        distances = distances.minimum(torch.cdist(points, picked[-1], compute_mode=_DIRECTLY))
    return torch.cat(picked)
