"""The constraints of a spectral problem, as an integrand over samples × states."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from tvbo.estimators import laws
from tvbo.estimators.integrand import Event, Integrand, Outcome
from tvbo.problem import checks
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.constraints import Extreme, Integral
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.problem.spectral import SpectralProblem
from tvbo.tensors import rows_per_block, tensor

Outputs = Callable[[Tensor], dict[str, Tensor]]  # points → each output, `samples × states`


class Expectation(Integrand):
    def __init__(
        self,
        latent: LatentSpace,
        space: ArgumentSpace,
        design: Design,
        events: Sequence[Event],
        problem: SpectralProblem,
        outputs: Outputs,
    ) -> None:
        super().__init__(latent, space, design, events)
        self.problem, self.outputs = problem, outputs
        self.durations = tensor(problem.durations, latent.device)

    def __call__(self, draw: Draw) -> Outcome:
        rows = rows_per_block(self.latent.instants, self.latent.device, 2**15)
        parts = []
        for start in range(0, len(draw.u), rows):
            part = draw[start : start + rows]
            values = self.latent.values(part, self.design) | self.outputs(self.points(part))
            log_p = [self.log_p(name, values, self.design, self.durations) for name in self.events]
            parts.append(torch.stack(log_p, 1))
        joined = torch.cat(parts)
        return Outcome(joined, torch.zeros_like(joined, dtype=torch.long), draw)

    def log_p(
        self,
        name: Event,
        values: dict[str, Tensor],
        design: Design,
        durations: Tensor,
        blur: float = 0.0,
    ) -> Tensor:
        """One constraint's log probability per sample, from the inputs and outputs by name."""
        assert name is not None
        constraint = self.problem.constraints[name]
        limit = self.problem.limit_at(name, design, self.latent.device)
        if isinstance(constraint, Extreme):
            return laws.extreme(constraint, values, limit, durations).clamp(min=-1e100)
        total, *variance = (rate @ durations for rate in rates(name, constraint, values))
        scatter = variance[0].clamp(min=1e-300).sqrt() if variance else None
        return laws.integral(total, scatter, limit, blur).clamp(min=-1e100)


def rates(name: str, constraint: Integral, values: Mapping[str, Tensor]) -> list[Tensor]:
    """The constraint's rate, and its variance rate if it has one, in the shape of the values."""
    shape = np.broadcast_shapes(*{value.shape for value in values.values()})
    like, results = next(iter(values.values())), []
    for function in constraint.functions:
        rate = checks.ByName(function, values, f"A rate of {name!r}")(values)
        rate = torch.as_tensor(rate, dtype=like.dtype, device=like.device).expand(shape)
        if rate.isnan().any():
            raise ValueError(f"A rate of {name!r} gave NaN. It must be defined for all its inputs.")
        results.append(rate)
    return results
