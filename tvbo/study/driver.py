"""A study that makes its own runs."""

from collections import deque
from contextlib import closing, nullcontext

from tvbo.results.progress import Update, progress_line
from tvbo.results.result import Result
from tvbo.simulators.faults import is_machines_fault
from tvbo.storage.store import StoreError
from tvbo.study.dispatch import Dispatcher
from tvbo.study.outcomes import Judge
from tvbo.study.study import Study


class DrivenStudy(Study):
    def run(self) -> Result:
        """Keep `batch` runs in flight until the study is done, with the store to itself."""
        problem, options, ledger = self._task.problem, self._options, self._ledger
        with ledger.store.driven() if ledger.store else nullcontext():
            ledger.reload()
            if self._learner.model_is_broken:
                ledger.reopen_failed()  # it may have been mended since
            else:
                ledger.reopen_failed(only=is_machines_fault)
            judge = Judge(self._task, options.on_error, ledger.outputs)
            dispatcher = Dispatcher(problem, options.executor, judge, ledger)
            try:
                with closing(dispatcher), progress_line(options.progress) as show:
                    return self._loop(dispatcher, show)
            except BaseException as error:
                self._attach_runs(error)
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

    def _prepare_retry(self) -> str:
        if all(is_machines_fault(run.error) for run in self._ledger.asked if run.error):
            return "No worker lived to finish one. Check the machines, and call again."
        return "Mend the model, and call again."

    def _attach_runs(self, error: BaseException) -> None:
        """Put the finished runs on the exception that ends the study, so that none is lost."""
        ledger = self._ledger
        if ledger.calls_made:
            error.runs = ledger.table()  # type: ignore[attr-defined]
            all_stored = ledger.store is not None and not isinstance(error, StoreError)
            place = self._options.store if all_stored else "this exception's `runs`"
            error.add_note(f"tvbo kept the {ledger.calls_made} finished runs in {place}.")
