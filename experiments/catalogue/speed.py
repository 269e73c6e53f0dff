"""tvbo's own computing time: against BoTorch and OpenTURNS, and as problems grow."""

from dataclasses import replace
from functools import partial

import numpy as np
from scipy import stats

import tvbo
from experiments import columns, suite
from experiments.baselines import openturns_learning, sampling
from experiments.catalogue.kroetz import FIXED
from experiments.measures import Source, estimate, estimate_at, operations, timings
from experiments.runner import Digest, Experiment, Kept, Record, Replication, Row, Table
from tvbo.comparison.records import succeeded
from tvbo.comparison.tables import Line

# The static benchmarks, and all the suite's problems from uqtestfuns but its own four-branch.
PEER_PROBLEMS: dict[str, Source] = {n: n for n in ("four-branch", "bridge", "bridge-live-load")} | {
    name: partial(suite.benchmark, name)
    for name, kind in suite.KINDS.items()
    if kind == "published" and name != "uq-four-branch"
}
PEERS = {"auto": "auto", "openturns": openturns_learning.active_learning}


def against_openturns(kept: Kept) -> list[Line]:
    ratios = {}
    for name in PEER_PROBLEMS:
        ours, theirs = (_solved(kept[f"{name}/{method}"]) for method in PEERS)
        if ours and theirs:
            ratios[name] = [
                _mean(ours, key) / _mean(theirs, key) for key in ("calls", "cpu_seconds")
            ]
    if ratios:
        ratios["**geometric mean**"] = stats.gmean(list(ratios.values()))
    return [
        {"problem": name, "calls": columns.number(calls), "processor time": columns.number(cpu)}
        for name, (calls, cpu) in ratios.items()
    ]


def with_instants(count: int, replication: Replication) -> Record:
    beam = tvbo.benchmarks.load("beam-fixed")
    old, times = beam.problem, np.linspace(0, 10, count)
    problem = tvbo.Problem(old.model, old.inputs, time=times, design=old.design, vectorized=True)
    design, pf, _ = FIXED["beam-fixed@0.22"]
    return estimate_at(lambda: replace(beam, problem=problem), design, pf, "auto", replication)


def with_states(count: int, replication: Replication) -> Record:
    oscillator = tvbo.benchmarks.load("oscillator-50", law="rice", states=count)
    known = oscillator.reference
    return estimate_at(lambda: oscillator, known.design, known.pf, "auto", replication)


def with_samples(count: int, replication: Replication) -> Record:
    return estimate("four-branch", sampling.monte_carlo, replication, samples=count)


GROWTH = {
    "instants": (with_instants, 601, 6001),
    "states": (with_states, 50, 500),
    "samples": (with_samples, 1_000_000, 10_000_000),
}


def growth(kept: Kept) -> list[Line]:
    lines: list[Line] = []
    for name, (_, *sizes) in GROWTH.items():
        few, many = (succeeded(kept[f"{name}/{size}"]) for size in sizes)
        if few and many:
            ratio = _mean(many, "cpu_seconds") / _mean(few, "cpu_seconds")
            lines.append({"ten times the": name, "times the processor time": columns.number(ratio)})
    return lines


def _solved(records: list[Record]) -> list[Record]:
    return [r for r in succeeded(records) if r["converged"] and abs(r["error"]) <= 0.1]


def _mean(records: list[Record], key: str) -> float:
    return float(np.mean([record[key] for record in records]))


def _race(ours: str, theirs: str) -> dict[str, columns.Column]:
    return {
        f"seconds, {ours}": columns.mean("seconds"),
        f"seconds, {theirs}": columns.mean("their_seconds"),
        "times faster": columns.mean("speed_up"),
        "largest difference": columns.worst("difference"),
        "extra GB": columns.worst("extra_memory"),
    }


