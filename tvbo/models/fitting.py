"""Hyperparameters by restricted maximum likelihood with a weak prior, for a whole batch at once.

X, y          `families × n × d` and `families × n`: each family has its own view of the runs
P             K⁻¹ with the constant mean projected out
information   the average-information matrix (Gilmour, Thompson and Cullis, 1995): a stand-in for
              the Hessian at the cost of a gradient, with which a warm fit takes two or three steps
"""

from typing import NamedTuple

import torch
from torch import Tensor

from tvbo.models.correlation import squared_distances
from tvbo.models.families import Families, Family
from tvbo.models.process import GaussianProcess, factorize

_MOST_RUNS = 300  # more say little more about the hyperparameters, at a cubic cost
_MISFIT = 0.05  # a mean that misses a run by this share of the output's size does not interpolate
_MOST_DAMPING = 600  # five steps in a row have then failed


class Fit(NamedTuple):
    theta: Tensor
    loss: Tensor  # the negative log posterior, as a column
    gradient: Tensor
    information: Tensor

    def log_evidence(self, families: Families) -> Tensor:
        """By Laplace's approximation, up to a constant that the families share."""
        volumes = torch.linalg.slogdet(torch.stack([families.precision, self.information]))[1]
        found = (volumes[0] - volumes[1]) / 2 - self.loss[:, 0]
        return found.nan_to_num(-1e300, -1e300, -1e300)


@torch.inference_mode()  # small fits are all overhead, and this spares some
def fit(
    X: Tensor, y: Tensor, families: Families, start: Tensor, least_gain: Tensor, most_steps: int
) -> Fit:
    """Take damped Newton steps from `start`, while they lower the loss by `least_gain`.

    The device is read once a step, to learn which of the families go on.
    """
    best = evaluate(X, y, families, families.clamp(start))
    damping, going = torch.zeros_like(best.loss), best.loss.isfinite()
    _, low, high, *_ = families.table.unbind(1)
    for _ in range(most_steps):
        theta, loss, gradient, information = best
        pinned = torch.where(gradient > 0, theta <= low, theta >= high)
        diagonal = torch.diag_embed(torch.where(pinned, 1e8, damping))
        curvature = torch.addcmul(diagonal, information, (1 + damping / 4)[..., None])
        step = torch.linalg.solve_ex(curvature, gradient).result
        going &= (step * gradient).sum(1, keepdim=True) > least_gain
        live = going.nonzero()[:, 0]
        if not len(live):
            break
        # No step changes a hyperparameter by more than a factor of e.
        moved = (theta - step / step.abs().amax(1, keepdim=True).clamp(min=1)).clamp(low, high)
        if len(live) == len(going):
            trial = evaluate(X, y, families, moved)
        else:
            few = evaluate(X[live], y[live], families[live.tolist()], moved[live])
            trial = Fit(*(a.index_copy(0, live, b) for a, b in zip(best, few, strict=True)))
        gain = loss - trial.loss
        won = gain > 0
        wins = won, won, won, won[..., None]
        best = Fit(*map(torch.where, wins, trial, best))
        damping = torch.where(won, damping / 4, 4 * damping + 2)
        going &= torch.where(won, gain >= least_gain, damping < _MOST_DAMPING)
    return best


def interpolating_length_scale(X: Tensor, y: Tensor, kernel: str, start: Tensor | None) -> Tensor:
    """The length scales of a plain kernel, from `start` or else afresh, for y of size about 1."""
    family = Families.of([Family(kernel)], X.shape[1], X.device)

    def best(*starts: Tensor) -> tuple[Tensor, bool]:
        batch, data = family[[0] * len(starts)], X.expand(len(starts), -1, -1)
        found = fit(
            data, y.expand(len(starts), -1), batch, torch.cat(starts), y.new_tensor(0.05), 40
        )
        process = GaussianProcess(data, y, batch.correlation(found.theta)[0])
        interpolates = (process.nugget * process.weights.abs().amax(2))[:, 0] < _MISFIT
        ranks = list(zip(interpolates.tolist(), found.log_evidence(batch).tolist(), strict=True))
        row = ranks.index(max(ranks))
        return found.theta[row, None].clone(), ranks[row][0]

    usual = family.mean
    theta, interpolates = best(usual, usual - 1.5) if start is None else best(start.log()[None])
    if not interpolates:
        # Sharp peaks can drive the length scales up until the nugget passes them off as noise.
        theta, _ = best(theta, usual - 3, usual - 4.5)
    return theta[0].exp()


