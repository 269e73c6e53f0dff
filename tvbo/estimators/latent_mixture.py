"""An importance density whose normals may be centred anywhere in the latent space.

A `Mixture` shifts the processes at one instant, which is cheap however many terms they have. This
one shifts whole paths, as a margin that depends on the past needs.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from tvbo.tensors import RandomStream, rows_per_block


@dataclass(frozen=True)
class LatentMixture:
    """The terms have a standard deviation of one, and the variables of `widths`."""

    centres: Tensor
    widths: Tensor
    shares: Tensor

    def blended(
        self, centres: Tensor, width: float, shares: Tensor, share: float
    ) -> "LatentMixture":
        """With other normals, which get this `share` of the samples together."""
        return LatentMixture(
            torch.cat([self.centres, centres]),
            torch.cat([self.widths, torch.full_like(shares, width)]),
            torch.cat([self.shares * (1 - share), shares * share]),
        )

    def sample(self, count: int, split: int, stream: RandomStream) -> tuple[Tensor, Tensor]:
        """Latent vectors, whose first `split` entries are the variables, and their weights."""
        centres, widths, shares = self.centres, self.widths, self.shares
        chosen = stream.resample(shares, count)[stream.uniform(count).argsort()]
        v = stream.normal(count, centres.shape[1])
        v[:, :split] *= widths[chosen, None]
        v += centres[chosen]
        scaled = centres.clone()
        scaled[:, :split] /= widths[:, None] ** 2
        offsets = shares.log() - split * widths.log() - (scaled * centres).sum(1) / 2
        # Single precision and small blocks, since this is the sampler's largest array.
        left = torch.cat([v, v[:, :split].square().sum(1, keepdim=True)], 1).float()
        right = torch.cat([scaled, (1 - widths[:, None] ** -2) / 2], 1).T.float()
        blocks = left.split(rows_per_block(len(shares), v.device))
        logs = [torch.addmm(offsets.float(), b, right).clamp_(min=-60).logsumexp(1) for b in blocks]
        return v, (-torch.cat(logs).double()).exp()
