"""One replication of a method on a problem, judged against the right answer.

A method is what tvbo takes as `method=`, or a baseline: a function of a benchmark and a
replication that returns a record. Only the method is timed, not the judging.
"""

import copy
import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

import tvbo
from experiments.references.truth import true_cost
from experiments.runner import Record, Replication, measured
from tvbo.benchmarks import Benchmark, Reference

Source = str | Callable[[], Benchmark]  # a benchmark's name, or a function that makes one
Design = dict[str, float]

QUICK = {"max_calls": 16, "tolerance": 0.3}


def estimate(source: Source, method: Any, replication: Replication, **options: Any) -> Record:
    """A failure probability. `options` go to tvbo, or to the baseline."""
    benchmark = _load(source)
    record, truth = _solve(benchmark, method, replication, options), benchmark.reference.pf
    # A study with too few runs for an estimate is wrong by any measure.
    error = (record["pf"] - truth) / (truth or 1.0) if math.isfinite(record["pf"]) else math.inf
    record |= {"true_pf": truth, "error": error}
    if "interval" in record:
        record["holds"] = bool(record["interval"][0] <= truth <= record["interval"][1])
    return record


def estimate_at(
    source: Source, at: Design, pf: float, method: Any, replication: Replication, **options: Any
) -> Record:
    """The failure probability at a design, where `pf` is the right one."""
    benchmark = replace(_load(source), reference=Reference(pf=pf))
    return estimate(lambda: benchmark, method, replication, at=at, **options)


def optimize(source: Source, method: Any, replication: Replication, **options: Any) -> Record:
    """A design, with its true cost and probabilities."""
    benchmark = _load(source)
    record = _solve(benchmark, method, replication, options)
    if not record.get("design"):
        return record
    cost, probabilities = true_cost(benchmark, record["design"], replication)
    record |= {"true_cost": cost, "true_pf": probabilities}
    if benchmark.failure_cost is not None:
        record["report_error"] = (record["cost"] - cost) / abs(cost)
    if benchmark.max_pf is not None:
        record["pf_over_target"] = max(probabilities.values()) / benchmark.max_pf
    if (least := benchmark.reference.cost) is not None:
        record |= {"cost_excess": cost - least, "cost_error": (cost - least) / abs(least)}
    return record


def study_options(replication: Replication) -> dict[str, Any]:
    common = {"seed": replication.seed, "device": replication.device, "progress": False}
    return common | (QUICK if replication.quick else {})


def variant(name: str, **settings: Any) -> Source:
    return partial(tvbo.benchmarks.load, name, **settings)


class Counter:
    """Counts a vectorized model's `calls`, one for each point, and the `rounds` they came in."""

    def __init__(self, benchmark: Benchmark) -> None:
        self.calls = self.rounds = 0
        self._model, problem = benchmark.problem.model, copy.copy(benchmark.problem)
        problem.model = self
        self.benchmark = replace(benchmark, problem=problem)

    def __call__(self, **arguments: Any) -> Any:
        self.calls += math.prod(np.broadcast_shapes(*set(map(np.shape, arguments.values()))))
        self.rounds += 1
        return self._model(**arguments)


def _load(source: Source) -> Benchmark:
    return tvbo.benchmarks.load(source) if isinstance(source, str) else source()


def _solve(
    benchmark: Benchmark, method: Any, replication: Replication, options: dict[str, Any]
) -> Record:
    counter = Counter(benchmark)
    with measured() as usage:
        if callable(method):
            record = method(counter.benchmark, replication, **options)
        else:
            options = study_options(replication) | options
            record = summary(counter.benchmark.solve(method=method, **options))
    return {"calls": counter.calls, "rounds": counter.rounds} | record | usage


def summary(result: tvbo.Result) -> Record:
    """What the tables and figures need of a result."""
    names = ["pf", "interval", "calls", "converged", "reason", "design", "cost", "cost_evaluations"]
    record = {name: getattr(result, name) for name in [*names, "landscape"]}
    record["history"] = [(step["calls"], step["pf"]) for step in result.history]
    record |= curve(result)
    if len(result.runs) <= 4:  # two arguments, the margin and the error: a plane to draw
        record["runs"] = {name: runs for name, runs in result.runs.items() if name != "error"}
    return record


def curve(result: Any) -> Record:
    """A cumulative curve, if the result has one, thinned to what a figure can show."""
    if result.pf_curve is None:
        return {}
    rows = np.unique(np.linspace(0, len(result.times) - 1, 151).round().astype(int))
    return {"times": result.times[rows], "pf_curve": result.pf_curve[rows]}
