"""Conditional Monte Carlo over time: one input is integrated out, given all the others.

lead      that input. It is the load that matters most, or without a process the main variable
side      1 or −1: whether it is high or low values of the lead that cause failure. Both may
barrier   how far the lead's score may go to one side, for one sample at one instant

Given its barriers, a sample has a chance of surviving to each instant, and not just a yes or a no.
So every sample informs every instant, however rare failure is there.
"""

import math
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
import torch
from scipy import interpolate
from torch import Tensor
from torch.special import log_ndtr

from tvbo.estimators.given import with_dependants
from tvbo.estimators.surface import Surface, fast_processes
from tvbo.problem.inputs.processes import Process, PulseProcess, RandomProcess
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.tensors import normal_cdf, tensor

_REACH, _HALVINGS = 8.0, 4  # the bisection narrows ±8 standard deviations down to one
EVALUATIONS = _HALVINGS + 1  # of the margin, for each barrier
_HIGHEST = 12.0  # a barrier this high is never reached, so higher ones need not be told apart
_RELEVANT = -3.0, 7.0  # outside these barriers, failure is as good as certain or impossible
# In standard deviations. At a barrier of five, the mean error moves a probability by 2 %.
_MEAN_ERROR, _LARGEST_ERROR = 0.004, 0.1
_KERNEL_ERROR = 0.03  # a kernel this near the Gaussian one has crossings that do not cluster


@dataclass(frozen=True)
class Lead:
    name: str
    sides: tuple[float, ...]
    process: Process | None
    continuous: bool  # whether failure between the instants counts

    def column(self, latent: LatentSpace) -> int:
        return latent.score_names.index(self.name)

    def barriers(self, surface: Surface, draw: Draw) -> Tensor:
        """`sides × samples × k`. The margin must not recover beyond them."""
        return torch.stack([self._barriers(surface, draw, side) for side in self.sides])

    def _barriers(self, surface: Surface, draw: Draw, side: float) -> Tensor:
        """By bisection, and then the secant."""
        latent, shape = surface.latent, (len(draw.u), draw.instants.shape[1])
        values = latent.values(draw, surface.design)
        summed = set(latent.processes) - set(fast_processes(latent))

        def flat(part: Tensor) -> Tensor:
            return part.expand(shape).reshape(-1, 1)

        single = Draw(
            draw.u[:, : len(latent.variables)].repeat_interleave(shape[1], 0),
            flat(draw.instants),
            {name: flat(path) for name, path in draw.paths.items()},
            {name: flat(values[name]) for name in summed},
        )
        score = single.u[:, self.column(latent)] if self.process is None else None

        def margin(z: Tensor) -> Tensor:
            if score is None:
                single.paths[self.name] = side * z[:, None]
            else:
                score.copy_(side * z)
            return surface.margin(surface.points(single))[:, 0]

        # `other` is the far end of the bracket; until the sign has changed, it is the last point.
        z = draw.u.new_zeros(len(single.u))
        g = margin(z)
        other, other_g = z, g
        for step in range(1, EVALUATIONS):
            middle = z + torch.where(g > 0, 1.0, -1.0) * (_REACH / 2**step)
            bracketed = (g > 0) != (other_g > 0)
            new = torch.where(bracketed, _secant(z, g, other, other_g), middle)
            new = new if step == _HALVINGS else middle
            new_g = margin(new)
            keep = bracketed & ((new_g > 0) == (g > 0))
            other, other_g = torch.where(keep, other, z), torch.where(keep, other_g, g)
            z, g = new, new_g
        falls = (g - other_g) * (z - other) < 0
        unknown = torch.where(other == z, z, torch.where(g > 0, _HIGHEST, -_REACH))
        found = torch.where(falls, _secant(z, g, other, other_g), unknown)
        return found.clamp(-_REACH, _HIGHEST).view(shape)

    def log_survival(self, barriers: Tensor, times: np.ndarray) -> Tensor:
        """The log of each sample's chance of standing through each instant."""
        if isinstance(self.process, RandomProcess):
            each = [_through_crossings(b, times, self.process, self.continuous) for b in barriers]
            return sum(each[1:], each[0])
        if isinstance(self.process, PulseProcess):
            return _through_pulses(barriers, self.process.periods(times, times))
        return _log_between(barriers.cummin(2).values)


def candidates(
    latent: LatentSpace, failures: Tensor, continuous: bool, excluded: Collection[str] = ()
) -> list[Lead]:
    """The input to integrate out, on one side and on both, from the scores of some failures."""
    inputs, fast = latent.inputs, fast_processes(latent)
    scores = dict(zip(latent.score_names, failures.T, strict=True))
    summed = [name for name in latent.processes if name not in fast]
    # What moves an accumulated process acts through its whole past.
    tied = with_dependants(latent, {*excluded, *(n for p in summed for n in inputs.lineage(p))})
    names = [
        name
        for name in fast or latent.variables
        if name not in {*tied, *inputs.broken} and has_known_crossings(inputs.typical[name].process)
    ]
    if not names:
        return []
    name = max(names, key=lambda name: float(scores[name].square().mean()))
    side, process = math.copysign(1, scores[name].mean()), inputs.typical[name].process
    return [Lead(name, sides, process, continuous) for sides in [(side,), (1.0, -1.0)]]


