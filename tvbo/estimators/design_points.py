"""What FORM would report, from a cheap margin and a sample of its failures.

region   a part of the failure domain with a design point of its own
alpha    the margin's unit gradient there, by the inputs' own scores and not the independent ones.
         Under correlation that is Der Kiureghian's γ, which is zero for an input with no effect.
"""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import torch
from scipy import optimize
from torch import Tensor

from tvbo.estimators.mixture import clusters
from tvbo.estimators.surface import Surface, unmixing_matrix
from tvbo.tensors import TINY, RandomStream, tensor

_MOST_REGIONS = 8
_SAME_POINT = 0.5  # in standard deviations: searches that end nearer than this found one point
_SAME_DIRECTION = 0.6  # a cosine: at an instant where the search turns further, it left its region
_LEAST_SHARE = 0.01  # a region with less of the failures is not listed
_INSTANTS = 24  # that are tried at once, in each round of the search over time
_ON_SURFACE = 0.02  # in standard deviations: how near the limit state a design point must be
_FINE_STEP = 2e-3  # of the last search's finite differences, whose bias would move the point
_TIE = 1e-4  # instants whose reliability indices differ by less are as critical as each other


@dataclass(frozen=True)
class Region:
    scores: Tensor
    instant: int
    alpha: Tensor
    share: float


def regions(
    surface: Surface,
    parts: Callable[[Tensor], Sequence[Callable[[Tensor], Tensor]]],
    failures: Tensor,
    instants: Tensor,
    stream: RandomStream,
) -> list[Region]:
    """The design points that searches from equally weighted `failures` end at, likeliest first.

    `parts` gives the margins of the cut set that governs at a point.
    """
    latent, size = surface.latent, len(failures)
    *_, membership = clusters(failures, len(latent.variables), size, _MOST_REGIONS, True, stream)
    # A cluster's centre may lie between two regions, so a search starts from one of its failures.
    rows = (membership.log() - failures.square().sum(1, keepdim=True) / 8).argmax(0).unique()
    found: list[tuple[Tensor, int, Tensor]] = []
    starts = surface.design_points(failures[rows], instants[rows], steps=3)
    for i, (start, instant) in enumerate(zip(starts, instants[rows], strict=True)):
        if ((starts[:i] - start).norm(dim=1) < _SAME_POINT).any() and latent.instants == 1:
            continue
        start, instant = _over_time(surface, start, instant[None])
        point = _polished(surface, parts(surface.points_at(start[None], instant)), start, instant)
        if point is not None and all((point[0] - z).norm() > _SAME_POINT for z, *_ in found):
            found.append((point[0], int(instant), point[1]))
    if not found:
        return []
    nearest = torch.cdist(failures, torch.stack([z for z, *_ in found])).argmin(1)
    shares = (nearest.bincount(minlength=len(found)) / size).tolist()
    unmixing = unmixing_matrix(latent, surface.design)
    listed = [
        Region(z, instant, torch.nn.functional.normalize(normal @ unmixing, dim=0), share)
        for (z, instant, normal), share in zip(found, shares, strict=True)
        if share >= _LEAST_SHARE
    ]
    return sorted(listed, key=lambda region: -region.share)


def _over_time(surface: Surface, start: Tensor, instant: Tensor) -> tuple[Tensor, Tensor]:
    """The instant with the likeliest failure, on ever finer grids. Of equal ones, the first."""
    low, high = 0, surface.latent.instants - 1
    while high > low:
        grid = torch.linspace(low, high, _INSTANTS, device=start.device).round().long()
        grid = torch.cat([grid, instant]).unique()
        scores = surface.design_points(start.expand(len(grid), -1), grid, steps=5)
        margins, gradients = surface.tangents(scores, grid)
        slopes = gradients.norm(dim=1).clamp(min=TINY)
        beta = scores.norm(dim=1) * -(scores * gradients).sum(1).sign() + margins / slopes
        elsewhere = torch.cosine_similarity(scores, start[None]) < _SAME_DIRECTION
        beta[elsewhere | ((margins / slopes).abs() > 10 * _ON_SURFACE)] = torch.inf
        if not beta.isfinite().any():
            break
        best = int((beta <= beta.min() + _TIE).int().argmax())
        start, instant = scores[best], grid[best, None]
        if high - low < _INSTANTS:
            break
        low, high = int(grid[max(best - 1, 0)]), int(grid[min(best + 1, len(grid) - 1)])
    return start, instant


def _polished(
    surface: Surface, margins: Sequence[Callable[[Tensor], Tensor]], start: Tensor, instant: Tensor
) -> tuple[Tensor, Tensor] | None:
    """The nearest point to the origin where all the margins fail, and the normal there that points
    to safety. If the origin itself fails, it is the nearest safe point. None if there is none."""
    if not surface.is_smooth.any():
        return None
    origin_fails = bool(surface.margin(surface.points_at(start[None] * 0, instant)) <= 0)
    margins, sign = ([surface.margin], 1.0) if origin_fails else (margins, -1.0)
    surfaces = [replace(surface, margin=margin) for margin in margins]

    @cache
    def tangents(*z: float) -> np.ndarray:
        """A row for each margin: its value, and its gradient."""
        each = (own.tangents(tensor([z], start.device), instant, _FINE_STEP) for own in surfaces)
        return sign * torch.stack([torch.cat([g, slope[0]]) for g, slope in each]).cpu().numpy()

    first, smooth = start.cpu().numpy(), surface.is_smooth.tolist()
    scale = np.linalg.norm(tangents(*first)[:, 1:], axis=1, keepdims=True).clip(1e-100)
    with suppress(ValueError):  # a flat margin can send the search beyond all numbers
        found = optimize.minimize(
            lambda z: (z @ z / 2, z),
            first,
            jac=True,
            method="SLSQP",
            bounds=[
                (None, None) if free else (z, z) for z, free in zip(first, smooth, strict=True)
            ],
            constraints={
                "type": "ineq",
                "fun": lambda z: (tangents(*z) / scale)[:, 0],
                "jac": lambda z: (tangents(*z) / scale)[:, 1:],
            },
            options={"maxiter": 30, "ftol": 1e-6},
        )
        there = tangents(*found.x) / scale
        if abs(there[:, 0].min()) < _ON_SURFACE:
            # At the corner of a cut set or of a discrete input, the point gives the direction.
            normal = sign * (there[0, 1:] if len(there) == 1 and all(smooth) else found.x)
            return tensor(found.x, start.device), tensor(normal, start.device)
    return None
