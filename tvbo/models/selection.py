"""The candidates for the default surrogate, fitted as one batch and ranked by their evidence.

candidate   a family, on one view of the inputs, with the output warped or not
evidence    the marginal likelihood of the runs, times the candidate's prior odds
lag         how far a candidate's log evidence is behind the best
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from tvbo.models.families import Families, Family, ridge_unit
from tvbo.models.fitting import evaluate, fit, fitting_rows
from tvbo.models.process import GaussianProcess
from tvbo.models.warping import Warp, best_warp
from tvbo.tensors import TINY, RandomStream, tensor

_WARP_ODDS = -4.0  # in logs, like all odds here. The warp is itself chosen from twenty
_HOPELESS = 7.0  # a candidate with this lag has no weight, and is refitted only now and then
# Such a candidate waits until the runs have grown by this factor; by more, with the larger lag.
_WAIT, _LONGER_WAIT, _FAR_BEHIND = 1.15, 1.25, 30.0
_RIDGE_RUNS, _RIDGE_RUNS_EACH = 15, 1.2  # and more for each input: fewer cannot tell a direction
_RESTART = 1.5  # whenever the runs have grown by this factor, fits also start afresh
_MOST_RUNS_FOR_RESTARTS = 100  # past this they are dear, and the likelihood has one clear peak
# The most steps of a cold and of a warm fit; one that needs more goes on after the next run.
# Harmonics double the hyperparameters, and get more.
_STEPS, _STEPS_OVER_TIME = (16, 5), (30, 15)
# From so many runs on, and whenever they have grown by this factor, ridges are also tried alone.
_RUNS_FOR_RIDGES_ALONE, _RIDGES_ALONE_GROWTH = 80, 1.15
# A fit ends when a step gains less log evidence: a cold one, and a warm one of the best candidate.
_COLD_GAIN, _WARM_GAIN = 0.2, 0.05


@dataclass(frozen=True)
class Candidate:
    family: Family
    view: int
    warped: bool
    odds: float
    lag: float = 0.0
    fitted_on: int = 0  # how many runs it last saw

    def is_due(self, runs: int, dim: int) -> bool:
        if self.family.ridges and runs < _RIDGE_RUNS_EACH * dim + _RIDGE_RUNS:
            return False
        wait = _LONGER_WAIT if self.lag > _FAR_BEHIND else _WAIT
        return self.lag < _HOPELESS or runs >= wait * self.fitted_on


class Selection:
    """Attributes: the `candidates` with their `families`, `theta` and `information`; those
    `ranked` by the last fit, best first; the `warp` of the best; and the `runs` that it saw."""

    def __init__(
        self, dim: int, views: int, warps: bool, time_column: int | None, device: torch.device
    ) -> None:
        self.candidates = [
            Candidate(family, view, warped, odds + _WARP_ODDS * warped)
            for warped in (False, True)[: 1 + warps]
            for family, odds in _families(dim, time_column is not None).items()
            # The dearer families are tried on the first view alone.
            for view in range(1 if odds else views)
        ]
        self.families = Families.of([c.family for c in self.candidates], dim, device, time_column)
        self.theta, self.information = self.families.mean, self.families.precision
        self.ranked, self.warp, self.runs, self._restart_at = [0], Warp(), 0, 0
        self._ridges_alone_at: float = _RUNS_FOR_RIDGES_ALONE

    def update(self, views: Tensor, y: Tensor) -> None:
        """Refit the candidates that stand a chance, on `views × n × d` inputs.

        It binds new attributes and changes none in place, so a shallow copy stays as it was.
        """
        runs, rows, unit = len(y), fitting_rows(y), float(y.abs().max().clamp(min=TINY))
        X, y, old = views[:, rows], y[rows] / unit, self.candidates
        cold_steps, warm_steps = _STEPS if self.families.time_column is None else _STEPS_OVER_TIME
        if not self.runs:  # the others start from the plainest one's fit
            plain = self.families[[0]]
            first = fit(X[:1], y[None], plain, plain.mean, y.new_tensor(_COLD_GAIN), cold_steps)
            self.theta = torch.cat([first.theta, self.theta[1:]])
        restart = self._restart_at <= runs <= _MOST_RUNS_FOR_RESTARTS
        self._restart_at = math.ceil(_RESTART * runs) if restart else self._restart_at
        due = [i for i, candidate in enumerate(old) if candidate.is_due(runs, X.shape[2])]
        warm = [i for i in due if old[i].fitted_on]
        # A ridge is easily lost, so one that is far behind may just be stuck.
        lost = [i for i in due if old[i].family.ridges and old[i].lag >= _HOPELESS]
        cold = [i for i in due if restart or i in lost or i not in warm]
        warp, jacobian = Warp(), 0.0
        if any(old[i].warped for i in due):
            warp, jacobian = best_warp(y, self.process(self.ranked[:1], X, y))

        alone = self._due_for_ridges_alone(runs)
        tried = [*warm, *cold, *alone]
        batch, chosen = self.families[tried], [old[i] for i in tried]
        # The further behind a candidate is, the less a small gain matters.
        gains = [[_WARM_GAIN + min(old[i].lag / 3, 2.0)] for i in warm]
        gains += [[_COLD_GAIN]] * (len(cold) + len(alone))
        starts = self.theta[warm], self._cold_starts(cold, X[:1], y, warp)
        found = fit(
            X[[candidate.view for candidate in chosen]],
            torch.stack([y, warp(y)])[[int(candidate.warped) for candidate in chosen]],
            batch,
            torch.cat([*starts, self._without_axes(alone)]),
            tensor(gains, y.device),
            cold_steps if cold or alone else warm_steps,
        )
        pairs = zip(found.log_evidence(batch).tolist(), chosen, strict=True)
        evidence = [value + c.odds + jacobian * c.warped for value, c in pairs]
        best = {tried[row]: row for row in sorted(range(len(tried)), key=evidence.__getitem__)}
        index, rows = (torch.tensor([*x], device=y.device) for x in (best, best.values()))
        self.theta = self.theta.index_copy(0, index, found.theta[rows])
        self.information = self.information.index_copy(0, index, found.information[rows])
        self.candidates = [
            replace(c, lag=max(evidence) - evidence[best[i]], fitted_on=runs) if i in best else c
            for i, c in enumerate(old)
        ]
        self.ranked, self.runs = sorted(due, key=lambda i: self.candidates[i].lag), runs
        self.warp = replace(warp, scale=warp.scale * unit) if old[self.ranked[0]].warped else Warp()

    def sample(self, size: int) -> tuple[list[int], Tensor]:
        """Candidates and their theta: the best fit itself, then draws from the posterior."""
        best = self.candidates[self.ranked[0]]
        rivals = [i for i in self.ranked if self.candidates[i].warped == best.warped]
        # Halving the log evidence keeps runners-up alive: none of the families is the truth.
        weights = [math.exp(-self.candidates[i].lag / 2) for i in rivals]
        ends = [sum(weights[: i + 1]) / sum(weights) for i in range(len(rivals))]
        drawn = [rivals[sum(end < (slot + 0.5) / size for end in ends)] for slot in range(1, size)]
        rows = [rivals[0], *drawn]
        # The same antithetic draws each time keep the estimates steady from run to run. They are
        # ±1, since among so few one large normal draw would widen every interval.
        normals = RandomStream(0, self.theta.device).normal(size, self.theta.shape[1], 1).sign()
        signs = tensor([[[(-1) ** slot * bool(slot)]] for slot in range(size)], normals.device)
        normals = signs * normals[[(slot + 1) // 2 for slot in range(size)]]
        root, failed = torch.linalg.cholesky_ex(self.information[rows], upper=True)
        steps = torch.linalg.solve_triangular(root, normals, upper=True)[..., 0]
        steps = steps.masked_fill(failed[:, None] != 0, 0).nan_to_num(0.0)
        return rows, self.families[rows].clamp(self.theta[rows] + steps)

    def pulled_back(self, rows: list[int], theta: Tensor, views: Tensor, y: Tensor) -> Tensor:
        """Drawn theta, each moved towards its fit until it is as likely as a typical draw.

        Many runs can leave a narrow, curved valley of likely theta, which a normal draw leaves.
        """
        used, fitted = fitting_rows(y), self.theta[rows]
        X, y = views[[self.candidates[i].view for i in rows]][:, used], self.warp(y)[used]
        y, families = (y / y.abs().max().clamp(min=TINY)).expand(len(rows), -1), self.families[rows]
        rise = evaluate(X, y, families, theta).loss - evaluate(X, y, families, fitted).loss
        typical = (theta != fitted).sum(1, keepdim=True) / 2
        shares = (typical / rise.maximum(typical)).sqrt().nan_to_num(0.0)
        return torch.lerp(fitted, theta, shares)

    def process(
        self, rows: Sequence[int], views: Tensor, y: Tensor, theta: Tensor | None = None
    ) -> GaussianProcess:
        """These candidates conditioned on the runs, by default at their fitted theta."""
        theta = self.theta[list(rows)] if theta is None else theta
        correlation, noise = self.families[rows].correlation(theta)
        X = views[[self.candidates[i].view for i in rows]]
        return GaussianProcess(X, y, correlation, noise=noise)

    def _due_for_ridges_alone(self, runs: int) -> list[int]:
        """The best candidate, now and then, if it has ridges and time is an input."""
        best = self.ranked[0]
        if self.families.time_column is None or not self.candidates[best].family.ridges:
            return []
        if runs < self._ridges_alone_at:
            return []
        self._ridges_alone_at = _RIDGES_ALONE_GROWTH * runs
        return [best]

    def _without_axes(self, rows: list[int]) -> Tensor:
        """Their theta with the axes and the trend switched off. A peak whose instant moves with
        the inputs has its best fit there, and steps from elsewhere seldom reach it."""
        starts, dim = self.theta[rows], self.families.sizes[0]
        _, low, high, *_ = self.families.table[rows].unbind(1)
        starts[:, :dim], starts[:, dim : dim + 2] = high[:, :dim] - 1, low[:, dim : dim + 2] + 1
        return starts

    def _cold_starts(self, rows: Sequence[int], X: Tensor, y: Tensor, warp: Warp) -> Tensor:
        dim, starts, ridges = X.shape[2], self.families.mean[list(rows)], {}
        for start, candidate in zip(starts, (self.candidates[i] for i in rows), strict=True):
            family, warped = candidate.family, candidate.warped
            if family.ridges or not candidate.fitted_on:
                # A model that interpolates noise has short length scales, which would hide it.
                known = slice(dim if family.noisy else 0, dim + 2)
                start[known] = self.theta[0, known]
            if family.noisy:
                start[dim + 2] = -2
            if family.ridges:
                if warped not in ridges:
                    process = self.process([0], X, warp(y) if warped else y)
                    ridges[warped] = _steepest_directions(process, family.ridges).flatten()
                # The ridges start short, and take over some of the axes' work.
                start[-family.ridges * dim :] = ridges[warped] * (0.3 / ridge_unit(dim))
                start[:dim] = start[:dim].mean() + 1
        return starts


def _families(dim: int, over_time: bool) -> dict[Family, float]:
    """Each family with its prior odds: most simulators are plain, and few are noisy."""
    families = {Family(kernel, trend=True): 0.0 for kernel in ("matern52", "gaussian", "matern32")}
    families[Family("matern52", trend=True, noisy=True)] = -2.0
    # Kinks and bends seldom follow the axes. In many dimensions the runs can fix only one ridge.
    if ridges := min(dim - 1, 3 if dim <= 30 else 1):
        families |= {Family(k, trend=True, ridges=ridges): -2.0 for k in ("matern32", "gaussian")}
    if over_time:
        families |= {Family(k, trend=True, harmonics=True): -1.0 for k in ("matern52", "gaussian")}
    return families


def _steepest_directions(process: GaussianProcess, count: int) -> Tensor:
    """The directions in which the mean changes most at the runs: its active subspace."""
    with torch.enable_grad():
        X = process.X.clone().requires_grad_()
        mean = process.weights @ process.correlation(process.X, X)
        slopes = torch.autograd.grad(mean.sum(), X)[0][0]
    slopes = slopes / slopes.norm(dim=1, keepdim=True).clamp(min=TINY)
    return torch.linalg.eigh(slopes.T @ slopes)[1][:, -count:].T
