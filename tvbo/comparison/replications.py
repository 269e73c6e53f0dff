"""Running replications. Each is one method on one problem at one seed, and gives a record."""

import json
import multiprocessing
import traceback
import warnings
from collections.abc import Callable, Generator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor, as_completed
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from typing import Any

import cloudpickle
import torch
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress, TimeElapsedColumn

from tvbo.comparison.records import Record, Records
from tvbo.comparison.usage import hardware, measured
from tvbo.notices import NotConvergedWarning


@dataclass(frozen=True)
class Replication:
    """What a method must run with. `quick` asks for a tiny budget, only to see that it runs."""

    seed: int = 0
    quick: bool = False
    device: str = "cpu"


Measure = Callable[[Replication], Record]


@dataclass(frozen=True, eq=False)
class Job:
    """A replication that is still to run. Its record goes into `records`, under `key`."""

    label: str
    measure: Measure
    replication: Replication
    records: Records | None
    key: str


Ended = Generator[tuple[Job, Record], None, None]


def run(
    jobs: Sequence[Job], execute: Callable[[list[Job]], Ended], progress: bool | None
) -> dict[Job, Record]:
    """Keep each record as it ends. Jobs start seed by seed, so a run that is cut off is fair."""
    console = Console(markup=False, highlight=False, soft_wrap=True)
    is_watched = console.is_terminal or console.is_jupyter
    console.quiet = not (is_watched if progress is None else progress)
    columns = (*Progress.get_default_columns()[:2], MofNCompleteColumn(), TimeElapsedColumn())
    bar = Progress(
        *columns, console=console, transient=True, disable=console.quiet or not is_watched
    )
    done, in_order = {}, sorted(jobs, key=lambda job: job.replication.seed)
    # The filters are global, so replications on threads can leave theirs behind.
    with bar, warnings.catch_warnings(), closing(execute(in_order)) as ended:
        warnings.simplefilter("ignore", NotConvergedWarning)
        task = bar.add_task("replications", total=len(jobs))
        for job, record in ended:
            done[job] = record | {"seed": job.replication.seed}
            if job.records is not None:
                job.records.add(job.key, done[job])
            bar.advance(task)
            console.print(f"{len(done)}/{len(jobs)} {job.label} {_describe(done[job])}")
    return done


def replicate(measure: Measure, replication: Replication) -> Record:
    """It never raises. A measure that times a part of itself overrides the usage of the whole."""
    with measured() as usage, warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)  # the tables count these
        try:
            values = json.loads(json.dumps(measure(replication), default=lambda x: x.tolist()))
        except (Exception, SystemExit) as error:
            values = _raised(error)
    return usage | values | {"hardware": hardware(replication.device)}


def in_process(jobs: Sequence[Job]) -> Ended:
    yield from ((job, replicate(job.measure, job.replication)) for job in jobs)


def on_executor(executor: Any, jobs: Sequence[Job]) -> Ended:
    is_dask_client = hasattr(executor, "get_executor")
    pool = executor.get_executor(pure=False) if is_dask_client else executor
    if isinstance(executor, ThreadPoolExecutor):
        calls = [partial(replicate, job.measure, job.replication) for job in jobs]
    else:
        calls = [partial(_in_worker, _packed(job), job.replication) for job in jobs]
    futures: dict[Future[Record], Job] = {}
    try:
        for job, call in zip(jobs, calls, strict=True):
            futures[pool.submit(call)] = job
        for future in as_completed(futures):
            try:
                record = future.result()
            except Exception as error:  # the worker died, or could not unpack the job
                record = _raised(error)
            yield futures[future], record
    finally:
        for future in futures:
            future.cancel()


def _packed(job: Job) -> bytes:
    """A process pool's own pickle refuses lambdas, and classes made in a notebook."""
    try:
        return cloudpickle.dumps(job.measure)
    except Exception as error:
        raise TypeError(
            f"{job.label} cannot be sent to a worker: {error}. Use threads, or no executor."
        ) from error


def _in_worker(measure: bytes, replication: Replication) -> Record:
    threads = torch.get_num_threads()
    if multiprocessing.parent_process() is not None:
        torch.set_num_threads(1)  # workers share the cores, and OpenMP can hang after a fork
    try:
        return replicate(cloudpickle.loads(measure), replication)
    finally:
        torch.set_num_threads(threads)


def _raised(error: BaseException) -> Record:
    return {"raised": f"{type(error).__name__}: {error}", "traceback": traceback.format_exc()}


def _describe(record: Record) -> str:
    forms = {
        "calls": "{:,} calls",
        "error": "error {:+.1%}",
        "cost_error": "cost {:+.2%}",
        "seconds": "{:.1f} s",
        "raised": "RAISED {}",
    }
    facts = [form.format(record[key]) for key, form in forms.items() if record.get(key) is not None]
    facts += ["not converged"] * (record.get("converged") is False)
    return f"seed {record['seed']}: {', '.join(facts)}"
