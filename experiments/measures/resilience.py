"""How studies fare with slow, dying and failing simulators.

Each trial takes a `seed` and `quick`, and returns its measurements as plain data.
"""

import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import tvbo
from tvbo.benchmarks import Benchmark
from tvbo.benchmarks.static import four_branch_margin
from tvbo.results.result import plain


def utilisation(seed: int, quick: bool = False, workers: int = 8) -> dict[str, Any]:
    """The workers' busy share of the whole call, when a run takes 1 to 5 s (`quick`: a tenth)."""
    chance, lock, busy = np.random.default_rng(seed), threading.Lock(), []

    def model(x1: float, x2: float) -> Any:
        with lock:
            seconds = chance.uniform(1, 5) * (0.1 if quick else 1)
        time.sleep(seconds)
        busy.append(seconds)
        return four_branch_margin(x1, x2)

    with ThreadPoolExecutor(workers) as pool:
        start = time.perf_counter()
        outcome = _four_branch(model, seed=seed, batch=workers, executor=pool)
        seconds = time.perf_counter() - start
    return outcome | {"seconds": seconds, "utilisation": sum(busy) / (workers * seconds)}


def dask_worker_killed(seed: int, quick: bool = False) -> dict[str, Any]:
    """One of two Dask workers is killed in the middle of a run."""
    from distributed import Client, LocalCluster

    with tempfile.TemporaryDirectory() as folder:
        flag = Path(folder, "killed")

        def model(x1: float, x2: float) -> Any:  # it names nothing that a worker must import
            if x1 > 2 and not flag.exists():
                flag.touch()
                os.kill(os.getpid(), signal.SIGKILL)
            return min(3 + 0.1 * (x1 - x2) ** 2 - abs(x1 + x2) / 2**0.5, 18**0.5 - abs(x1 - x2))

        cluster = LocalCluster(
            n_workers=2,
            threads_per_worker=1,
            host="127.0.0.1",
            dashboard_address=None,
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            local_directory=folder,
        )
        with cluster, Client(cluster) as client:
            tolerance = 0.2 if quick else 0.05
            outcome = _four_branch(model, seed=seed, batch=2, executor=client, tolerance=tolerance)
        lost = outcome["calls"] - outcome["worked"]
        return outcome | {"worker_killed": flag.exists(), "results_lost": lost}


def random_failures(seed: int, quick: bool = False, share: float = 0.1) -> dict[str, Any]:
    """A `share` of the runs fail, wherever they are."""
    chance = np.random.default_rng(seed)
    model = _failing(lambda x1, x2: chance.random() < share)
    return _four_branch(model, seed=seed, tolerance=0.2 if quick else 0.05)


def failing_region(seed: int, quick: bool = False, corner: float = 1.8) -> dict[str, Any]:
    """All runs fail where both inputs exceed `corner`, around the design point (2.12, 2.12)."""
    model = _failing(lambda x1, x2: min(x1, x2) > corner)
    outcome = _four_branch(model, seed=seed, tolerance=0.2 if quick else 0.05)
    return outcome | {"says_why": "runs keep failing" in outcome["reason"]}


def _failing(fails: Callable[[float, float], bool]) -> Callable[..., Any]:
    def model(x1: float, x2: float) -> Any:
        if fails(x1, x2):
            raise ArithmeticError("diverged")
        return four_branch_margin(x1, x2)

    return model


def _four_branch(model: Callable[..., Any], **options: Any) -> dict[str, Any]:
    benchmark = tvbo.benchmarks.load("four-branch")
    result = tvbo.failure_probability(tvbo.Problem(model, benchmark.problem.inputs), **options)
    return outcome_of(result, benchmark)


def outcome_of(result: tvbo.Result, benchmark: Benchmark) -> dict[str, Any]:
    """`error` is relative: of the cost where there is one, and else of the probability."""
    reference, (low, high) = benchmark.reference, result.interval
    ratio = result.cost / reference.cost if result.cost and reference.cost else None
    failed = sum(map(bool, result.runs["error"]))
    return plain(
        {
            "pf": result.pf,
            "interval": result.interval,
            "error": abs((ratio or result.pf / reference.pf) - 1),
            "covers": low <= reference.pf <= high,
            "converged": result.converged,
            "reason": result.reason,
            "calls": result.calls,
            "worked": len(result.runs["error"]) - failed,
            "failed": failed,
        }
    )
