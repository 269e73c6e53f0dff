"""Every run of a study, in memory and, if there is one, in its store."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tvbo.learning.task import Request, Task
from tvbo.problem.outputs import Shapes, shapes_of
from tvbo.storage.encoding import difference
from tvbo.storage.run import Run, columns
from tvbo.storage.store import Store
from tvbo.study.outcomes import flaw_in, modelled_outputs, presumed_outputs
from tvbo.study.question import subject_of
from tvbo.study.rounding import Rounding


class Ledger:
    """Only `commit` may be called from another thread.

    Attributes:
        subject: With a store, the digest of what is being studied. New runs carry it in their note.
    """

    def __init__(self, task: Task, store: Store | None, rounding: Rounding) -> None:
        self._task, self._arguments, self.store = task, task.problem.columns.names, store
        self._rounding = rounding
        self.subject = "" if store is None else subject_of(task)
        self.is_first_problem = (
            store is None or difference(store.problem, task.problem.description()) is None
        )
        self.runs: dict[int, Run] = {}  # finished ones stand in the order they finished
        # The notes of requests that an existing run answered, by point.
        self.spared: dict[tuple[float, ...], Mapping[str, Any]] = {}
        self.history: list[dict[str, float]] = []
        self.reload()

    @property
    def asked(self) -> list[Run]:
        return [run for run in self.runs.values() if not run.imported]

    @property
    def pending(self) -> list[Run]:
        return [run for run in self.runs.values() if run.is_pending]

    @property
    def finished(self) -> int:
        return len(self.runs) - len(self.pending)

    @property
    def calls_made(self) -> int:
        return len(self.asked) - len(self.pending)

    @property
    def outputs(self) -> Shapes:
        """What the model returns; empty until a run has worked."""
        return next((shapes_of(run.outputs) for run in self.asked if run.outputs), {})

    @property
    def modelled(self) -> list[str]:
        """The outputs that need a surrogate."""
        outputs = self.outputs
        return modelled_outputs(self._task, outputs) if outputs else presumed_outputs(self._task)

    @property
    def usable(self) -> list[Run]:
        """All runs, but for imported rows without a sound value of each modelled output."""
        needed, shapes = self.modelled, self.outputs

        def is_usable(run: Run) -> bool:
            if not run.imported or run.outputs is None:
                return True
            return bool(needed) and flaw_in(run.outputs, needed, self._task, shapes) is None

        return list(filter(is_usable, self.runs.values()))

    def note_of(self, run: Run) -> Mapping[str, Any]:
        """A run that was made for another subject has no note, like one from `data=`.

        Otherwise a method would count the checks that it made there as made here.
        """
        unmarked = self.subject if self.is_first_problem else None  # tvbo 0.1.0 marked no runs
        return run.note if run.note.get("subject", unmarked) == self.subject else {}

    def table(self) -> dict[str, np.ndarray]:
        table = columns(self.usable, self._arguments, list(self.outputs or self.modelled))
        return self._task.problem.columns.for_user(table)

    def reload(self) -> None:
        if self.store is not None:
            self.runs = {run.id: run for run in self.store.runs()}
            self.history = self.store.history()

    def open(self, requests: Sequence[Request]) -> list[Run]:
        """A pending run for each request, but never for a point that has a run already."""
        known, new = {run.point(self._arguments) for run in self.usable}, {}
        for request in requests:
            asked = dict(zip(self._arguments, request.point.tolist(), strict=True))
            possible = self._task.problem.columns.possible(asked)
            point = self._rounding.as_read(list(possible.values()))
            note, wanted = dict(request.note), request.point.tolist()
            if list(point) != wanted:
                note["unrounded"] = wanted  # or the method would ask for it again
            if point in known:
                self.spared[point] = note
            else:
                note |= {"subject": self.subject} if self.store else {}
                new[point] = Run(0, dict(zip(self._arguments, point, strict=True)), note)
        return self._add(list(new.values()))

    def adopt(self, runs: Sequence[Run]) -> None:
        """Take in earlier runs, but for those that are here already."""
        needed = self.modelled

        def content(run: Run) -> tuple[Any, ...]:
            outputs = run.outputs or {}
            names = needed if needed and outputs.keys() >= set(needed) else outputs
            values = frozenset((n, hash(np.asarray(outputs[n], float).tobytes())) for n in names)
            return run.point(self._arguments), run.error, values

        known = {content(run): run for run in self.runs.values()}
        self._add([run for run in runs if known.setdefault(content(run), run) is run])

    def commit(self, run: Run) -> bool:
        """Make a finished run durable. False if the store has an outcome for it already."""
        return self.store is None or self.store.finish(run)

    def absorb(self, run: Run) -> None:
        """Let the method see a finished run."""
        del self.runs[run.id]
        self.runs[run.id] = run

    def reopen_failed(self, only: Callable[[str], bool] = bool) -> None:
        """Make failed runs pending again: all, or `only` those with certain errors."""
        failed = [run for run in self.asked if run.error and only(run.error)]
        if failed and self.store is not None:
            self.store.reopen([run.id for run in failed])
        self.runs |= {run.id: replace(run, error=None) for run in failed}

    def log(self, step: dict[str, float]) -> None:
        self.history.append(step)
        if self.store is not None:
            self.store.log(step)

    def _add(self, runs: list[Run]) -> list[Run]:
        if self.store is None:
            added = [replace(run, id=len(self.runs) + i) for i, run in enumerate(runs, 1)]
        else:
            added = self.store.add(runs)
        self.runs |= {run.id: run for run in added}
        if len(added) < len(runs):
            self.reload()  # another process has just asked for the same point
        return added
