"""An event's probability over the life at one design, as an emulator has it."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from tvbo.estimators.design_point_sampler import DesignPointSampler
from tvbo.estimators.integrand import Event
from tvbo.estimators.integration import Z95
from tvbo.learning.emulated.emulators import Emulator
from tvbo.learning.emulated.lives import Lives
from tvbo.learning.estimate import FLOOR
from tvbo.learning.life import LifeCurve
from tvbo.learning.task import Task
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import TINY

# Work goes by the instants of all samples together. A sample costs a few more by itself.
_POPULATION, _LEAST_SAMPLES, _MOST_SAMPLES = 400_000, 1024, 4096
_MOST_WORK, _WORK_OF_WEIGHTS = 5e7, 60  # of the precise integral: about half a minute
_DRAWS, _WORK_PER_DRAW, _WORK_OF_TERMS = 256, 20_000, 10  # of the scatter's model
_STAGES = 8  # instants at which the surrogate's error is found
_ROUGH = 0.25  # a population with a wider sampling error misleads even the choice of runs


def emulator_tolerance(task: Task) -> float:
    """All that sampling leaves of the tolerance. There is no grid to keep a part for."""
    return (task.tolerance**2 - _sampling_tolerance(task) ** 2) ** 0.5


def _sampling_tolerance(task: Task) -> float:
    """Scattered runs are many, so samples take half their usual part, unless they are paths."""
    return task.sampling_tolerance / (1 if task.latent.processes else 2)


@dataclass(frozen=True)
class _Sums:
    """Of the samples' weighted chances of having failed, by instant."""

    count: int
    totals: Tensor
    squares: Tensor
    step_squares: Tensor

    def __add__(self, other: "_Sums") -> "_Sums":
        pairs = zip(vars(self).values(), vars(other).values(), strict=True)
        return _Sums(*(first + second for first, second in pairs))

    @property
    def widths(self) -> Tensor:
        """The relative 95 % half-width of each total."""
        variances = self.squares / self.totals.square().clamp(min=TINY) - 1 / self.count
        return Z95 * variances.clamp(min=0).sqrt()