def has_known_crossings(process: Process | None) -> bool:
    """A rough or a narrow-band process crosses a level in clusters, which Rice's rate ignores."""
    if not isinstance(process, RandomProcess):
        return True
    lags = np.linspace(0, 12, 241)
    found = process.correlation(lags * process.lag_at(1 - 1 / math.e))
    near = process.correlation(np.array([0.1 / crossing_frequency(process)]))[0]
    return abs(found - np.exp(-(lags**2))).max() < _KERNEL_ERROR and abs(near - 0.995) < 3e-4


def crossing_frequency(process: RandomProcess) -> float:
    """The standard deviation of the Gaussian path's slope."""
    lag = process.lag_at(1e-3)
    return math.sqrt(-2 * math.log(process.correlation(np.array([lag]))[0])) / lag


class Barriers:
    """Barriers at all instants, by a spline through the fewest that serve some pilot samples."""

    def __init__(self, lead: Lead, surface: Surface, pilot: Tensor) -> None:
        self.lead = lead
        exact, times = lead.barriers(surface, surface.draw(pilot)), surface.latent.times
        assert times is not None
        relevant = ((exact > _RELEVANT[0]) & (exact < _RELEVANT[1])).sum().clamp(min=1)
        count = 9
        while count < len(times) / 2:
            nodes = np.linspace(0, len(times) - 1, count).round().astype(int)
            self._nodes = torch.as_tensor(nodes, device=pilot.device)
            spline = interpolate.CubicSpline(times[nodes], np.eye(count))
            self._spline: Tensor | None = tensor(spline(times).T, pilot.device)
            found = exact[..., self._nodes] @ self._spline
            errors = (found.clamp(*_RELEVANT) - exact.clamp(*_RELEVANT)).abs()
            if errors.sum() / relevant < _MEAN_ERROR and errors.max() < _LARGEST_ERROR:
                return
            count = 2 * count - 1
        self._nodes, self._spline = torch.arange(len(times), device=pilot.device), None

    @property
    def evaluations(self) -> int:
        """How often the margin is evaluated for each sample."""
        return EVALUATIONS * len(self._nodes) * len(self.lead.sides)

    def __call__(self, draw: Draw, surface: Surface) -> Tensor:
        if self._spline is None:
            return self.lead.barriers(surface, draw)
        at_nodes = draw.at(self._nodes.expand(len(draw.u), -1))
        return self.lead.barriers(surface, at_nodes) @ self._spline


def _secant(z: Tensor, g: Tensor, other: Tensor, other_g: Tensor) -> Tensor:
    return z + (other - z) * (g / (g - other_g)).nan_to_num(0.0, 0.0, 0.0)


def _log_between(barriers: Tensor) -> Tensor:
    """The log of the chance that a standard normal passes the barrier of no side."""
    if len(barriers) == 1:
        return log_ndtr(barriers[0])
    return normal_cdf(-barriers).sum(0).clamp_(max=1 - 1e-15).neg_().log1p_()


def _through_pulses(barriers: Tensor, periods: np.ndarray) -> Tensor:
    """A pulse must stay under its period's lowest barrier so far. The periods' chances multiply."""
    closes = np.diff(periods, append=np.inf) > 0
    # Lowering each period below all earlier ones restarts the running minimum there.
    drop = tensor(4 * _HIGHEST * (np.cumsum(closes) - closes), barriers.device)
    current = _log_between((barriers - drop).cummin(2).values + drop)
    closed = current * tensor(closes, barriers.device)
    return current + torch.nn.functional.pad(closed[:, :-1].cumsum(1), (1, 0))


def _through_crossings(
    barriers: Tensor, times: np.ndarray, process: RandomProcess, continuous: bool
) -> Tensor:
    """Each step is survived unless it holds an up-crossing, given only that its start is safe.

    Rice's formula gives the crossings in continuous time. Between given instants they are a
    bivariate normal probability, in Plackett's form: an integral over the angle arccos ρ.
    """
    before, after, device = barriers[:, :-1], barriers[:, 1:], barriers.device
    below = log_ndtr(barriers)
    if continuous:
        turn = tensor(crossing_frequency(process) * np.diff(times), device)
        middle, slope = (before + after) / 2, (after - before).abs() / turn
        speed = (-slope.square() / 2).exp() - math.sqrt(2 * math.pi) * slope * normal_cdf(-slope)
        density = (-(middle.square() + below[:, :-1] + below[:, 1:]) / 2).exp()
        staying = -(density * speed.clamp(min=0) * (turn / (2 * math.pi)))
    else:
        angle = np.arccos(process.correlation(np.diff(times)).clip(-1, 1 - 1e-15))
        gap, product = (before - after).square(), before * after
        lowest, crossing = torch.minimum(below[:, :-1], below[:, 1:]), torch.zeros_like(gap)
        for node, weight in zip(*np.polynomial.legendre.leggauss(4), strict=True):
            theta = tensor(angle * (node + 1) / 2, device)
            exponent = torch.addcmul(lowest, gap, 0.5 / theta.sin().square())
            exponent.addcmul_(product, 1 / (1 + theta.cos()))
            crossing.addcmul_(exponent.neg_().exp_(), tensor(angle * weight / (4 * np.pi), device))
        staying = crossing.clamp_(max=1 - 1e-9).neg_().log1p_()
    # A falling barrier also sweeps over paths that would have stayed where they are.
    steps = staying + below.diff(dim=1).clamp(max=0)
    return torch.cat([below[:, :1], steps], 1).cumsum(1)
