"""Long-lived processes that run replications, each on one thread and in capped memory."""

import gc
import multiprocessing
import os
import resource
import signal
from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from multiprocessing.connection import Connection, wait
from unittest import mock

from tvbo.comparison.records import Record
from tvbo.comparison.replications import Ended, Job, replicate

_ONE_THREAD = {f"{library}_NUM_THREADS": "1" for library in ("OMP", "OPENBLAS", "MKL", "OPENTURNS")}


def on_workers(workers: int, memory: float, jobs: Sequence[Job]) -> Ended:
    """Start the jobs in order."""
    waiting, pool = deque(jobs), [_Worker(memory) for _ in range(workers)]
    try:
        while True:
            for worker in pool:
                if waiting and worker.job is None:
                    worker.start(waiting.popleft())
            busy = {worker.pipe: worker for worker in pool if worker.job}
            if not busy:
                return
            for pipe in wait(list(busy)):
                yield busy[pipe].finish()
    finally:
        for worker in pool:
            worker.stop()


class _Worker:
    """Unlike in a process pool, a worker that dies takes only its own job with it."""

    pipe: Connection

    def __init__(self, memory: float) -> None:
        self._memory = memory
        self._process: multiprocessing.process.BaseProcess | None = None
        self.job: Job | None = None

    def start(self, job: Job) -> None:
        if self._process is None:
            context = multiprocessing.get_context("spawn")
            self.pipe, theirs = context.Pipe()
            # CUDA reserves far more address space than it uses, so it cannot start under a cap.
            cap = self._memory if job.replication.device == "cpu" else None
            self._process = context.Process(target=_serve, args=(theirs, cap))
            with mock.patch.dict(os.environ, _ONE_THREAD):  # libraries read these as they load
                self._process.start()
            theirs.close()
        self.job = job
        self.pipe.send((job.measure, job.replication))

    def finish(self) -> tuple[Job, Record]:
        job, self.job = self.job, None
        assert job is not None
        try:
            return job, self.pipe.recv()
        except (EOFError, ConnectionError):
            return job, {"raised": f"the worker died, with exit code {self.stop()}"}

    def stop(self) -> int | None:
        process, self._process = self._process, None
        if process is None:
            return None
        self.pipe.close()
        process.join(0 if self.job else 2)
        process.kill()
        process.join()
        return process.exitcode


def _serve(pipe: Connection, memory: float | None) -> None:
    signal.signal(signal.SIGINT, lambda *_: None)  # Ctrl-C is for the parent to act on
    if memory is not None:
        resource.setrlimit(resource.RLIMIT_DATA, (int(memory * 1e9),) * 2)
    with suppress(EOFError, ConnectionError):
        while True:
            gc.collect()  # or the last replication would count in the memory of the next
            pipe.send(replicate(*pipe.recv()))
