"""The estimators on a cheap model itself."""

import itertools
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from tvbo.estimators.expectation import Expectation
from tvbo.estimators.integrand import Integrand, Population, sharp
from tvbo.estimators.integration import Z95, integrate
from tvbo.estimators.limit_state import LimitState, System
from tvbo.estimators.passage import Passage, grid_error
from tvbo.estimators.sampler import NEGLIGIBLE, Sampler
from tvbo.problem import Problem, SpectralProblem, checks
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.base import BaseProblem
from tvbo.problem.histories import HistoryColumns
from tvbo.problem.inputs.joint import Design
from tvbo.problem.inputs.seed import fresh_seeds
from tvbo.problem.latent import LatentSpace
from tvbo.problem.modes import Modes
from tvbo.problem.outputs import check_numbers, evaluate
from tvbo.tensors import TINY, RandomStream, choose_device, tensor

Device = str | torch.device | None

# A few runs show how large the model's arrays are. Later calls return about so many numbers.
_FIRST_RUNS, _MOST_OUTPUTS = 16, 2**23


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
    limit_state, sampler = _prepare(problem, at, mode, None, 0.02, seed, device, adapt=False)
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
    found = integrate(sampler, limit_state, tolerance / Z95, most, lambda p: passage.add(p, 1000))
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
    if isinstance(designs, Mapping) or not len(designs):
        raise TypeError('designs must be a list of designs, as in [{"d1": 5, "d2": 36}].')
    most = checks.whole(max_samples, "max_samples")
    designs = [problem.checked_design(design or None, "designs") for design in designs]
    latent = problem.latent_space(choose_device(device), checks.positive(tolerance, "tolerance"))
    space = ArgumentSpace(problem.arguments, latent, designs[:1])
    sampler, names = Sampler(latent, RandomStream(seed, latent.device)), list(problem.constraints)
    results = []
    for design in designs:
        integrand = Expectation(latent, space, design, names, problem, partial(_run, problem))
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
        limit_state = _limit_state(problem, _shortened(whole, until), design, mode, stream)
        sampler = Sampler(limit_state.latent, stream)
        refinable = problem.can_refine(whole)
        population = _settle(sampler, limit_state) if adapt or refinable else None
        if population is None or not refinable:
            break
        if grid_error(limit_state, limit_state.index, population, stream) <= allowed:
            break
    return limit_state, sampler if adapt else Sampler(limit_state.latent, stream)


def _shortened(latent: LatentSpace, until: float | None) -> LatentSpace:
    if until is None or latent.times is None:
        return latent
    last = checks.finite(until, "until") + 1e-9 * np.ptp(latent.times)
    times = latent.times[latent.times <= last]
    if not len(times):
        raise ValueError(f"until={until} is before the first instant.")
    return LatentSpace(latent.inputs, {"t": times}, times, latent.device)


def _limit_state(
    problem: Problem, latent: LatentSpace, design: Design, mode: str | None, stream: RandomStream
) -> LimitState:
    """A few pilot runs tell the modes' names and the size of their margins."""
    space = ArgumentSpace(problem.arguments, latent, [design])
    pilot = space.points(latent.values(latent.draw(stream.normal(16, latent.dim)), design))
    run = partial(_margins, problem, [] if mode is None else [mode], stream)
    typical = run(pilot if problem.history else pilot[:, -1])
    modes, units = list(typical), [y.abs().median().clamp(min=TINY) for y in typical.values()]

    def index(points: Tensor, chosen: Sequence[int]) -> Tensor:
        margins = run(points)
        return sharp(torch.stack([margins[modes[i]] / units[i] for i in chosen], -1))

    event = None if mode is None else checks.one_of(mode, modes, "mode")
    system = System(modes, problem.cut_sets(modes))
    return LimitState(latent, space, design, [event], system, index)


def _run(problem: BaseProblem, points: Tensor) -> dict[str, Tensor]:
    outputs = _outputs(problem, points.flatten(end_dim=-2).cpu().numpy())
    outputs = {name: outputs[name] for name in problem.modelled_outputs(list(outputs))}
    check_numbers({name: y.shape[1:] for name, y in outputs.items()})
    problem.check_values({name: float(column.min()) for name, column in outputs.items()})
    return {name: tensor(y, points.device).view(points.shape[:-1]) for name, y in outputs.items()}


def _margins(
    problem: Problem, named: Sequence[str], stream: RandomStream, points: Tensor
) -> dict[str, Tensor]:
    """By mode, at `... × arguments` points. With a history, those hold every instant."""
    columns, found = problem.columns, defaultdict(list)
    runs = columns.whole(points) if isinstance(columns, HistoryColumns) else points
    table = runs.flatten(end_dim=-2).cpu().numpy().copy()
    for name in problem.joint_inputs.seeds:
        table[:, columns.names.index(name)] = fresh_seeds(stream.numpy, len(table))
    start, size = 0, _FIRST_RUNS
    while start < len(table):
        outputs = _outputs(problem, table[start : start + size])
        modes = Modes(problem, {name: y.shape[1:] for name, y in outputs.items()}, named)
        least = {name: pool.margins.min(1) for name, pool in modes.pools(outputs).items()}
        for mode, margins in (modes.margins(outputs) | least).items():
            found[mode].append(margins)
        start, size = start + size, _MOST_OUTPUTS // sum(y[0].size for y in outputs.values()) + 1
    shape = points.shape[:-1]
    return {mode: tensor(np.concatenate(y), points.device).view(shape) for mode, y in found.items()}


def _outputs(problem: BaseProblem, points: np.ndarray) -> dict[str, np.ndarray]:
    outputs = evaluate(problem, points)
    for name, column in outputs.items():
        if np.isnan(column).any():
            raise ValueError(f"The model returned NaN for {name!r}, so no sample can be classed.")
    return outputs


def _settle(sampler: Sampler, integrand: Integrand) -> Population:
    """Adapt twice: a second look finds failure regions that the first one missed."""
    count = 8000 if sampler.latent.instants == 1 else 2000
    sampler.adapt(integrand, count)
    return sampler.adapt(integrand, count)


def _probability(
    pf: Tensor, std_error: Tensor, samples: int, floor: float = NEGLIGIBLE
) -> Probability:
    value, half_width = float(pf), Z95 * float(std_error)
    upper = min(1.0, max(value + half_width, floor))
    return Probability(value, float(std_error), (max(0.0, value - half_width), upper), samples)
