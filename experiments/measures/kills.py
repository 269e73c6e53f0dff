"""A stored study, killed at random moments and started again each time."""

import copy
import json
import multiprocessing
import signal
import subprocess
import sys
import tempfile
import time
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch

import tvbo
from experiments.measures.resilience import outcome_of
from tvbo.benchmarks import Benchmark
from tvbo.storage.store import Store

Point = tuple[float, ...]

_BENCHMARK_OF = {
    "mixed-ego": "sine-chirp",
    "independent-ego": "sine-chirp",
    "egra-ego": "short-column",
    "ak-eco": "oscillator-50",
}


def sigkill(seed: int, method: str, kills: int, quick: bool = False) -> dict[str, Any]:
    """With `quick`, there are at most three kills."""
    # A fresh interpreter can be forked safely, which spares each life the import of torch.
    arguments = json.dumps([seed, method, min(kills, 3) if quick else kills])
    command, root = [sys.executable, "-m", __name__, arguments], Path(__file__).parents[2]
    return json.loads(subprocess.run(command, cwd=root, stdout=subprocess.PIPE, check=True).stdout)


def _kill_and_resume(seed: int, method: str, kills: int) -> dict[str, Any]:
    torch.set_num_threads(1)  # a thread pool does not survive a fork
    name = _BENCHMARK_OF.get(method, "four-branch")
    chance, fork = np.random.default_rng(seed), multiprocessing.get_context("fork")
    with tempfile.TemporaryDirectory() as folder:
        store, log = Path(folder, "study.db"), Path(folder, "calls.jsonl")
        benchmark = _logging(tvbo.benchmarks.load(name), log)
        solve = partial(benchmark.solve, method=method, seed=seed, progress=False)

        # An undisturbed study tells how to spread the kills over a study's length.
        start, calls = time.perf_counter(), solve().calls
        seconds_per_run = (time.perf_counter() - start) / calls
        log.write_text("")

        stored: set[Point] = set()
        landed = made_again = 0

        def live(until_calls: float | None) -> Any:
            nonlocal made_again
            before = len(_logged(log))
            if until_calls is None:
                outcome = solve(store=store)
            else:
                process = fork.Process(target=partial(solve, store=store))
                process.start()
                while process.is_alive() and len(_logged(log)) < until_calls:
                    time.sleep(0.005)
                time.sleep(chance.uniform(0, seconds_per_run))
                process.kill()
                process.join()
                outcome = process.exitcode
            made_again += sum(point in stored for point in _logged(log)[before:])
            return outcome

        for moment in np.sort(chance.uniform(0, 0.9 * calls, kills)):
            exit_code = live(moment)
            if exit_code not in (0, -signal.SIGKILL):
                raise RuntimeError(f"The study ended by itself, with exit code {exit_code}.")
            landed += exit_code != 0
            stored |= _finished(store)
        return outcome_of(live(None), benchmark) | {
            "benchmark": name,
            "method": method,
            "kills": landed,
            "stored_runs_made_again": made_again,
            "stored_runs_lost": len(stored - _finished(store)),
            "simulator_runs": len(_logged(log)),
            "undisturbed_calls": calls,
        }


def _logging(benchmark: Benchmark, log: Path) -> Benchmark:
    """The benchmark, with a model that logs each point and is slow enough to be caught running."""
    problem, model = copy.copy(benchmark.problem), benchmark.problem.model
    assert model is not None

    def logged(**inputs: Any) -> Any:
        points = np.column_stack([inputs[name] for name in problem.arguments]).tolist()
        with log.open("a") as file:
            file.write("".join(json.dumps(point) + "\n" for point in points))
        time.sleep(0.02)
        return model(**inputs)

    problem.model = logged
    return replace(benchmark, problem=problem)


def _logged(log: Path) -> list[Point]:
    return [tuple(json.loads(line)) for line in log.read_text().split("\n")[:-1]]


def _finished(path: Path) -> set[Point]:
    try:
        store = Store(path)
    except tvbo.StoreError:
        if path.exists() and path.stat().st_size:
            raise
        return set()  # killed before the store was made
    return {run.point(store.arguments) for run in store.runs() if not run.is_pending}


if __name__ == "__main__":  # the interpreter that `sigkill` starts
    print(json.dumps(_kill_and_resume(*json.loads(sys.argv[1]))))
