"""What a design really costs, and how likely it really is to fail: no surrogate is involved."""

import inspect
from typing import Any

import numpy as np

from experiments import mooring_reference
from experiments.runner import Replication
from tvbo import SpectralProblem, estimators
from tvbo.benchmarks import Benchmark, mooring

COST_TOLERANCE = 0.003  # the 95 % half-width wanted of a true cost, as a share of it
_ROUGH, _FINEST = 0.1, 0.007  # the range of that half-width for the probability behind it

NOTES = (
    "The true cost and probabilities are those of the returned design, on the true model. At 95 % "
    "confidence a true cost is within 0.3 % (0.7 % where it is nearly all failure cost), and a "
    "bounded probability within 2 %. Errors are the true cost's, against the reference. Designs "
    "and true probabilities are medians over seeds."
)


def true_cost(
    benchmark: Benchmark, design: dict[str, float], replication: Replication
) -> tuple[float, dict[str, float]]:
    """The total cost, and the probability of the system or of each constraint."""
    problem, cost = benchmark.problem, at_design(benchmark.cost, design)
    options = {"seed": 1_000_000 + replication.seed, "device": replication.device}
    bounded = 0.3 if replication.quick else 0.02
    if problem.model is mooring.simulate:  # too slow to sample
        return cost, mooring_reference.true_probabilities(design)
    if isinstance(problem, SpectralProblem):
        (found,) = estimators.constraint_probabilities(
            problem, [design], tolerance=bounded, max_samples=50_000, **options
        )
        return cost, {name: probability.pf for name, probability in found.items()}
    if benchmark.failure_cost is None:
        found = estimators.rare_event(problem, at=design, tolerance=bounded, **options)
        return cost, {"system": found.pf}

    def risk(tolerance: float) -> tuple[float, float]:
        found = estimators.first_passage(problem, at=design, tolerance=tolerance, **options)
        return expected_loss(benchmark, design, found.times, found.pf_curve), found.pf

    loss, pf = risk(_ROUGH)
    if loss * _ROUGH > COST_TOLERANCE * (cost + loss) and not replication.quick:
        loss, pf = risk(max(_FINEST, COST_TOLERANCE * (cost + loss) / loss))
    return cost + loss, {"system": pf}


def expected_loss(
    benchmark: Benchmark, design: dict[str, float], times: np.ndarray, pf_curve: np.ndarray
) -> float:
    """The present value of a failure that is charged at the end of the period it first comes in."""
    periods = np.ceil((times - times[0]) / benchmark.period - 1e-9).clip(1)
    discounted = np.diff(pf_curve, prepend=0) @ (1 + benchmark.discount_rate) ** -periods
    return float(at_design(benchmark.failure_cost, design) * discounted)


def at_design(value: Any, design: dict[str, float]) -> Any:
    """A function of some design variables, called with those; anything else, as it is."""
    if not callable(value):
        return value
    return value(**{name: design[name] for name in inspect.signature(value).parameters})
