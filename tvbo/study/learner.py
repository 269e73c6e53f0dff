"""Takes a method through its steps, and ends the study if the method cannot."""

import math
from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial

import torch

from tvbo.learning.fragility import fragility_of
from tvbo.learning.governing import with_entries
from tvbo.learning.margin_kinds import remedy
from tvbo.learning.public import public_model
from tvbo.learning.scatter_check import scatter_warning
from tvbo.learning.task import Learning, Step, Task
from tvbo.notices import NotConvergedWarning, warn
from tvbo.results.deferred import Deferred
from tvbo.results.result import Result
from tvbo.simulators.faults import is_simulators_fault
from tvbo.storage.answers import Answer, recall, remember
from tvbo.storage.run import Run
from tvbo.study.basis import basis_of, record_basis
from tvbo.study.digest import digest
from tvbo.study.ledger import Ledger
from tvbo.study.options import Options
from tvbo.study.question import question_of
from tvbo.tensors import RandomStream

_HOPELESS_START = 6  # so many failed runs, with none that worked, mean a broken model
_HOPELESS_STREAK = 25  # so many failed runs in a row mean that the simulator has broken down
_STEPS_PER_ASK = 3  # a method that proposes nothing for so many steps has run out of points
_CALLS_PER_ARGUMENT = 8  # the least default budget, so that many inputs leave room to learn


