"""One replication of a method on a problem, judged against the right answer.

A method is what tvbo takes as `method=`, or a baseline: a function of a benchmark and a
replication that returns a record. Only the method is timed, not the judging.
"""

import copy
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tvbo.benchmarks import Benchmark, Reference, load
from tvbo.comparison.records import Record
from tvbo.comparison.replications import Replication
from tvbo.comparison.truth import SYSTEM, goal_of, true_cost
from tvbo.comparison.usage import measured
from tvbo.results.result import Result

Source = str | Benchmark | Callable[[], Benchmark]  # or its name, or a function that makes it
Design = dict[str, float]

QUICK: dict[str, Any] = {"max_calls": 16, "tolerance": 0.3}
_DRAWN_COLUMNS = 3  # runs are kept if they can be drawn in a plane: two numbers and the margin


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
    return estimate(benchmark, method, replication, at=at, **options)


def optimize(source: Source, method: Any, replication: Replication, **options: Any) -> Record:
    """A design, with its true cost and probabilities."""
    benchmark = _load(source)
    record = _solve(benchmark, method, replication, options)
    if not record.get("design"):
        return record
    cost, probabilities = true_cost(benchmark, record["design"], replication)
    record |= {"true_cost": cost, "true_pf": probabilities}
    if benchmark.failure_cost is not None and record.get("cost") is not None:
        record["report_error"] = (record["cost"] - cost) / (abs(cost) or 1.0)
    if bounds := goal_of(benchmark).max_pf:
        record["pf_over_target"] = max(probabilities[e or SYSTEM] / p for e, p in bounds.items())
    if "interval" in record:
        # A spectral problem's pf is that of the constraint most likely to fail.
        pf = probabilities.get(SYSTEM, max(probabilities.values()))
        record["holds"] = bool(record["interval"][0] <= pf <= record["interval"][1])
    if (least := benchmark.reference.cost) is not None:
        record |= {"cost_excess": cost - least, "cost_error": (cost - least) / (abs(least) or 1.0)}
    return record


def study_options(replication: Replication) -> dict[str, Any]:
    common: dict[str, Any] = {
        "seed": replication.seed,
        "device": replication.device,
        "progress": False,
    }
    return common | (QUICK if replication.quick else {})


class Counter:
    """Counts a model's `calls`, one for each point, and the `rounds` that they came in."""

    def __init__(self, benchmark: Benchmark) -> None:
        assert benchmark.problem.model is not None
        self._shapes: dict[frozenset[tuple[int, ...]], int] = defaultdict(int)
        self._model, problem = benchmark.problem.model, copy.copy(benchmark.problem)
        self._arrays = {*problem.columns.fields, *problem.columns.paths}
        problem.model = self
        self.benchmark = replace(benchmark, problem=problem)

    def __call__(self, **arguments: Any) -> Any:
        # The last axis of a field or a path lies within one run.
        shapes = (np.shape(x)[: -1 if n in self._arrays else None] for n, x in arguments.items())
        self._shapes[frozenset(shapes)] += 1
        return self._model(**arguments)

    @property
    def rounds(self) -> int:
        return sum(self._shapes.values())

    @property
    def calls(self) -> int:
        if not self.benchmark.problem.vectorized:
            return self.rounds
        return sum(n * math.prod(np.broadcast_shapes(*each)) for each, n in self._shapes.items())


def _load(source: Source) -> Benchmark:
    if isinstance(source, str):
        return load(source)
    return source if isinstance(source, Benchmark) else source()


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
    counted = {} if "calls" in record else {"calls": counter.calls}
    return counted | {"rounds": counter.rounds} | record | usage


def summary(result: Result) -> Record:
    """What the tables and figures need of a result."""
    names = ["pf", "interval", "calls", "converged", "reason", "design", "cost", "cost_evaluations"]
    record = {name: getattr(result, name) for name in [*names, "landscape"]}
    record["history"] = [(step["calls"], step["pf"]) for step in result.history]
    record |= curve(result)
    runs = {name: column for name, column in result.runs.items() if name != "error"}
    if len(runs) <= _DRAWN_COLUMNS and not any(np.ndim(x) for xs in runs.values() for x in xs):
        record["runs"] = runs
    return record


def curve(result: Any) -> Record:
    """A cumulative curve, if the result has one, thinned to what a figure can show."""
    if result.pf_curve is None:
        return {}
    rows = np.unique(np.linspace(0, len(result.times) - 1, 151).round().astype(int))
    return {"times": result.times[rows], "pf_curve": result.pf_curve[rows]}
