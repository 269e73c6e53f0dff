"""Every method on every problem, at every seed."""

import inspect
from collections.abc import Callable, Iterable, Mapping
from dataclasses import fields
from functools import partial
from os import PathLike
from pathlib import Path
from typing import Any

from tvbo.benchmarks import Benchmark, Reference, load
from tvbo.comparison import judging, replications
from tvbo.comparison.fingerprint import fingerprint
from tvbo.comparison.records import Record, Records, succeeded
from tvbo.comparison.replications import Job, Measure, Replication
from tvbo.comparison.result import Comparison
from tvbo.comparison.truth import goal_of
from tvbo.notices import warn
from tvbo.problem import checks
from tvbo.study.options import Options
from tvbo.study.solve import failure_probability
from tvbo.tensors import choose_device

Row = tuple[str, str]  # the labels of a problem and of a method


def compare(
    methods: Mapping[str, Any] | Iterable[Any],
    problems: Mapping[str, str | Benchmark] | Iterable[str | Benchmark],
    seeds: Iterable[int] | int = 10,
    *,
    executor: Any = None,
    store: str | PathLike[str] | None = None,
    device: Any = None,
    progress: bool | None = None,
    **options: Any,
) -> Comparison:
    """Run each method on each problem at each seed, and judge it against the right answer.

    A replication that raises is listed under the table, and the others carry on.

    Args:
        methods: A list, or a dict by label. Each is what `method=` takes, or a baseline: a function
            `(benchmark, replication)` that returns a dict with `"pf"` or `"design"`.
        problems: A list, or a dict by label. Each is a benchmark's name, or a `Benchmark`. One
            with a cost is optimized.
        seeds: The seeds, or how many, from 0.
        executor: A `concurrent.futures.Executor` or a Dask `Client`, to run whole replications on.
        store: A folder that keeps each replication as it ends. The same call again runs only
            those that are missing, that raised, or whose method, problem or options have changed.
        device: Where tensors live.
        progress: By default shown on a terminal or in a notebook.
        **options: For every study, as for `failure_probability`, such as `max_calls`.
    """
    for name in {"method", "seed"}.intersection(options):
        raise TypeError(f"compare takes {name}s=, not {name}=.")
    _checked_options(executor=executor, **options)
    methods, problems = _labelled(methods, "method"), _labelled(problems, "problem")
    rows = {
        (problem, method): _measure(problems[problem], methods[method], options)
        for problem in problems
        for method in methods
    }
    seeds, device = _checked_seeds(seeds), str(choose_device(device))
    execute = partial(replications.on_executor, executor)
    found = _replicate(
        rows,
        [Replication(seed, device=device) for seed in seeds],
        _opened(store),
        partial(
            replications.run,
            execute=replications.in_process if executor is None else execute,
            progress=progress,
        ),
    )
    records = [
        found[row, seed] | {"problem": row[0], "method": row[1]} for row in rows for seed in seeds
    ]
    if raised := [record["raised"] for record in records if "raised" in record]:
        warn(f"{len(raised)} of {len(records)} replications raised. The first: {raised[0]}")
    return Comparison(records)


def _replicate(
    rows: dict[Row, Measure],
    wanted: list[Replication],
    store: Records | None,
    run: Callable[[list[Job]], dict[Job, Record]],
) -> dict[tuple[Row, int], Record]:
    """Records by row and seed. A store keeps them by fingerprint, so labels play no part."""

    def identity(row: Row) -> str:
        return fingerprint([rows[row], wanted[0].device])

    keys = {row: store.resolve(identity(row)) if store else "" for row in rows}
    kept = {row: succeeded(store.of(key)) if store else [] for row, key in keys.items()}
    found = {(row, record["seed"]): record for row in rows for record in kept[row]}
    jobs = {
        Job("/".join(row), measure, replication, store, keys[row]): row
        for row, measure in rows.items()
        for replication in wanted
        if (row, replication.seed) not in found
    }
    try:
        done = run(list(jobs))
    finally:
        # What the runs themselves change, such as a model's cache or counter, is no new problem.
        if store and jobs:
            for row, key in keys.items():
                store.alias(identity(row), key)
    return found | {(jobs[job], record["seed"]): record for job, record in done.items()}


def _measure(problem: Any, method: Any, options: dict[str, Any]) -> Measure:
    benchmark = _checked_benchmark(load(problem) if isinstance(problem, str) else problem)
    judge = judging.estimate if benchmark.cost is None else judging.optimize
    if isinstance(method, type):
        raise TypeError(
            f"{method.__name__} is a class. Pass a method's object, such as tvbo.methods.Auto(), "
            "and give that any acquisition=."
        )
    if callable(method):
        return partial(judge, problem, method)
    return partial(judge, problem, _checked_options(method=method).method, **options)


def _checked_options(**options: Any) -> Options:
    known = inspect.signature(failure_probability).parameters
    usual = {field.name: known[field.name].default for field in fields(Options)}
    for name in options.keys() - usual:
        raise TypeError(f"Unknown option {name!r}. {checks.suggest(name, usual)}")
    return Options(**usual | options)


def _checked_benchmark(benchmark: Any) -> Benchmark:
    if not (isinstance(benchmark, Benchmark) and isinstance(benchmark.reference, Reference)):
        raise TypeError(
            "A problem needs its right answer. Pass a benchmark's name, or "
            "tvbo.benchmarks.Benchmark(problem=..., reference=tvbo.benchmarks.Reference(pf=...))."
        )
    if getattr(benchmark.problem, "model", None) is None:
        raise ValueError("A benchmark needs a tvbo problem with a model to run.")
    if not 0 <= checks.finite(benchmark.reference.pf, "The reference pf") <= 1:
        raise ValueError(f"The reference pf is {benchmark.reference.pf}, which is no probability.")
    if benchmark.cost is not None:
        goal_of(benchmark)  # it checks the costs and bounds
    elif benchmark.problem.design:
        raise ValueError(
            "A benchmark with design variables needs a cost. Give it one, or fix them."
        )
    return benchmark


def _labelled(given: Any, what: str) -> dict[str, Any]:
    """An entry of a list is labelled by its name; failing that, or as a repeat, by its place."""
    if isinstance(given, Mapping):
        labelled = {str(label): entry for label, entry in given.items()}
    else:
        labelled = {}
        is_one = isinstance(given, str) or not isinstance(given, Iterable)
        for place, entry in enumerate([given] if is_one else given, start=1):
            name = entry if isinstance(entry, str) else getattr(entry, "name", None)
            labelled[f"{name or what} {place}" if not name or name in labelled else name] = entry
    if not labelled:
        raise ValueError(f"There is no {what} to compare.")
    return labelled


def _checked_seeds(seeds: Any) -> list[int]:
    listed = seeds if isinstance(seeds, Iterable) else range(checks.whole(seeds, "seeds"))
    checked = [int(checks.whole(seed, "Each seed", 0)) for seed in listed]
    if not checked or len(set(checked)) < len(checked):
        raise ValueError(f"seeds must be one or more different seeds, not {checked}.")
    return checked


def _opened(store: Any) -> Records | None:
    if store is None:
        return None
    if not isinstance(store, str | PathLike):
        raise TypeError(f"store must be the path of a folder, not {store!r}.")
    records = Records(Path(store).expanduser().absolute())
    try:
        records.folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise ValueError(f"store must be a folder that can be written: {error}") from error
    return records