class Learner:
    """Attributes: `result`, which is None until the study is done."""

    def __init__(
        self,
        task: Task,
        options: Options,
        ledger: Ledger,
        log: Callable[[Mapping[str, float]], None],
        model_changes: list[str],
    ) -> None:
        self._model_changes = model_changes
        self._task, self._options, self._ledger, self._log = task, options, ledger, log
        default = max(options.method.default_budget, _CALLS_PER_ARGUMENT * task.space.dim)
        self._budget = default if options.max_calls is None else options.max_calls
        task.budget = self._budget
        self._question = question_of(task, options, ledger.subject) if ledger.store else {}
        self._learning: Learning | None = None
        self._modelled: list[str] = []  # the outputs that `_learning` knows
        self._step: Step | None = None
        self._finished_at_start = ledger.finished
        self._seen: int | None = None  # how many runs had finished when the method last looked
        self._shown = self._tally  # the ledger as the task's observations have it
        self.result: Result | None = None

    @property
    def model_is_broken(self) -> bool:
        """Whether the first runs asked for have all failed, and no other has worked.

        They are taken in the order of asking, since a crash often comes back before a success.
        """
        count = max(1, min(_HOPELESS_START, self._budget))
        first = sorted(self._ledger.asked, key=lambda run: run.id)[:count]
        return sum(bool(run.error) for run in first) == count and not self._ledger.outputs

    def update(self) -> None:
        """Let the method see the runs that have finished since it last looked."""
        if self._ledger.finished == self._seen:
            return
        answer = self._recall()
        self._seen, self.result = self._ledger.finished, None
        if answer is None:
            self._next_step()
        else:
            self._accept(answer)

    def ask(self, count: int) -> list[Run]:
        """Open up to `count` runs. Call `update` first."""
        count = 0 if self._streak_of_errors() else min(count, self._calls_left)
        runs: list[Run] = []
        # A step may propose too few, as at the end of a stage. The next one may have more.
        for _ in range(_STEPS_PER_ASK):
            if self.result is not None or count <= 0:
                return runs
            new = self._propose(count - len(runs))
            runs += new
            must_wait = not new and self._ledger.pending
            if len(runs) == count or must_wait:
                return runs
            self._next_step()
        if self.result is None and not self._ledger.pending:
            self._finish(self.so_far("the method found no new point worth running"))
        return runs

    @torch.no_grad()
    def so_far(self, reason: str) -> Result:
        """The best answer as things stand."""
        if self._step is None or self._step.conclude is None:
            reason = f"{reason} (there are too few runs for an estimate)"
            return self._completed(Result(pf=math.nan, interval=(0.0, 1.0), reason=reason))
        result = with_entries(self._step.conclude(), self._task)
        return self._completed(replace(result, converged=False, reason=reason))

    def surrogate(self) -> Deferred:
        """The model of the runs as they stand. It is fitted only if it is wanted and is missing."""
        self._show_observations()
        task, outputs = self._task, self._ledger.modelled
        return Deferred(partial(public_model, task, task.observed, task.predictors, outputs))

    @property
    def _calls_left(self) -> int:
        return self._budget - len(self._ledger.asked)

    @property
    def _tally(self) -> tuple[int, int, int]:
        return len(self._ledger.runs), self._ledger.finished, len(self._ledger.spared)

    def _show_observations(self) -> None:
        self._shown = self._tally
        task, options = self._task, self._options
        pool_numbers = options.method.takes_any_simulator and task.surrogate is None
        task.observed = digest(self._ledger, task, options.on_error == "failure", pool_numbers)

    @torch.no_grad()
    def _propose(self, count: int) -> list[Run]:
        assert self._step is not None
        ledger, spared = self._ledger, None
        runs: list[Run] = []
        # `data=` may hold the very points that the method asks for. It then moves on to others.
        while len(runs) < count and spared != len(ledger.spared):
            spared, wanted = len(ledger.spared), count - len(runs)
            if self._shown != self._tally:
                self._show_observations()
            runs += ledger.open(self._step.propose(wanted)[:wanted])
        return runs

    def _next_step(self) -> None:
        try:
            self._resume_method()
        except BaseException:
            self._learning = self._seen = None  # start afresh from the runs, if asked again
            raise

    @torch.no_grad()
    def _resume_method(self) -> None:
        task, ledger = self._task, self._ledger
        self._show_observations()
        # The model's first run may show other outputs than `data=` suggested. Then start anew.
        overturned = self._modelled and self._modelled != list(task.observed.outputs)
        self._modelled = list(task.observed.outputs)
        if self._learning is None or overturned:
            task.stream = RandomStream([task.seed, 3, len(ledger.runs)], task.device)
            self._learning = self._options.method.learn(task)
            if ledger.store is not None:
                record_basis(ledger.store, task)
        try:
            self._step = next(self._learning)
        except StopIteration as end:
            self._learning = None
            self._finish(with_entries(end.value, task))
            return
        if self._step.progress is not None:
            self._log({"calls": ledger.calls_made, **self._step.progress})
        if not ledger.pending:
            self._stop_if_stuck()

    def _stop_if_stuck(self) -> None:
        if self._calls_left <= 0:
            reason = f"the budget of {self._budget} calls is used up; raise max_calls to go on"
            reason += remedy(self._task.predictors.values())
            self._finish(self.so_far(reason), out_of_budget=True)
        elif error := self._streak_of_errors():
            # Not remembered, so that the same call again has another try.
            self.result = self.so_far(f"the last {_HOPELESS_STREAK} runs all failed: {error}")

    def _streak_of_errors(self) -> str | None:
        """The last error, if the simulator seems to have broken down."""
        if self._ledger.finished <= self._finished_at_start:
            return None
        errors = [run.error for run in self._ledger.asked if not run.is_pending]
        if self._options.on_error == "failure":  # then the simulator's own errors are results
            errors = [None if error and is_simulators_fault(error) else error for error in errors]
        is_hopeless = len(errors) >= _HOPELESS_STREAK and all(errors[-_HOPELESS_STREAK:])
        return errors[-1] if is_hopeless else None

    def _completed(self, result: Result) -> Result:
        return replace(
            result,
            calls=len(self._ledger.asked),
            method=self._options.method.name,
            runs=self._ledger.table(),
            history=list(self._ledger.history),
            surrogate_source=self.surrogate(),
            fragility_source=fragility_of(self._task, result.design or self._task.design),
            model_changes=self._model_changes,
            basis=basis_of(self._task, result.design),
        )

    def _finish(self, result: Result, out_of_budget: bool = False) -> None:
        answer = Answer(self._completed(result), self._ledger.finished, out_of_budget)
        if self._ledger.store is not None:
            remember(self._ledger.store, self._question, answer)
        self._accept(answer)
        if text := scatter_warning(self._task, result):
            warn(text)

    def _accept(self, answer: Answer) -> None:
        self.result = self._completed(answer.result)
        if answer.out_of_budget:
            warn(f"Not converged: {answer.result.reason}.", NotConvergedWarning)

    def _recall(self) -> Answer | None:
        """The stored answer, unless there are new runs, or a larger budget to go on with."""
        ledger = self._ledger
        if ledger.store is None or ledger.pending:
            return None
        answer = recall(ledger.store, self._question)
        if answer is None or answer.runs != ledger.finished:
            return None
        return None if answer.out_of_budget and self._calls_left > 0 else answer
