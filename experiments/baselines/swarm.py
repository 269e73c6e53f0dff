"""Particle swarm on the life-cycle cost, by plain Monte Carlo on the true model."""

from collections.abc import Callable, Sequence
from functools import reduce

import numpy as np
import openturns as ot
import torch

from experiments.runner import Record, Replication
from tvbo.benchmarks import Benchmark
from tvbo.comparison.truth import expected_loss, goal_of

PARTICLES, GENERATIONS, PATHS = 30, 16, 8000
_BLOCK = 100  # paths at a time, which then fit in the processor's cache


def particle_swarm(benchmark: Benchmark, replication: Replication) -> Record:
    """Pagmo's swarm, through OpenTURNS, with its default coefficients."""
    particles, generations, paths = (
        (8, 2, _BLOCK) if replication.quick else (PARTICLES, GENERATIONS, PATHS)
    )
    bounds, total = benchmark.problem.design, sampled_cost(benchmark, paths, replication.seed)
    costs: dict[tuple[float, ...], float] = {}

    def objective(point: Sequence[float]) -> list[float]:
        if (key := tuple(point)) not in costs:
            costs[key] = total(dict(zip(bounds, key, strict=True)))
        return [costs[key]]

    low, high = np.array(list(bounds.values())).T
    problem = ot.OptimizationProblem(ot.PythonFunction(len(bounds), 1, objective))
    problem.setBounds(ot.Interval(low, high))
    start = np.random.default_rng(replication.seed).uniform(low, high, (particles, len(bounds)))
    swarm = ot.Pagmo(problem, "pso", ot.Sample(start))
    swarm.setMaximumIterationNumber(generations - 1)
    swarm.setSeed(replication.seed)
    swarm.run()
    best = min(costs, key=costs.__getitem__)
    design = dict(zip(bounds, best, strict=True))
    return {"design": design, "cost": costs[best], "cost_evaluations": len(costs)}


def sampled_cost(
    benchmark: Benchmark, paths: int, seed: int
) -> Callable[[dict[str, float]], float]:
    """The total cost of a series system, on the same paths at every design.

    The model must broadcast its arguments, as the benchmarks' do.
    """
    problem, rng = benchmark.problem, np.random.default_rng(seed)
    latent = problem.latent_space(torch.device("cpu"), tolerance=0.01)
    blocks = torch.from_numpy(rng.standard_normal((paths, latent.dim))).split(_BLOCK)
    draws, goal = [latent.draw(u) for u in blocks], goal_of(benchmark)

    def total(design: dict[str, float]) -> float:
        first_failures = np.zeros(latent.instants)
        for draw in draws:
            values = latent.values(draw, design)
            margins = problem.model(**{name: values[name].numpy() for name in problem.arguments})
            if isinstance(margins, dict):
                margins = reduce(np.minimum, margins.values())
            failed = margins <= 0
            first_failures += np.bincount(failed[failed.any(1)].argmax(1), None, latent.instants)
        (price,), curve = goal.prices(design), first_failures.cumsum() / paths
        return goal.cost(design) + expected_loss(goal, price, latent.times, curve)

    return total
