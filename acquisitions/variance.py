"""How much an observation would narrow a smooth function of the output, such as a probability."""

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.models.model import Model
from torch import Tensor

from acquisitions._base import GaussianAcquisition, below_zero_if_repeated
from acquisitions._checks import as_column, as_rows
from acquisitions._conditioning import Pending, observe

# Candidates, and reference points, handled at a time.
_BLOCK = 1024


class VarianceReduction(GaussianAcquisition):
    """The fall in the variance of a weighted sum of outputs once the candidates are observed.

        VR(X) = Var[S] − Var[S | X],  S = Σᵢ wᵢ·G(rᵢ)

    To first order, any smooth function of the output is such a sum, with its derivatives as the
    weights: the probability of a spectral constraint, for instance. With pending points, both
    variances are conditioned on them too.

    Maps `batch × q × d` to `batch`.

    Args:
        model: A fitted GP.
        X_ref: `r × d` reference points.
        weights: Their r weights, of either sign; 1/r by default. With `k × r` weights there are
            k sums, and their variances are added.
        posterior_transform: Picks or combines the outputs of a model that has several.
        X_pending: `p × d` points that are being evaluated.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from acquisitions import VarianceReduction
        >>> X = torch.tensor([[0.0], [0.1], [0.9], [1.0]], dtype=torch.float64)
        >>> X_ref = torch.linspace(0, 1, 200, dtype=torch.float64).view(-1, 1)
        >>> acquisition = VarianceReduction(SingleTaskGP(X, X - 0.5), X_ref)
        >>> candidates = torch.linspace(0, 1, 11, dtype=torch.float64).view(-1, 1, 1)
        >>> candidates[acquisition(candidates).argmax()].item()
        0.5
    """

    def __init__(
        self,
        model: Model,
        X_ref: Tensor,
        weights: Tensor | None = None,
        *,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, posterior_transform, None)
        self.X_ref = as_rows("X_ref", X_ref, self._width)
        count, self._width = self.X_ref.shape
        if weights is None:
            weights = self.X_ref.new_full((count,), 1 / count)
        if getattr(weights, "ndim", 1) == 2 and weights.shape[1] == count:
            self.weights = as_rows("weights", weights).to(self.X_ref)
        else:
            self.weights = as_column("weights", weights, "X_ref", self.X_ref).to(self.X_ref)[None]
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Condition on `p × d` points whose values are still to come, or on none."""
        super().set_X_pending(X_pending)
        if self._pending is not None:
            with torch.no_grad():
                self._on_pending = self._pending.whitener @ self._with_sums(self._pending.X)

    def _evaluate(self, X: Tensor, pending: Pending | None) -> Tensor:
        values = []
        for block in X.split(max(1, _BLOCK // X.shape[-2])):
            batch, whitener = observe(self._predictor, block, pending)
            cross = self._with_sums(block.flatten(0, 1)).unflatten(-2, block.shape[:2])
            if pending is not None:
                cross = cross - batch.on_pending @ self._on_pending.unsqueeze(-3).to(X)
            fall = (whitener @ cross).square().sum((-2, -1))
            values.append(below_zero_if_repeated(fall, batch.novelty))
        return torch.cat(values, dim=-1)

    def _with_sums(self, X: Tensor) -> Tensor:
        """The `n × k` covariance of `n × d` points with the sums."""
        blocks = zip(
            self.X_ref.to(X).split(_BLOCK), self.weights.to(X).T.split(_BLOCK), strict=True
        )
        return torch.stack([self._predictor.covariance_between(X, r) @ w for r, w in blocks]).sum(0)
