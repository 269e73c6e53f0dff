"""The value of information: how much misclassification an observation would remove."""

from typing import Literal

import torch
from botorch.acquisition.objective import PosteriorTransform
from botorch.exceptions import UnsupportedError
from botorch.models.model import Model
from torch import Tensor

from acquisitions._base import GaussianAcquisition, below_zero_if_repeated
from acquisitions._checks import as_number, as_rows, as_shares
from acquisitions._conditioning import Pending, observe
from acquisitions._normal import distance, owens_t, std, tail

# Candidates, and pairs of a candidate and a reference point, handled at a time.
_CANDIDATES = 1024
_PAIRS = 2**18


class ValueOfInformation(GaussianAcquisition):
    """The fall in the probability of misclassification once the candidates are observed.

        VoI(X) = Σᵢ wᵢ·[Φ(−U(rᵢ)) − Φ(−U(rᵢ | X))] / Σᵢ wᵢ,  U = |μ − threshold| / σ

    The rᵢ are the reference points, and U(· | X) is that of the GP conditioned on all q points of
    X, with the model's observation noise. With pending points, both terms are conditioned on them
    too. The result equals that of fantasized models, but none is built.

    Maps `batch × q × d` to `batch`. The reference points are summarized once, so make a new
    acquisition when the model changes.

    Teixeira, O'Connor and Nogal (2021), "Application of value of information theory in adaptive
    metamodeling for reliability assessment", equations 11 and 12.

    Args:
        model: A fitted GP.
        X_ref: `r × d` reference points, usually a sample of the inputs.
        weights: Their r weights, in any scale. Equal by default.
        threshold: The level of the contour, in the units of the output.
        fantasy: "believer" takes each observation to equal the mean, as the paper does.
            "expected" averages over its outcomes, in closed form.
        posterior_transform: Picks or combines the outputs of a model that has several.
        X_pending: `p × d` points that are being evaluated.

    Example:
        >>> import torch
        >>> from botorch.models import SingleTaskGP
        >>> from acquisitions import ValueOfInformation
        >>> X = torch.tensor([[0.0], [0.1], [0.9], [1.0]], dtype=torch.float64)
        >>> X_ref = torch.linspace(0, 1, 200, dtype=torch.float64).view(-1, 1)
        >>> model = SingleTaskGP(X, X - 0.5)
        >>> acquisition = ValueOfInformation(model, X_ref, fantasy="expected")
        >>> candidates = torch.linspace(0, 1, 11, dtype=torch.float64).view(-1, 1, 1)
        >>> candidates[acquisition(candidates).argmax()].item()
        0.5
    """

    def __init__(
        self,
        model: Model,
        X_ref: Tensor,
        weights: Tensor | None = None,
        threshold: float = 0.0,
        fantasy: Literal["believer", "expected"] = "believer",
        *,
        posterior_transform: PosteriorTransform | None = None,
        X_pending: Tensor | None = None,
    ) -> None:
        super().__init__(model, posterior_transform, None)
        if fantasy not in _FALLS:
            raise UnsupportedError(f'fantasy is {fantasy!r}. Pass "believer" or "expected".')
        self.fantasy = fantasy
        self.threshold = as_number("threshold", threshold)
        self.X_ref = as_rows("X_ref", X_ref, self._width)
        self._width = self.X_ref.shape[-1]
        if weights is None:
            weights = self.X_ref.new_ones(len(self.X_ref))
        weights = as_shares("weights", weights, "X_ref", self.X_ref)
        self.weights = (weights / weights.sum()).to(self.X_ref)

        with torch.no_grad():
            mean, variance = self._predictor.mean_and_variance(self.X_ref)
        u = distance(mean - self.threshold, variance)
        # No point can lose more than it has. Those that together hold less than a rounding error
        # of the misclassification, often most of them, need no further thought.
        risk = (self.weights * tail(u)).reshape(-1, len(self.X_ref)).sum(0)
        matters = risk >= torch.finfo(risk.dtype).eps * risk.mean()
        self._points, self._weights = self.X_ref[matters], self.weights[matters]
        self._u = u[..., matters]
        self._inverse_std = torch.where(variance > 0, 1 / std(variance), 0)[..., matters]
        self.set_X_pending(X_pending)

    def set_X_pending(self, X_pending: Tensor | None = None) -> None:
        """Condition on `p × d` points whose values are still to come, or on none."""
        super().set_X_pending(X_pending)
        if self._pending is not None:
            with torch.no_grad():
                cross = self._predictor.covariance_between(self._points, self._pending.X)
            self._on_pending = self._pending.loadings(cross).mT

    def _evaluate(self, X: Tensor, pending: Pending | None) -> Tensor:
        blocks = X.split(max(1, _CANDIDATES // X.shape[-2]))
        return torch.cat([self._evaluate_block(block, pending) for block in blocks], dim=-1)

    def _evaluate_block(self, X: Tensor, pending: Pending | None) -> Tensor:
        predictor, fall = self._predictor, _FALLS[self.fantasy]
        batch, whitener = observe(predictor, X, pending)
        candidates = X.flatten(0, 1)

        value = X.new_zeros(())
        step = max(1, _PAIRS // len(candidates))
        for start in range(0, len(self._points), step):
            part = slice(start, start + step)
            u = self._u[..., None, part].to(X)
            inverse_std = self._inverse_std[..., None, None, part].to(X)
            cross = predictor.covariance_between(candidates, self._points[part].to(X))
            cross = cross.unflatten(-2, X.shape[:2])

            # Shares of each reference point's variance that the observations explain.
            before = torch.zeros_like(u)
            if pending is not None:
                on_pending = self._on_pending[..., None, :, part].to(X)
                cross = cross - batch.on_pending @ on_pending
                before = (on_pending * inverse_std).square().sum(-2)
            # A product with 1 × 1 matrices is several times faster elementwise.
            loadings = whitener * cross if X.shape[-2] == 1 else whitener @ cross
            after = before + (loadings * inverse_std).square().sum(-2)

            gain = (fall(u, after) - fall(u, before)).clamp_min(0)
            value = value + gain @ self._weights[part].to(X)
        return below_zero_if_repeated(value * (batch.novelty > 0).any(-1), batch.novelty)


def _believed_fall(u: Tensor, explained: Tensor) -> Tensor:
    """The fall in Φ(−u) when a share of the variance goes and the mean stays."""
    left = (1 - explained).clamp_min(torch.finfo(u.dtype).eps)
    return tail(u) - tail(u * left.rsqrt())


def _expected_fall(u: Tensor, explained: Tensor) -> Tensor:
    """The mean fall in Φ(−u) when a share of the variance moves into the mean.

    What remains is the probability that the output and its new mean, two correlated normal
    variables, lie on opposite sides of the threshold. That is 2·T(u, a), with Owen's T and
    a² = (1 − explained) / explained.
    """
    eps = torch.finfo(u.dtype).eps
    a = ((1 - explained).clamp_min(eps) / explained.clamp_min(eps**2)).sqrt()
    # For a > 1, Owen's reflection formula gives T(u, a) from T(a·u, 1/a).
    reflect = a > 1
    h = torch.where(reflect, a * u, u)
    twice_t = 2 * owens_t(h, torch.where(reflect, 1 / a, a))
    return torch.where(reflect, twice_t - tail(h) * (1 - 2 * tail(u)), tail(u) - twice_t)


_FALLS = {"believer": _believed_fall, "expected": _expected_fall}
