"""A study that makes its own runs."""

from collections import deque
from contextlib import closing, nullcontext

from tvbo.results.progress import Update, progress_line
from tvbo.results.result import Result
from tvbo.simulators.faults import OutputsChanged, is_change_of_outputs, is_machines_fault
from tvbo.storage.run import Run, columns
from tvbo.storage.store import StoreError
from tvbo.study.dispatch import Dispatcher
from tvbo.study.outcomes import Judge
from tvbo.study.study import Study

_CHANGED_RUNS = 3  # in a row show that the model has changed; one may be a file cut short


class DrivenStudy(Study):
    def run(self, spent: int = 0) -> Result:
        """Keep `batch` runs in flight until the study is done, with the store to itself.

        `spent` is the part of a shared budget that has been taken off `max_calls`.
        """
        self._learner.spent = spent
        problem, options, ledger = self._task.problem, self._options, self._ledger
        with ledger.store.driven() if ledger.store else nullcontext():
            ledger.reload()
            if self._learner.model_is_broken:
                ledger.reopen(ledger.failed())  # it may have been mended since
            else:
                ledger.reopen([*ledger.failed(is_machines_fault), *self._changed_runs()])
            judge = Judge(self._task, options.on_error, ledger.outputs)
            dispatcher = Dispatcher(problem, options.executor, judge, ledger)
            try:
                with closing(dispatcher), progress_line(options.progress) as show:
                    return self._loop(dispatcher, show)
            except BaseException as error:
                self._attach_runs(error, judge.changed)
                raise

    def _loop(self, dispatcher: Dispatcher, show: Update) -> Result:
        ledger, batch = self._ledger, self._options.batch
        interrupted = deque(ledger.pending)  # what was in flight when an earlier call ended
        while ledger.pending or not self.done:
            # Fill every free place, or as many as the method has runs for.
            while free := dispatcher.room(batch):
                runs = [interrupted.popleft() for _ in range(min(free, len(interrupted)))]
                runs = runs or [ledger.runs[trial.id] for trial in self.ask(free)]
                if not runs:
                    break
                dispatcher.start(runs)
            if dispatcher.running:
                last_step = ledger.history[-1] if ledger.history else None
                show(ledger.calls_made, dispatcher.running, last_step)
                dispatcher.collect()
                self._last_exception = dispatcher.last_exception
                self._check_runs()
        return self.result()

    def _sync(self) -> None:
        """There is nothing to take in: this study holds the store's lock."""

    def _changed_runs(self) -> list[Run]:
        """The last runs, if they show that the model's outputs have changed for good."""
        streak = self._ledger.streak(is_change_of_outputs)
        return streak if len(streak) >= _CHANGED_RUNS else []

    def _check_runs(self) -> None:
        super()._check_runs()
        if changed := self._changed_runs():
            raise OutputsChanged(
                f"The last {len(changed)} runs do not fit the earlier ones. Undo the change to the "
                "model and call again, or start a new study with a new store. "
                f"The last error was {changed[0].error}"
            )

    def _prepare_retry(self) -> str:
        if all(is_machines_fault(run.error) for run in self._ledger.asked if run.error):
            return "No worker lived to finish one. Check the machines, and call again."
        return "Mend the model, and call again."

    def _attach_runs(self, error: BaseException, changed: list[Run]) -> None:
        """Put the finished runs on the exception that ends the study, so that none is lost."""
        ledger = self._ledger
        if ledger.calls_made:
            error.runs = ledger.table()  # type: ignore[attr-defined]
            all_stored = ledger.store is not None and not isinstance(error, StoreError)
            place = self._options.store if all_stored else "this exception's `runs`"
            error.add_note(f"tvbo kept the {ledger.calls_made} finished runs in {place}.")
        if isinstance(error, OutputsChanged) and changed:
            own = self._task.problem.columns
            table = columns(changed, own.names, list(changed[-1].outputs or ()))
            error.changed_runs = own.for_user(table)  # type: ignore[attr-defined]
            error.add_note("The runs with the new outputs are in this exception's `changed_runs`.")