def fitting_rows(y: Tensor) -> Tensor | slice:
    """The runs to fit on: all, or when there are very many an even spread of them."""
    if len(y) <= _MOST_RUNS:
        return slice(None)
    return torch.linspace(0, len(y) - 1, _MOST_RUNS, device=y.device).round().long()


def evaluate(X: Tensor, y: Tensor, families: Families, theta: Tensor) -> Fit:
    """The loss at theta, with the mean integrated out and the variance profiled out."""
    correlation, noise = families.correlation(theta)
    Z = correlation.scaled(X)
    K, slope = correlation.kernel.value_and_slope(squared_distances(Z, Z))
    factor = factorize(correlation.with_parts(K, X, X), noise)
    process = GaussianProcess(X, y, correlation, factor=factor)
    offset = theta - families.mean
    pull = (families.precision * offset[:, None]).sum(2)
    twice = torch.add(process.mean_precision.log(), process.variance.log(), alpha=y.shape[1] - 1)
    twice = twice + (offset * pull).sum(1, keepdim=True)
    loss = twice / 2 - factor.whitener.diagonal(0, 1, 2).log().sum(1, keepdim=True)
    gradient, information = _derivatives(process, families, noise, Z, slope)
    loss = loss.masked_fill(factor.failed[:, None] != 0, torch.inf)
    return Fit(theta, loss, gradient + pull, information + families.precision)


def _derivatives(
    process: GaussianProcess, families: Families, noise: Tensor | None, Z: Tensor, slope: Tensor
) -> tuple[Tensor, Tensor]:
    """The gradient and the average information of the negative log likelihood."""
    X, correlation, sizes = process.X, process.correlation, families.sizes
    (count, runs, dim), bmm = X.shape, torch.bmm
    alpha = process.weights.mT * process.variance.rsqrt()[..., None]
    ones = (process.white_ones * process.mean_precision.rsqrt())[:, None]
    projected = process.whitener - ones.mT * bmm(ones, process.whitener)  # P is its square
    residual = bmm(projected.mT, projected) - alpha * alpha.mT

    # For each part of theta: terms that sum to the trace of residual · dK, and dK · alpha.
    parts: dict[int, tuple[Tensor, Tensor]] = {}
    # Length scales and ridges have dK[i, j] = slope[i, j] (A[i] − A[j]) (B[i] − B[j]).
    A = B = Z
    if correlation.ridges is not None:
        axes, ridges = Z.split([dim, Z.shape[2] - dim], 2)
        units = families.table[:, 4, None, -sizes[4] :]
        A = torch.cat([axes, ridges.repeat_interleave(dim, 2)], 2)
        B = torch.cat([axes, X.repeat(1, 1, ridges.shape[2]) * -units], 2)
    weighted, AB = residual * slope, A * B
    trace = 2 * (weighted.sum(2, keepdim=True) * AB - A * bmm(weighted, B))
    by_alpha = slope * alpha.mT
    by_A = bmm(by_alpha, A)
    crossed = torch.addcmul(B * by_A, A, by_A if B is A else bmm(by_alpha, B))
    moved = torch.baddbmm(AB * by_alpha.sum(2, keepdim=True) - crossed, by_alpha, AB)
    parts[0] = trace[..., :dim], moved[..., :dim]
    if correlation.ridges is not None:
        parts[4] = trace[..., dim:], moved[..., dim:]
    if correlation.trend is not None:
        T = correlation.terms(X)
        both = torch.stack([bmm(residual, T) * T, bmm(alpha.mT, T) * T])
        parts[1] = both.view(2, count, runs, 2, dim).sum(4).unbind()  # type: ignore[assignment]
    if noise is not None:
        level = noise[..., None]
        parts[2] = level * residual.diagonal(0, 1, 2)[..., None], level * alpha
    if (harmonics := correlation.harmonics) is not None:
        A, lags = harmonics.amplitudes(X), harmonics.squared_lags(X, X)
        in_time = (lags / -2).exp()
        stretched = bmm(A, A.mT) * in_time * lags
        traces = (residual * stretched).sum(2, keepdim=True), 2 * A * bmm(residual * in_time, A)
        vectors = bmm(stretched, alpha), 2 * A * bmm(in_time, A * alpha)
        parts[3] = torch.cat(traces, 2), torch.cat(vectors, 2)

    used = [parts.get(i) or [X.new_zeros(count, runs, n)] * 2 for i, n in enumerate(sizes) if n]
    trace, V = (torch.cat(columns, 2) for columns in zip(*used, strict=True))
    white, along = bmm(projected, V), bmm(alpha.mT, V)
    information = torch.baddbmm(
        along.mT * along, white.mT, white, beta=-0.5 / max(runs - 1, 1), alpha=0.5
    )
    return trace.sum(1) / 2, information
