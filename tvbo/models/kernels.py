"""Stationary correlations. All have the form (1 + a r + b r²) exp(−r), so a batch can mix them.

s   the squared distance Σ (Δx / length scale)², times the kernel's stretch
r   √s for a Matérn kernel, and s itself for the Gaussian one
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from tvbo.tensors import tensor

KERNELS = {"matern32": 3.0, "matern52": 5.0, "gaussian": 0.5}  # each one's stretch
# Whether r is s; then a and b; then the constant in −2 d(value)/ds = (constant + b r) exp(−r).
_COEFFICIENTS = {
    "matern32": (0, 1, 0, 1),
    "matern52": (0, 1, 1 / 3, 1 / 3),
    "gaussian": (1, 0, 0, 2),
}
_SMALLEST = 1e-36  # s stays above this, which keeps gradients finite at a training point
# On CPUs torch's rsqrt and exp2 take a third of the time of its sqrt and exp, so they stand in.
_LOG2_E = math.log2(math.e)


class Kernel:
    """One kernel by name, or a kernel for each matrix of a `batch × n × m` tensor."""

    def __init__(self, names: str | Sequence[str], device: torch.device) -> None:
        each = [names] if isinstance(names, str) else names
        self._any_gaussian, self._all_gaussian = "gaussian" in each, set(each) == {"gaussian"}
        table = tensor([_COEFFICIENTS[name] for name in each], device)
        table = table[0] if isinstance(names, str) else table.T[..., None, None]
        self._is_gaussian, self._a, self._b, self._constant = table

    def value_and_slope(self, s: Tensor) -> tuple[Tensor, Tensor]:
        """The correlation, and −2 times its derivative in s. Both are differentiable."""
        s = s.clamp(min=_SMALLEST)
        r = torch.lerp(s.rsqrt() * s, s, self._is_gaussian)
        decay, br = (r * -_LOG2_E).exp2(), self._b * r
        return torch.addcmul(decay, decay, (self._a + br) * r), (self._constant + br) * decay

    def value_(self, s: Tensor, scratch: Tensor | None = None) -> Tensor:
        """The correlation, written over s. This is the hot path."""
        if self._all_gaussian:
            return s.mul_(-_LOG2_E).exp2_()
        r = torch.rsqrt(s.clamp_(min=_SMALLEST), out=scratch).mul_(s)
        if self._any_gaussian:
            r.lerp_(s, self._is_gaussian)
        polynomial = torch.mul(r, self._b, out=s).add_(self._a).mul_(r)
        decay = r.mul_(-_LOG2_E).exp2_()
        return torch.addcmul(decay, decay, polynomial, out=s)