class EmulatedEstimate:
    """All probabilities are given the task's evidence.

    Attributes:
        samples: Latent vectors around the failures, with their `weights`.
    """

    def __init__(
        self,
        emulator: Emulator,
        design: Design,
        event: Event,
        earlier: "EmulatedEstimate | None" = None,
    ) -> None:
        self.emulator, self.design, self.event, self.task = emulator, design, event, emulator.task
        latent, stream = self.task.latent, self.task.stream
        self.lives = lives = Lives(self.task, design)
        self.sampler: DesignPointSampler = DesignPointSampler(
            latent,
            lambda v, z: emulator.margins(lives.points(v), event, z),
            stream,
            lives.first,
            earlier.sampler if earlier else None,
        )
        self._every = torch.arange(latent.instants, device=latent.device)
        self._count = min(max(_POPULATION // latent.instants, _LEAST_SAMPLES), _MOST_SAMPLES)
        self.samples, self.weights = self._population()
        self._sums, self._is_improved = self._summed(self.samples, self.weights), False
        if self.sampling_width > _ROUGH:
            self._improve_sampler()

    @property
    def pf(self) -> float:
        """The median over the draws of the scatter's model."""
        return min(float(self._sums.totals[-1]) * self._scale, 1.0)

    @property
    def interval(self) -> tuple[float, float]:
        """From the emulator's error alone."""
        lower, median, upper = self._quantiles[:, -1].tolist()
        lower, upper = self.pf * lower / median, self.pf * upper / median
        return lower, min(max(upper, FLOOR), 1.0)

    @property
    def width(self) -> float:
        lower, upper = self.interval
        return 0.0 if upper <= FLOOR else (upper - lower) / 2 / max(self.pf, FLOOR)

    @property
    def sampling_width(self) -> float:
        return float(self._sums.widths[-1])

    @cached_property
    def survival(self) -> float:
        """The chance of the survival that is given."""
        if not (first := self.lives.first):
            return 1.0
        chances = self._chances(self.samples, self._every[first - 1 : first], self.emulator)[:, 0]
        failed, standing = (float((self.weights * p).mean()) for p in (chances, 1 - chances))
        return max(1 - failed if failed < 0.5 else standing, TINY)

    def refine(self) -> None:
        """Sample until the sampling error is within the task's tolerance, or too dear."""
        task, precision = self.task, _sampling_tolerance(self.task)
        most = task.sampling_effort * _MOST_WORK / (task.latent.instants + _WORK_OF_WEIGHTS)
        if self.sampling_width > 3 * precision:
            self._improve_sampler()
        while self.sampling_width > precision and self._sums.count < most and self.pf > FLOOR / 100:
            self._sums += self._summed(*self._population())

    def curve(self, with_jackknife: bool = True) -> LifeCurve:
        sums, times, (lower, _, upper) = self._sums, self.task.latent.times, self._quantiles
        widths = (upper / lower).log() / 2
        widths = widths.hypot(self._jackknife()) if with_jackknife else widths
        shares = sums.totals / sums.totals[-1].clamp(min=TINY)
        return LifeCurve(
            times=np.zeros(1) if times is None else times,
            steps=self._scale * np.diff(sums.totals.tolist(), prepend=0),
            sampling=sums.widths.cpu().numpy(),
            share_sampling=(sums.widths * (1 - shares).clamp(min=0).sqrt()).cpu().numpy(),
            surrogate=np.interp(self._every.tolist(), self._stages.tolist(), widths.tolist()),
            step_errors=self._scale * Z95 * sums.step_squares.sqrt().cpu().numpy(),
            survival=self.survival,
            exact_in_time=True,
        )

    def mode_shares(self) -> dict[str, float]:
        """The failures, split among the modes by their own chances."""
        modes, last = self.emulator.system.modes, self._every[-1:]
        masses = self.weights * self._after_survival(self.samples, last)[:, 0] + TINY
        points = self.lives.points(self.samples[self.task.stream.resample(masses, 256)])
        chances = torch.cat([self.emulator.chances(points, mode, last) for mode in modes], 1) + TINY
        return dict(zip(modes, (chances / chances.sum(1, True)).mean(0).tolist(), strict=True))

    def _improve_sampler(self) -> None:
        if self.task.latent.processes and not self._is_improved:
            self.sampler.condition_on_variables()
            v, weights = self._population()
            self.sampler.learn(v, weights * self._after_survival(v, self._every[-1:])[:, 0] + TINY)
            self.samples, self.weights = self._population()
            self._sums, self._is_improved = self._summed(self.samples, self.weights), True

    def _population(self) -> tuple[Tensor, Tensor]:
        v, weights = self.sampler.sample(self._count)
        return v, weights * self.lives.weights(v)

    def _chances(
        self, v: Tensor, instants: Tensor, emulator: Emulator, draws: Tensor | None = None
    ) -> Tensor:
        blocks = self.lives.blocks(v)
        return torch.cat([emulator.chances(b, self.event, instants, draws) for b in blocks], -2)

    def _after_survival(
        self,
        v: Tensor,
        instants: Tensor,
        emulator: Emulator | None = None,
        draws: Tensor | None = None,
    ) -> Tensor:
        """The chances of first failing after the survival that is given, and by some instants."""
        emulator, last = emulator or self.emulator, self.lives.first - 1
        if last < 0:
            return self._chances(v, instants, emulator, draws)
        instants = torch.cat([self._every[last : last + 1], instants.clamp(min=last)])
        chances = self._chances(v, instants, emulator, draws)
        return chances[..., 1:] - chances[..., :1]

    def _summed(self, v: Tensor, weights: Tensor) -> _Sums:
        values = weights[:, None] * self._after_survival(v, self._every)
        steps = values.diff(prepend=values[:, :1] * 0)
        return _Sums(len(v), values.sum(0), values.square().sum(0), steps.square().sum(0))

    @cached_property
    def _stages(self) -> Tensor:
        stages = np.linspace(self.lives.first, len(self._every) - 1, _STAGES).round()
        return self._every[np.unique(stages).astype(int).tolist()]

    @property
    def _scale(self) -> float:
        """From a sum of chances to a probability."""
        return float(self._quantiles[1, -1]) / self._sums.count / self.survival

    @cached_property
    def _quantiles(self) -> Tensor:
        """By stage, the ends and the middle of the 95 % interval, over the best fit's value."""
        draws = self.emulator.scatter(self.event).draws(_DRAWS, self.task.stream)
        work = len(self._stages if self.task.problem.history else self._every) + _WORK_OF_TERMS
        rows = slice(max(_WORK_PER_DRAW // work, 64))
        v, weights = self.samples[rows], self.weights[rows]
        best = (weights @ self._after_survival(v, self._stages)).clamp(min=TINY)
        each = weights @ self._after_survival(v, self._stages, draws=draws)
        quantiles = each.quantile(each.new_tensor([0.025, 0.5, 0.975]), dim=0)
        return (quantiles.clamp(min=TINY) / best).clamp(FLOOR, 1 / FLOOR)

    def _jackknife(self) -> Tensor:
        """By stage, the 95 % error in the logarithm of its share of the whole life's probability.
        The scatter's model corrects only the whole."""
        if not (variants := self.emulator.variants()):
            return self.weights.new_zeros(len(self._stages))
        curves = [self._after_survival(self.samples, self._stages, each) for each in variants]
        logs = (self.weights @ torch.stack(curves)).clamp(min=FLOOR).log()
        return Z95 * ((logs - logs[:, -1:]).var(0, correction=0) * (len(variants) - 1)).sqrt()
