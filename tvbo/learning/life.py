"""The curve over the life as the surrogate has it, with the surrogate's error in each stage."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from tvbo.estimators.barriers import Lead, candidates
from tvbo.estimators.block_extremes import BlockExtremes, with_process
from tvbo.estimators.curve import Curve, CurveSampler
from tvbo.estimators.curve_density import STAGES
from tvbo.estimators.given import Conditioning
from tvbo.estimators.integrand import Population
from tvbo.estimators.integration import Z95
from tvbo.estimators.mixture import clusters
from tvbo.estimators.surface import Surface
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.estimators.uncertainty import SmoothUncertainty
from tvbo.learning.surrogates import Fitted
from tvbo.learning.task import Task
from tvbo.problem.evidence import Measured
from tvbo.problem.inputs.joint import Design
from tvbo.problem.inputs.processes import PulseProcess, RandomProcess
from tvbo.problem.latent import LatentSpace
from tvbo.results.result import Result
from tvbo.tensors import TINY, normal_cdf

RESOLVED = 1e-8  # the curve is right in relative terms down to this, or to a thousandth of its end
_STAGE_TOLERANCE = 2.0  # a stage's sampling error may be so many tolerances
_EVALUATIONS = 1.5e6  # of the surrogate for a curve at the usual tolerance: under a second
_EFFORT_IF_GIVEN = 30  # times as many, since the answer itself then comes from the curve
_SLOWER = 5  # about how much slower a user's own model predicts
_MOST_MISPLACED = 0.03  # of the failures: with more on the wrong side of a barrier, it is no use
_MOST_MISMATCH = 0.15  # between the curve's end and the whole life's own estimate
_CROSSING_ERROR = 0.04  # allows for the slight dependence between a smooth load's up-crossings
_STEPS, _MOST_OWN_STEPS = 480, 1000  # a longer grid follows the load, and the barriers need less
_FLAT = 1e-6  # a slope, in typical margins for each standard deviation
_REFERENCES = 24  # of each stage
_FAILURES = 128  # of the whole life, which show the lead and where the curve's sampler starts
_BARRIER_SAMPLES = 1024  # enough to tell a few per cent of misplaced failures


@dataclass(frozen=True)
class LifeCurve:
    """The errors are 95 % half-widths, by instant."""

    times: np.ndarray
    steps: np.ndarray  # the probability of failing first at each instant
    sampling: np.ndarray  # of the running sum, relative to it
    share_sampling: np.ndarray  # of the running sum as a share of its end, relative to that
    surrogate: np.ndarray  # of each step, relative to it
    step_errors: np.ndarray  # the steps' own sampling errors
    survival: float  # the chance of the survival that is given
    exact_in_time: bool  # whether failures between the instants are counted

    @classmethod
    def empty(cls, times: np.ndarray) -> "LifeCurve":
        zeros = np.zeros(len(times))
        return cls(times, zeros, zeros, zeros, zeros, zeros, 1.0, False)


class Life:
    """Starts from the failures of the whole life: column `event` of a `population`."""

    def __init__(
        self, fitted: Fitted, limit_state: SurrogateMargins, population: Population, event: int
    ) -> None:
        self._fitted, self._task, self._state = fitted, fitted.task, limit_state
        task, whole = self._task, limit_state.predictive
        self._surface = Surface(whole.latent, task.space, whole.design, fitted.margin)
        masses = population.log_masses[:, event]
        self._floor = min(RESOLVED, float(masses.logsumexp(0).exp()) / 1e3)
        failures = population.scores[task.stream.resample(masses.softmax(0), _FAILURES), event]
        self._starts = clusters(failures, len(whole.latent.variables), 64, 4, True, task.stream)[0]
        latent = whole.latent.whole if isinstance(whole.latent, BlockExtremes) else whole.latent
        leads = candidates(latent, failures, task.is_continuous, self._measured(latent))
        fitting = (lead for lead in leads if self._has_barriers(lead, population, event))
        self._sampler = self._adapted(next(fitting, None))

    def uncertainty(self, fitted: Fitted) -> SmoothUncertainty | None:
        """The error of this surrogate, or of a later one, with each stage as an event.

        To first order, an error in the margin moves β by itself over the margin's slope.
        """
        if (failures := self._sampler.failures) is None:
            return None
        stride = failures.instants.shape[1] // _REFERENCES
        instants = failures.instants[:, ::stride].flatten()
        surface = replace(self._sampler.surface, margin=fitted.margin)
        scores, gradients = surface.projected(failures.scores[:, ::stride].flatten(0, 1), instants)
        points, slopes = surface.points_at(scores, instants), gradients.norm(dim=1).clamp(min=TINY)
        predictors = list(fitted.predictors.values())
        means, stds = torch.stack([torch.stack(p.predict(points)) for p in predictors], 2)
        margins = means / fitted.units
        mode = (margins - fitted.system.margin(margins)[:, None]).abs().argmin(1)
        std = stds.gather(1, mode[:, None])[:, 0]
        beta = (-(scores * gradients).sum(1) / slopes).clamp(0, 8)
        log_slope = (-beta.square() / 2).exp() / normal_cdf(-beta) / (2 * torch.pi) ** 0.5
        shifts = (std / fitted.units[mode] / slopes).clamp(max=1)
        # Discrete inputs give no slope. There, only a margin whose sign is in doubt counts.
        in_doubt = 2 * normal_cdf(-means.gather(1, mode[:, None])[:, 0].abs() / std)
        effect = log_slope * torch.where(slopes > _FLAT, shifts, in_doubt) / _REFERENCES
        stage = torch.arange(STAGES, device=points.device).repeat_interleave(_REFERENCES)
        pf = self._sampler.rough.cumsum(0)[failures.ends].clamp(1e-15, 0.1)
        return SmoothUncertainty(predictors, pf, points, mode, stage, effect, std)

    def widths(self, uncertainty: SmoothUncertainty) -> Tensor:
        """The relative half-width that the surrogate's error gives each stage."""
        lower, upper = uncertainty.interval(self._task.stream)
        return (upper / lower.clamp(min=TINY)).log() / 2

    @property
    def shares(self) -> Tensor:
        """About how much each stage adds to the curve."""
        assert self._sampler.failures is not None
        totals = self._sampler.rough.cumsum(0)
        return (totals[self._sampler.failures.ends] / totals[-1]).diff(
            prepend=totals[:1] * 0
        ) + 0.02

    def overall(self, widths: Tensor) -> float:
        """The same for the curve's end, if the stages' errors all add up."""
        steps = self._sampler.rough.cpu().numpy()
        return float(self._by_instant(widths) @ steps / (steps.sum() + TINY))

    def curve(self, pf: float | None = None) -> LifeCurve:
        """The precise curve. If it strays from the whole life's `pf`, no lead is relied on."""
        found = self._integrated()
        end, error = float(found.steps.sum()), Z95 * float(found.errors[-1])
        strays = pf is not None and abs(end - pf) > error + _MOST_MISMATCH * pf
        if strays and self._sampler.lead is not None:
            self._sampler = self._adapted(None)
            found = self._integrated()
        lead, times = self._sampler.lead, self._sampler.surface.latent.times
        assert times is not None
        steps = found.steps.cpu().numpy()
        step_errors, errors, of_shares = (
            Z95 * x.cpu().numpy() for x in (found.step_errors, found.errors, found.share_errors)
        )
        uncertainty = self.uncertainty(self._fitted)
        surrogate = steps * 0 if uncertainty is None else self._by_instant(self.widths(uncertainty))
        crosses = lead is not None and isinstance(lead.process, RandomProcess)
        # Where failure is rare given the other inputs, crossings hardly ever come twice.
        model = _CROSSING_ERROR * crosses * (0.5 if self._task.given else 1)
        sampling = np.hypot(errors / (steps.cumsum() + TINY), model)
        shares = steps.cumsum() / (steps.sum() + TINY)
        of_shares = np.hypot(of_shares, model * np.sqrt(1 - shares.clip(max=1) ** 2))
        return LifeCurve(
            times, steps, sampling, of_shares, surrogate, step_errors, found.survival, crosses
        )

    def response(self) -> Callable[[Design], Result]:
        """The rough curve at nearby designs, without a band. It is smooth in the design."""
        steps_at, task = self._sampler.response(), self._task
        times = None if task.latent.times is None else self._sampler.surface.latent.times

        def curve(design: Design) -> Result:
            totals = steps_at(design).cumsum(0).clamp(max=1).cpu().numpy()
            return Result(
                pf=float(totals[-1]),
                interval=(0.0, 1.0),
                times=times,
                pf_curve=None if times is None else totals,
                continuous_time=task.is_continuous,
            )

        return curve

    def _integrated(self) -> Curve:
        task = self._task
        effort = min(25, (0.05 / task.tolerance) ** 2) * (_EFFORT_IF_GIVEN if task.given else 1)
        effort /= 1 if task.surrogate is None or task.given else _SLOWER
        stage = _STAGE_TOLERANCE * task.tolerance
        end = task.tolerance / 2 if task.given else stage
        return self._sampler.integrate(stage, end, effort * _EVALUATIONS)

    def _by_instant(self, widths: Tensor) -> np.ndarray:
        assert self._sampler.failures is not None
        middles = self._sampler.failures.instants.median(1).values.cpu().numpy()
        return np.interp(np.arange(len(self._sampler.rough)), middles, widths.cpu().numpy())

    def _measured(self, latent: LatentSpace) -> set[str]:
        """The inputs that are measured, which cannot be integrated out."""
        task, facts = self._task, [f for f in self._task.given if isinstance(f, Measured)]
        columns = latent.inputs.columns(name for f in facts for name in f.names(task.problem))
        return {name for column in columns for name in latent.inputs.lineage(column)}

    def _has_barriers(self, lead: Lead, population: Population, event: int) -> bool:
        """Whether the samples fail just where the lead is beyond its barrier."""
        rows, surface = slice(_BARRIER_SAMPLES), self._surface
        draw, weakest = population.draw[rows], population.instants[rows, event, None]
        draw = draw.at((draw.instants == weakest).int().argmax(1, keepdim=True))
        score = draw.paths[lead.name] if lead.process else draw.u[:, [lead.column(surface.latent)]]
        failed = surface.margin(surface.points(draw)) <= 0
        signed = score.new_tensor(lead.sides)[:, None, None] * score
        misplaced = failed != (signed >= lead.barriers(surface, draw)).any(0)
        weights = population.log_weights[rows].exp()
        return bool(weights @ misplaced.double() <= _MOST_MISPLACED * (weights @ failed.double()))

    def _adapted(self, lead: Lead | None) -> CurveSampler:
        task, latent = self._task, _latent_for(self._task, self._surface.latent, lead)
        surface, given = replace(self._surface, latent=latent), None
        if task.given:
            given = Conditioning(task.given, task.problem, latent, surface.design)
            surface = replace(surface, narrowing=given.narrowing)
        rough = None if given else self._rough_margin
        return CurveSampler(surface, lead, self._starts, self._floor, task.stream, given, rough)

    def _rough_margin(self, points: Tensor) -> Tensor:
        system = self._fitted.system
        return system.margin(self._state.rough_index(points, range(len(system.modes))))


