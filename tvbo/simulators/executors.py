"""The user's executor or Dask client, behind one interface."""

import time
from collections.abc import Callable
from concurrent.futures import BrokenExecutor, Future, ProcessPoolExecutor
from typing import Any

from tvbo.notices import warn
from tvbo.simulators.slurm import Jobs

_LOOK_EVERY = 5.0  # seconds; Dask restarts a dead worker in less


class Workers:
    def __init__(self, executor: Any) -> None:
        self._client = executor if hasattr(executor, "get_executor") else None
        self._executor = executor if self._client is None else executor.get_executor(pure=False)
        self._jobs = Jobs.of(self._client)
        self._own_pool: ProcessPoolExecutor | None = None
        self._last_look = time.monotonic()
        self._empty_looks = 0

    def submit(self, call: Callable[[], Any]) -> Future[Any]:
        self._empty_looks = 0
        try:
            return self._executor.submit(call)
        except BrokenExecutor:
            if not isinstance(self._executor, ProcessPoolExecutor):
                raise
            self._executor = self._own_pool = _like(self._executor)
            return self._executor.submit(call)

    def watch(self) -> None:
        """Call this while waiting. To have no worker is no error, since a queue may bring some."""
        if self._client is None or time.monotonic() < self._last_look + _LOOK_EVERY:
            return
        self._last_look = time.monotonic()
        workers = len(self._client.nthreads())
        if self._jobs is not None:
            self._jobs.replace_ended(workers)
        self._empty_looks = 0 if workers else self._empty_looks + 1
        if self._empty_looks == 2:  # a single look may fall within a restart
            remedy = "see squeue" if self._jobs else "start some"
            warn(
                "The Dask cluster has no workers. The study waits for one: "
                f"{remedy}, or press Ctrl-C, which keeps the finished runs."
            )

    def note_progress(self) -> None:
        if self._jobs is not None:
            self._jobs.ended_in_a_row = 0

    def close(self) -> None:
        """The user's own executor stays open."""
        if self._own_pool is not None:
            self._own_pool.shutdown(wait=False)


def _like(pool: ProcessPoolExecutor) -> ProcessPoolExecutor:
    """A fresh pool with the same settings: one dead worker breaks a process pool for good."""
    settings = ("max_workers", "mp_context", "initializer", "initargs")
    return ProcessPoolExecutor(**{name: getattr(pool, f"_{name}") for name in settings})
