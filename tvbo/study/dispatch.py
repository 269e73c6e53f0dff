"""Starts runs, commits each outcome as it arrives, and retries the runs that a machine lost."""

import queue
import threading
from collections import Counter, deque
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from tvbo.notices import warn
from tvbo.problem.base import MARGIN, BaseProblem
from tvbo.problem.outputs import read_outputs
from tvbo.simulators.executors import Workers
from tvbo.simulators.faults import is_eviction, message_of, retries_after
from tvbo.storage.run import Run
from tvbo.study.ledger import Ledger
from tvbo.study.outcomes import Judge

Job = Sequence[Run]  # the runs of one call of the model
_POLL = 0.2  # seconds; an endless wait would miss a Ctrl-C that comes just as it begins


@dataclass
class Arrival:
    """How a job ended. With neither runs nor a fault, a machine lost it."""

    job: Job
    runs: list[Run] = field(default_factory=list)
    raised: BaseException | None = None  # by the model
    fault: BaseException | None = None  # what must stop the study


class Dispatcher:
    """Runs jobs in this process, or on the user's executor.

    The thread that receives an outcome stores it at once, so none is lost while the method
    computes. The method then sees one job at a time, so its choices depend on their order alone.
    """

    def __init__(self, problem: BaseProblem, executor: Any, judge: Judge, ledger: Ledger) -> None:
        self._problem, self._judge, self._ledger = problem, judge, ledger
        self._workers = None if executor is None else Workers(executor)
        self._in_process: deque[Job] = deque()  # without an executor, jobs wait for `collect`
        self._futures: dict[int, Future[Any]] = {}  # by the id of the job's first run
        self._arrivals: queue.SimpleQueue[Arrival] = queue.SimpleQueue()
        self._in_order = threading.Lock()
        self._lost: deque[Job] = deque()
        self._losses: Counter[int] = Counter()  # how often each job was lost
        self._is_alone = False  # whether a lost job is being retried by itself
        self.running = 0  # runs started and not yet collected
        self.last_exception: BaseException | None = None

    def room(self, batch: int) -> int:
        """How many runs may start now. None, until a batch in process or a retry has ended."""
        return 0 if self._lost or self._is_alone or self._in_process else batch - self.running

    def start(self, runs: Sequence[Run]) -> None:
        self.running += len(runs)
        for job in [runs] if self._problem.vectorized else [[run] for run in runs]:
            self._submit(job)

    def collect(self) -> None:
        """Wait for the next job to end, and hand its runs to the ledger."""
        if self._in_process:
            job = self._in_process.popleft()
            self._arrived(job, self._call(job))
        arrival = self._wait()
        self._futures.pop(arrival.job[0].id, None)
        self._absorb(arrival)
        if arrival.runs and self._workers is not None:
            self._workers.note_progress()
        if arrival.fault is not None:
            raise arrival.fault
        if not arrival.runs:
            self._losses[arrival.job[0].id] += 1
            if arrival.raised and is_eviction(message_of(arrival.raised)):
                self._submit(arrival.job)
                return
            self._lost.append(arrival.job)
        self._is_alone = bool(self._lost) and not self._futures
        if self._is_alone:
            # One at a time, so that a run which kills its worker takes no other with it.
            self._submit(self._lost.popleft())

    def close(self) -> None:
        """Cancel what has not begun. What is running is still stored when it ends."""
        for future in self._futures.values():
            future.cancel()
        while not self._arrivals.empty():
            self._absorb(self._arrivals.get())
        if self._workers is not None:
            self._workers.close()

    def _wait(self) -> Arrival:
        while True:
            if self._workers is not None:
                self._workers.watch()
            with suppress(queue.Empty):
                return self._arrivals.get(timeout=_POLL)

    def _call(self, job: Job) -> Callable[[], Any]:
        """The model with its arguments. A worker can run that without importing tvbo."""
        model, columns = self._problem.model, self._problem.columns
        assert model is not None
        if self._problem.vectorized:
            table = {name: np.array([run.inputs[name] for run in job]) for name in columns.names}
            return partial(model, **columns.arrays(table))
        return partial(model, **columns.arguments(job[0].inputs))

    def _submit(self, job: Job) -> None:
        if self._workers is None:
            self._in_process.append(job)
            return
        future = self._workers.submit(self._call(job))
        self._futures[job[0].id] = future
        future.add_done_callback(lambda done: self._arrived(job, done.result))

    def _arrived(self, job: Job, result: Callable[[], Any]) -> None:
        """Judge and store what `result` returns or raises. Any thread may call this."""
        arrival = Arrival(job)
        try:
            value = result()
        except Exception as error:
            value, arrival.raised = None, error
        except BaseException as interrupt:
            value, arrival.fault = None, interrupt
        with self._in_order:
            try:
                if arrival.fault is None and not self._deserves_retry(arrival):
                    self._record(arrival, value)
            except BaseException as fault:  # a callback's exceptions would be swallowed
                arrival.fault = fault
            self._arrivals.put(arrival)

    def _deserves_retry(self, arrival: Arrival) -> bool:
        if arrival.raised is None:
            return False
        return self._losses[arrival.job[0].id] < retries_after(message_of(arrival.raised))

    def _record(self, arrival: Arrival, value: Any) -> None:
        job, values = arrival.job, [value] * len(arrival.job)
        if self._problem.vectorized and arrival.raised is None:
            values = _rows(value, len(job))
        for run, one in zip(job, values, strict=True):
            try:
                arrival.runs.append(self._finished(run, one, arrival.raised))
                # A run left over from an interrupted call may have stored this outcome already.
                self._ledger.commit(arrival.runs[-1])
            except Exception as fault:  # one bad run must not cost the others
                arrival.fault = arrival.fault or fault

    def _finished(self, run: Run, value: Any, raised: BaseException | None) -> Run:
        if raised is not None:
            return self._judge.failed(run, raised)
        try:
            return self._judge.returned(run, value)
        except (TypeError, ValueError) as malformed:
            # Before any run has worked, this is a mistake in the model, not a mishap.
            if not self._judge.outputs:
                raise
            run = self._judge.failed(run, malformed)
            warn(f"A run is counted as failed. {malformed}")
            return run

    def _absorb(self, arrival: Arrival) -> None:
        self.running -= len(arrival.runs)
        self.last_exception = arrival.raised or self.last_exception
        for run in arrival.runs:
            self._ledger.absorb(run)


def _rows(value: Any, count: int) -> list[Any]:
    """What a vectorized model returned, as it would have been run by run."""
    columns = read_outputs(value, count)
    rows = [{name: column[i] for name, column in columns.items()} for i in range(count)]
    return rows if isinstance(value, Mapping) else [row[MARGIN] for row in rows]
