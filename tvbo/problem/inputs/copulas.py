"""Dependence by a copula of pyvinecopulib. It is called by its methods, and never imported."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

_EDGE = 1e-10  # pyvinecopulib holds probabilities this far from 0 and 1


class Copula:
    """Turns independent scores of the inputs `names` into dependent ones."""

    def __init__(self, names: Sequence[str], model: Any) -> None:
        self.names, self._model = list(names), model
        what = f"The copula of {', '.join(map(repr, names))}"
        is_copula = hasattr(model, "inverse_rosenblatt") or hasattr(model, "hinv1")
        if isinstance(model, type) or not is_copula:
            raise TypeError(
                f"{what} must be a Bicop or a Vinecop of pyvinecopulib, not {model!r:.80}. "
                'Install that with pip install "tvbo[copulas]".'
            )
        if (dim := getattr(model, "dim", 2)) != len(names):
            raise ValueError(f"{what} has {dim} dimensions, but joins {len(names)} inputs.")
        if "d" in getattr(model, "var_types", ()):
            raise ValueError(
                f"{what} has discrete var_types. Set them all to 'c': an input's own distribution "
                "makes it discrete."
            )

    def __call__(self, scores: Sequence[Tensor]) -> Sequence[Tensor]:
        stacked = torch.stack(torch.broadcast_tensors(*scores), -1)
        dependent = self.dependent(stacked.flatten(end_dim=-2).detach().cpu().numpy())
        return torch.from_numpy(dependent).to(stacked).view(stacked.shape).unbind(-1)

    def dependent(self, scores: np.ndarray) -> np.ndarray:
        """The inverse of Rosenblatt's transform, on `samples × inputs`."""
        u = special.ndtr(scores).clip(_EDGE, 1 - _EDGE)
        if hasattr(self._model, "inverse_rosenblatt"):
            u = self._model.inverse_rosenblatt(u)
        else:
            u[:, 1] = self._model.hinv1(u)
        return np.ascontiguousarray(special.ndtri(u.clip(_EDGE, 1 - _EDGE)))
