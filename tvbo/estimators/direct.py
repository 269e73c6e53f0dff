"""The estimators on a cheap model itself."""

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from tvbo.estimators.expectation import Expectation
from tvbo.estimators.integrand import Integrand, Population
from tvbo.estimators.integration import Z95, integrate
from tvbo.estimators.limit_state import LimitState
from tvbo.estimators.passage import Passage, grid_error
from tvbo.estimators.sampler import NEGLIGIBLE, Sampler
from tvbo.estimators.true_model import true_limit_state, true_outputs
from tvbo.problem import Problem, SpectralProblem, checks
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import LatentSpace
from tvbo.tensors import RandomStream, choose_device

Device = str | torch.device | None

_PLAIN_TOLERANCE = 0.02  # `monte_carlo` takes none, but the grid of continuous time needs one
_FOLLOWED_PATHS = 1000  # of each batch's failures, for the instant at which they first fail
_POPULATION, _POPULATION_OF_PATHS = 8000, 2000  # for adapting; a path costs a run at each instant


@dataclass(frozen=True)
class Probability:
    """A Monte Carlo estimate.

    Attributes:
        pf: The failure probability.
        std_error: Its standard error.
        interval: Its 95 % interval, for the sampling error alone.
        samples: How many samples it rests on, not counting those spent on adapting.
        times: The instants, from `first_passage`.
        pf_curve: The probability of having failed by each of them.
    """

    pf: float
    std_error: float
    interval: tuple[float, float]
    samples: int
    times: np.ndarray | None = field(default=None, repr=False)
    pf_curve: np.ndarray | None = field(default=None, repr=False)


def monte_carlo(
    problem: Problem,
    *,
    at: Design | None = None,
    mode: str | None = None,
    samples: int = 1_000_000,
    seed: int | None = None,
    device: Device = None,
) -> Probability:
    """The failure probability of the system, or of one `mode`, from unweighted samples."""
    samples = checks.whole(samples, "samples")
    limit_state, sampler = _prepare(
        problem, at, mode, None, _PLAIN_TOLERANCE, seed, device, adapt=False
    )
    found = integrate(sampler, limit_state, 0.0, samples)
    # With no failure among the samples, 3 / samples is the 95 % bound.
    return _probability(found.pf, found.std_error, found.samples, floor=3 / samples)


def rare_event(
    problem: Problem,
    *,
    at: Design | None = None,
    mode: str | None = None,
    tolerance: float = 0.02,
    max_samples: int = 2_000_000,
    seed: int | None = None,
    device: Device = None,
) -> Probability:
    """The same by adaptive importance sampling, whose cost hardly depends on the probability.

    It stops when the 95 % interval is within `tolerance` of the estimate, or at `max_samples`.
    """
    most = checks.whole(max_samples, "max_samples")
    limit_state, sampler = _prepare(problem, at, mode, None, tolerance, seed, device)
    found = integrate(sampler, limit_state, tolerance / Z95, most)
    return _probability(found.pf, found.std_error, found.samples)


def first_passage(
    problem: Problem,
    *,
    at: Design | None = None,
    mode: str | None = None,
    until: float | None = None,
    tolerance: float = 0.02,
    max_samples: int = 2_000_000,
    seed: int | None = None,
    device: Device = None,
) -> Probability:
    """`rare_event`, with the cumulative curve over time.

    The curve's error is a share of its last value. To resolve an early part that is far smaller,
    stop there with `until`.
    """
    if isinstance(problem, Problem) and problem.time is None:
        raise ValueError("first_passage needs a problem with time=. Use rare_event.")
    if isinstance(problem, Problem) and problem.joint_inputs.seeds:
        raise ValueError("first_passage runs each path twice, so it takes no Seed. Use rare_event.")
    if isinstance(problem, Problem) and problem.history and until is not None:
        raise ValueError("With history=True a run is the whole life. Shorten time=, not until=.")
    most = checks.whole(max_samples, "max_samples")
    limit_state, sampler = _prepare(problem, at, mode, until, tolerance, seed, device)
    passage = Passage(limit_state, limit_state.index, sampler.stream)
    follow = partial(passage.add, paths=_FOLLOWED_PATHS)
    found = integrate(sampler, limit_state, tolerance / Z95, most, follow)
    curve = (found.pf * passage.first_instants[0].cumsum(0)).cpu().numpy()
    return replace(
        _probability(found.pf, found.std_error, found.samples),
        times=sampler.latent.times,
        pf_curve=curve,
    )