ON_GPU = {
    "kriging": timings.bulk_prediction,
    "look-ahead": timings.look_ahead,
    "four-branch": partial(estimate, "four-branch", "auto"),
    "beam-fixed": partial(with_instants, 601),
    "long-storm": partial(estimate, "long-storm", "auto"),
}
WITH_CPU = columns.PROBABILITY | {"processor seconds": columns.mean("cpu_seconds")}
del WITH_CPU["peak GB"]  # OpenTURNS runs in a process whose memory is not measured

EXPERIMENT = Experiment(
    "speed",
    "Computing time",
    [
        Table(
            "Against BoTorch",
            _race("tvbo", "BoTorch"),
            [
                Row("kriging/200000-points", timings.prediction, 3, quick=True),
                Row("kriging/10000000-points", timings.bulk_prediction, quick=True),
                Row("look-ahead/1000-candidates", timings.look_ahead, 3, quick=True),
            ],
            "All have 100 training points in 6 dimensions, in float64. Kriging races "
            "`SingleTaskGP.posterior`; its difference is from GPyTorch's exact posterior, over the "
            "data's scatter. The look-ahead has 10,000 reference points, and races a fantasy for "
            "each candidate, timed on 25 of them and scaled; its difference is relative. Extra "
            "memory is beyond what the process held before, and beyond ten million outputs.",
        ),
        Digest(
            '`"auto"` over OpenTURNS',
            against_openturns,
            "Ratios of means, over the runs that converged within 10 % of the truth.",
        ),
        Table(
            "Against OpenTURNS, by problem",
            WITH_CPU,
            [
                Row(
                    f"{name}/{label}",
                    partial(estimate, source, method),
                    seeds=5 if label == "auto" else 1,
                    quick=name == "uq-hypersphere",
                )
                for name, source in PEER_PROBLEMS.items()
                for label, method in PEERS.items()
            ],
            "OpenTURNS runs `ActiveLearningReliabilityAlgorithm` until U is 2, on subset sampling "
            f"with {openturns_learning.LEARNING_SAMPLES:,} samples a level, and then integrates "
            f"its surrogate with {openturns_learning.FINAL_SAMPLES:,}. It is stopped after "
            f"{openturns_learning.TIME_CAP:g} s of processor time, and has then not converged. "
            "It raises if subset sampling finds no failure on an early surrogate.",
        ),
        Table(
            'Tensor operations of `"auto"`',
            {
                "calls": columns.mean("calls"),
                "operations for each call": columns.mean("operations_per_run"),
                "median size": columns.mean("median_size"),
            },
            [Row("operations/bridge", partial(operations.of_a_study, "bridge"), 3)],
            "A `TorchDispatchMode` counts them over a whole study, views included, and alike in "
            "and out of `inference_mode`. A size is the number of elements in an operation's "
            "largest argument or result.",
        ),
        Digest("Growth", growth),
        Table(
            "Growth, by size",
            WITH_CPU,
            [
                Row(f"{name}/{size}", partial(measure, size), 3, quick=name == "samples")
                for name, (measure, *sizes) in GROWTH.items()
                for size in sizes
            ],
            'Instants are those of `beam-fixed` and states those of `oscillator-50`, by `"auto"` '
            "at one design. The beam's error is against the reference for 601 instants. Samples "
            "are plain Monte Carlo on `four-branch`.",
        ),
        Table(
            "Seconds to propose a point after 1,000 runs",
            {
                "the first": columns.mean("first"),
                "each of five more": columns.mean("later"),
                "slowest": columns.worst("slowest"),
                "peak GB": columns.worst("memory"),
            },
            [Row("proposal/1000-runs", timings.proposal, quick=True)],
        ),
        Table(
            "The GPU against one thread of the CPU",
            _race("GPU", "CPU"),
            [
                Row(f"gpu/{name}", partial(timings.gpu_against_cpu, measure), 3, needs_gpu=True)
                for name, measure in ON_GPU.items()
            ],
        ),
    ],
)
