"""The terms of a regression, in groups that share a prior."""

from collections.abc import Sequence

import torch
from torch import Tensor

from tvbo.models.correlation import squared_distances
from tvbo.tensors import View

_MOST_FOR_PRODUCTS = 12  # inputs; more get only their squares
_RUNS_PER_CENTRE, _MOST_CENTRES = 5, 48  # of the radial terms; the scale takes every third


class Terms:
    """Gives those of a median and those of a scale's logarithm. The first of each is a constant.

    A group has a mean square of about one at the runs, so its prior variance is what it adds.
    """

    def __init__(self, X: Tensor, views: Sequence[View], curved: bool) -> None:
        self._views, self._curved = views, curved
        viewed = [view(X) for view in views]
        self._means = [Z.mean(0) for Z in viewed]
        self._stds = [Z.std(0).clamp(min=0.1) for Z in viewed]
        Z = self._standard(X)[0]
        self._low, self._high = torch.aminmax(Z, dim=0)
        count = min(len(X) // _RUNS_PER_CENTRE + 1, _MOST_CENTRES)
        self._centres = Z[torch.linspace(0, len(X) - 1, count, device=X.device).long()]
        dim = Z.shape[1]
        every = torch.arange(dim, device=X.device).expand(2, -1)
        self._pairs = (
            every if dim > _MOST_FOR_PRODUCTS else torch.triu_indices(dim, dim, device=X.device)
        )
        self.median_groups, self.scale_groups = (
            [group.shape[-1] for group in groups] for groups in self._groups(X[:1])
        )

    def __call__(self, X: Tensor) -> tuple[Tensor, Tensor]:
        for_median, for_scale = self._groups(X)
        return torch.cat(for_median, -1), torch.cat(for_scale, -1)

    def _standard(self, X: Tensor) -> list[Tensor]:
        parts = zip(self._views, self._means, self._stds, strict=True)
        return [(view(X) - mean) / std for view, mean, std in parts]

    def _groups(self, X: Tensor) -> tuple[list[Tensor], list[Tensor]]:
        standard, one = self._standard(X), torch.ones_like(X[..., :1])
        Z, dim = standard[0], standard[0].shape[-1]
        # The scale is not extrapolated: its exponential would soon swamp any margin.
        within = Z.clamp(self._low, self._high)
        for_median = [one, *(each / dim**0.5 for each in standard)]
        for_scale = [one, within / dim**0.5]
        if self._curved:
            first, second = self._pairs
            for_median += [x[..., first] * x[..., second] / len(first) ** 0.5 for x in standard]
            radial = (squared_distances(Z, self._centres) / -dim).exp()
            radial = radial / (len(self._centres) / 4) ** 0.5
            for_median.append(radial)
            for_scale += [(within.square() - 1) / (2 * dim) ** 0.5, radial[..., ::3] * 3**0.5]
        return for_median, for_scale
