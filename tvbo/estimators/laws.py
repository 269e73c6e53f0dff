"""The chance that a constraint of a spectral problem fails, given the simulator's outputs.

Outputs are `samples × states`; `durations` is the time spent in each state. Each function returns
a log probability per sample, with the constraint's random limit integrated out.
"""

import math

import torch
from torch import Tensor

from tvbo.estimators.integrand import sharp
from tvbo.problem.constraints import Extreme
from tvbo.problem.marginals import Marginal, is_constant
from tvbo.tensors import TINY

_NODES, _REACH = 32, 8.0  # a node every half standard deviation, out to a probability of 1e-15


def log_crossings(
    constraint: Extreme, m0: Tensor, m2: Tensor, clearance: Tensor, durations: Tensor
) -> Tensor:
    """The log of a state's expected count of exceedances: M_E of Cousin et al. (2022).

    `clearance` is the limit minus the mean.
    """
    log_cycles = (durations / (2 * math.pi)).log() + (m2.log() - m0.log()) / 2
    level = (clearance if constraint.side == "max" else -clearance) / m0.sqrt()
    # A state too short to cross the limit still fails if it starts beyond it. The count that
    # stands for this bounds that chance from below, so it acts only where Rice's is too low.
    log_beyond = (level.clamp(max=0).square() / 2 + TINY).log()
    rice = torch.maximum(log_cycles, log_beyond) - level.clamp(min=0).square() / 2
    if constraint.law == "rice":
        return rice
    # Gumbel's law needs many cycles, and has no meaning below one: there it fades into Rice's.
    typical = (2 * log_cycles.clamp(min=1e-12)).sqrt()
    return torch.lerp(rice, typical * (typical - level), (log_cycles / 2).clamp(0, 1))


def log_any(log_count: Tensor) -> Tensor:
    """The log of 1 − exp(−count), without cancellation."""
    exact = (-(-log_count.clamp(-30, 5).exp()).expm1()).log()
    return torch.where(log_count < -30, log_count, exact)


def extreme(
    constraint: Extreme, outputs: dict[str, Tensor], limit: Marginal, durations: Tensor
) -> Tensor:
    """For a response that must stay within the limit in every state."""
    m0, m2 = outputs[constraint.m0][..., None], outputs[constraint.m2][..., None]
    scores, log_weights = _quadrature(m0, 1 if is_constant(limit) else _NODES)
    clearance = limit.from_normal(scores)[:, None]
    if constraint.mean is not None:
        clearance = clearance - outputs[constraint.mean][..., None]
    log_count = log_crossings(constraint, m0, m2, clearance, durations[:, None]).logsumexp(1)
    return (log_any(log_count) + log_weights).logsumexp(1)


def integral(total: Tensor, scatter: Tensor | None, limit: Marginal, blur: float) -> Tensor:
    """For an integral with this mean and standard deviation.

    If neither it nor the limit is random the result is a step, which `blur` > 0 smooths over
    that share of the samples' typical distance from the limit.
    """
    log_ndtr = torch.special.log_ndtr
    if is_constant(limit):
        margin = limit.from_normal(torch.zeros_like(total)) - total
        typical = margin.detach().abs().median().clamp(min=TINY)
        if scatter is not None:
            return log_ndtr(-margin / scatter.clamp(min=max(blur, 1e-9) * typical))
        return log_ndtr(-margin / (blur * typical) if blur else -sharp(margin / typical))
    if scatter is None:
        return log_ndtr(limit.to_normal(total))
    scores, log_weights = _quadrature(total, _NODES)
    total, scatter = total[:, None], scatter[:, None].clamp(min=TINY)
    # Integrate over the narrower of the two, so that the wider one keeps the integrand smooth.
    limit_width = limit.from_normal(total.new_tensor([-0.5, 0.5])).diff()
    over_scatter = limit.to_normal(total + scatter * scores)
    over_limit = (total - limit.from_normal(scores)) / torch.maximum(scatter, limit_width)
    index = torch.where(scatter < limit_width, over_scatter, over_limit)
    return (log_ndtr(index) + log_weights).logsumexp(1)


def _quadrature(like: Tensor, nodes: int) -> tuple[Tensor, Tensor]:
    """Trapezoid nodes for a standard normal, shifted by sample so that their errors cancel."""
    if nodes == 1:
        return like.new_zeros(1, 1), like.new_zeros(1, 1)
    rows, columns = (
        torch.arange(n, dtype=like.dtype, device=like.device) for n in (len(like), nodes)
    )
    golden = (math.sqrt(5) - 1) / 2
    scores = ((rows[:, None] * golden).frac() + columns) * (2 * _REACH / nodes) - _REACH
    return scores, (-scores.square() / 2).log_softmax(1)