def _latent_for(task: Task, latent: LatentSpace, lead: Lead | None) -> LatentSpace:
    """The latent space of the curve. It has no path for a smooth lead, and in continuous time its
    grid holds the ends of all pulses, and the times of what is given."""
    if latent.times is None:
        return LatentSpace(latent.inputs, {}, np.zeros(1), latent.device)
    inputs, times, span = latent.inputs, latent.times, np.ptp(latent.times)
    paths = {n for n in latent.processes if isinstance(inputs.typical[n].process, RandomProcess)}
    if isinstance(latent, BlockExtremes) and (lead is None or lead.name != latent.load):
        return latent
    if lead is not None and isinstance(lead.process, RandomProcess):
        constant = replace(lead.process, correlation_length=1e6 * (span or 1), kernel=None)
        inputs, paths = with_process(inputs, lead.name, constant), paths - {lead.name}
        too_long = len(times) > _MOST_OWN_STEPS or isinstance(latent, BlockExtremes)
        if task.is_continuous and too_long and not paths:
            times = np.linspace(times[0], times[-1], _STEPS + 1)
    if task.is_continuous and (not paths or len(times) <= _MOST_OWN_STEPS):
        pulses = [p.process for p in inputs.typical.values() if isinstance(p.process, PulseProcess)]
        marks = [np.arange(times[0], times[-1], pulse.period) for pulse in pulses]
        marks += [[fact.t if isinstance(fact, Measured) else fact.until] for fact in task.given]  # type: ignore[misc]
        times = np.sort([*times, *(t for mark in marks for t in mark if t is not None)])
        times = times[np.diff(times, prepend=-np.inf) > 1e-9 * span]
    if inputs is latent.inputs and len(times) == latent.instants:
        return latent
    return LatentSpace(inputs, {"t": times}, times, latent.device)