def constraint_probabilities(
    problem: SpectralProblem,
    designs: Sequence[Design] = ({},),
    *,
    tolerance: float = 0.01,
    max_samples: int = 500_000,
    seed: int | None = None,
    device: Device = None,
) -> list[dict[str, Probability]]:
    """Each constraint's failure probability at each design, from the simulator's own outputs."""
    if not isinstance(problem, SpectralProblem):
        raise TypeError("constraint_probabilities takes a SpectralProblem. Use rare_event.")
    if problem.joint_inputs.seeds:
        raise ValueError("A SpectralProblem takes no Seed: its moments have no scatter.")
    if isinstance(designs, Mapping) or not len(designs):
        raise TypeError('designs must be a list of designs, as in [{"d1": 5, "d2": 36}].')
    most = checks.whole(max_samples, "max_samples")
    designs = [problem.checked_design(design or None, "designs") for design in designs]
    latent = problem.latent_space(choose_device(device), checks.positive(tolerance, "tolerance"))
    space = ArgumentSpace(problem.arguments, latent, designs[:1])
    sampler, names = Sampler(latent, RandomStream(seed, latent.device)), list(problem.constraints)
    results = []
    for design in designs:
        integrand = Expectation(
            latent, space, design, names, problem, partial(true_outputs, problem)
        )
        _settle(sampler, integrand)
        found = integrate(sampler, integrand, tolerance / Z95, most)
        rows = zip(names, found.pf, found.std_error, strict=True)
        results.append({name: _probability(pf, error, found.samples) for name, pf, error in rows})
    return results


def _prepare(
    problem: Problem,
    at: Design | None,
    mode: str | None,
    until: float | None,
    tolerance: float,
    seed: int | None,
    device: Device,
    adapt: bool = True,
) -> tuple[LimitState, Sampler]:
    """The integrand on a grid that is fine enough, and a sampler for it."""
    if not isinstance(problem, Problem):
        raise TypeError("This estimator takes a Problem. Use constraint_probabilities.")
    design, stream = problem.checked_design(at, "at"), RandomStream(seed, choose_device(device))
    allowed = checks.positive(tolerance, "tolerance") / 2
    for refinement in itertools.count():
        whole = problem.latent_space(stream.device, allowed, refinement)
        latent = _shortened(whole, until, isinstance(problem.time, tuple))
        limit_state = true_limit_state(problem, latent, design, mode, stream)
        sampler = Sampler(latent, stream)
        refinable = problem.can_refine(whole)
        population = _settle(sampler, limit_state) if adapt or refinable else None
        if population is None or not refinable:
            break
        if grid_error(limit_state, limit_state.index, population, stream) <= allowed:
            break
    return limit_state, sampler if adapt else Sampler(latent, stream)


def _shortened(latent: LatentSpace, until: float | None, is_continuous: bool) -> LatentSpace:
    """In continuous time it ends just at `until`, even if that is off the grid."""
    if until is None or latent.times is None:
        return latent
    until, rounding = checks.finite(until, "until"), 1e-9 * np.ptp(latent.times)
    times = latent.times[latent.times <= until + rounding]
    if not len(times):
        raise ValueError(f"until={until} is before the first instant.")
    if is_continuous and times[-1] + rounding < until < latent.times[-1]:
        times = np.linspace(times[0], until, len(times) + 1)
    return LatentSpace(latent.inputs, {"t": times}, times, latent.device)


def _settle(sampler: Sampler, integrand: Integrand) -> Population:
    """Adapt twice: a second look finds failure regions that the first one missed."""
    count = _POPULATION if sampler.latent.instants == 1 else _POPULATION_OF_PATHS
    sampler.adapt(integrand, count)
    return sampler.adapt(integrand, count)


def _probability(
    pf: Tensor, std_error: Tensor, samples: int, floor: float = NEGLIGIBLE
) -> Probability:
    value, half_width = float(pf), Z95 * float(std_error)
    upper = min(1.0, max(value + half_width, floor))
    return Probability(value, float(std_error), (max(0.0, value - half_width), upper), samples)
