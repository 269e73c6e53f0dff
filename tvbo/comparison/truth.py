"""What a design really costs, and how likely it really is to fail: no surrogate is involved."""

from typing import Any

import numpy as np

from tvbo import estimators
from tvbo.benchmarks import Benchmark, mooring, mooring_quadrature
from tvbo.comparison.replications import Replication
from tvbo.learning.goal import Goal
from tvbo.problem import Problem, SpectralProblem

SYSTEM = "system"  # the name of the system's probability, beside those of modes

# These are 95 % half-widths, as shares. Each is well under the errors that it is used to judge.
PF_TOLERANCE, COST_TOLERANCE = 0.02, 0.003
_FINEST = 0.007  # of a probability behind a cost; finer takes minutes
_QUICK = 0.3
_OTHER_SEEDS = 1_000_000  # so that the judge shares no sample with the method


def true_cost(
    benchmark: Benchmark, design: dict[str, float], replication: Replication
) -> tuple[float, dict[str, float]]:
    """The total cost, and the probabilities of the system and the goal's modes, or constraints."""
    problem, goal = benchmark.problem, goal_of(benchmark)
    options: dict[str, Any] = {
        "seed": _OTHER_SEEDS + replication.seed,
        "device": replication.device,
        "tolerance": _QUICK if replication.quick else PF_TOLERANCE,
    }
    cost, prices = goal.cost(design), dict(zip(goal.events, goal.prices(design), strict=True))
    if isinstance(problem, SpectralProblem):
        pf = _constraint_probabilities(problem, design, options)
        return cost + float(sum(prices.get(name, 0.0) * pf[name] for name in pf)), pf

    pf = {}
    for mode, price in ({None: 0.0} | prices).items():
        loss, pf[mode or SYSTEM] = _risk(problem, goal, design, mode, price, options)
        needed = COST_TOLERANCE * abs(cost + loss) / loss if loss else np.inf
        if needed < PF_TOLERANCE and not replication.quick:
            finer = options | {"tolerance": max(_FINEST, needed)}
            loss, pf[mode or SYSTEM] = _risk(problem, goal, design, mode, price, finer)
        cost += loss
    return cost, pf


def goal_of(benchmark: Benchmark) -> Goal:
    return Goal(benchmark.problem, **benchmark.arguments)


def expected_loss(goal: Goal, price: float, times: np.ndarray, pf_curve: np.ndarray) -> float:
    return float(price * np.diff(pf_curve, prepend=0) @ goal.present_values(times))


def _risk(
    problem: Problem,
    goal: Goal,
    design: dict[str, float],
    mode: str | None,
    price: float,
    options: dict[str, Any],
) -> tuple[float, float]:
    """The expected cost of the mode's failure, or the system's, and its probability."""
    if problem.time is None or not price:
        found = estimators.rare_event(problem, at=design, mode=mode, **options)
        return float(price * found.pf), found.pf
    found = estimators.first_passage(problem, at=design, mode=mode, **options)
    assert found.times is not None and found.pf_curve is not None
    return expected_loss(goal, price, found.times, found.pf_curve), found.pf


def _constraint_probabilities(
    problem: SpectralProblem, design: dict[str, float], options: dict[str, Any]
) -> dict[str, float]:
    if problem.model is mooring.simulate:  # too slow to sample
        return mooring_quadrature.true_probabilities(design)
    (found,) = estimators.constraint_probabilities(problem, [design], max_samples=50_000, **options)
    return {name: probability.pf for name, probability in found.items()}
