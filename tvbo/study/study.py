"""Ask and tell: a study whose runs are made by its user."""

import secrets
from collections.abc import Callable, Mapping, Sequence
from os import PathLike
from typing import Any

import numpy as np
import torch
from botorch.models.model import Model

from tvbo.learning.acquiring import try_parts
from tvbo.learning.goal import Goal
from tvbo.learning.task import Method, Task, gpu_pays
from tvbo.methods import Auto
from tvbo.methods.auto.curve_goals import check_curve_goal, with_system_bound
from tvbo.notices import NotConvergedWarning, warn
from tvbo.problem import Measured, Problem, SpectralProblem, Survived, checks
from tvbo.problem.design import Constraints
from tvbo.problem.evidence import checked_given
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result
from tvbo.storage.encoding import difference
from tvbo.storage.run import Run, Trial
from tvbo.storage.store import Store
from tvbo.study.data import Data
from tvbo.study.learner import Learner
from tvbo.study.ledger import Ledger
from tvbo.study.options import OnError, Options, Surrogate, check_problem, suggesting_options
from tvbo.study.outcomes import Judge
from tvbo.study.provenance import Provenance
from tvbo.study.rounding import Rounding
from tvbo.tensors import choose_device

__all__ = ["NotConvergedWarning", "Study"]


class Study:
    """A study that you drive: `ask` for trials, run them anywhere, and `tell` their values.

    It takes the arguments of `failure_probability`, or with `cost` those of `optimize`. With a
    `store`, any process can carry on with it, at any time.
    """

    @suggesting_options
    def __init__(
        self,
        problem: Problem | SpectralProblem,
        *,
        at: Design | None = None,
        given: Sequence[Survived | Measured] = (),
        cost: Callable[..., float] | None = None,
        failure_cost: Any = None,
        discount_rate: float = 0.0,
        period: float = 1.0,
        charge: str = "first-failure",
        max_pf: Any = None,
        max_hazard: float | None = None,
        constraints: Constraints | None = None,
        start: Design | None = None,
        method: str | Method = "auto",
        tolerance: float = 0.05,
        max_calls: int | None = None,
        batch: int = 1,
        executor: Any = None,
        store: str | PathLike[str] | None = None,
        data: Any = None,
        on_error: OnError = "skip",
        surrogate: Surrogate | None = None,
        seed: int | None = None,
        device: str | torch.device | None = None,
        progress: bool | None = None,
    ) -> None:
        check_problem(problem)
        self._options = chosen = Options.among(locals())
        if cost is None:
            if not (failure_cost is None and max_pf is None and start is None):
                raise ValueError(
                    "failure_cost, max_pf and start are for optimizing: pass cost too."
                )
            if constraints is not None or max_hazard is not None:
                raise ValueError("max_hazard and constraints are for optimizing: pass cost too.")
            goal, design = None, problem.checked_design(at, "at")
        else:
            if at is not None:
                raise ValueError("at= fixes the design. To optimize from a design, pass start=.")
            max_pf = max_pf if max_hazard is None else with_system_bound(max_pf)
            goal = Goal(
                problem, cost, failure_cost, discount_rate, period, charge, max_pf, constraints
            )
            design = goal.allowed(
                problem.checked_design(start or problem.joint_inputs.middle, "start")
            )
        seed = secrets.randbits(32) if chosen.seed is None else int(chosen.seed)
        device = choose_device(device, lambda: gpu_pays(problem, tolerance))
        settings = chosen.tolerance, chosen.batch, chosen.surrogate, seed, device
        self._task = task = Task(
            problem, design, goal, *settings, checked_given(given, problem), max_hazard
        )
        check_curve_goal(task)
        chosen.method.check(task)
        if goal is not None and not isinstance(chosen.method, Auto):
            goal.check_is_plain(chosen.method.name)
        try_parts(task, getattr(chosen.method, "acquisition", None))
        self._unchecked_data = data = None if chosen.data is None else Data(chosen.data, task)
        rounding = Rounding(task)
        self._ledger = Ledger(task, self._open_store(), rounding)
        self._check_data()
        model_changes = self._check_model()
        if data is not None:
            self._ledger.adopt(data.runs)
        self._learner = Learner(task, chosen, self._ledger, self._log, model_changes)
        self._last_exception: BaseException | None = None

    @property
    def pending(self) -> list[Trial]:
        """The trials that have been asked for and not yet told."""
        self._sync()
        return list(map(self._trial, self._ledger.pending))

    @property
    def done(self) -> bool:
        """Whether the study has its answer, or can do no more."""
        self._update()
        return self._learner.result is not None

    @property
    def surrogate(self) -> Model:
        """The BoTorch model of the runs so far, as `Result.surrogate` describes it."""
        self._update()
        return self._learner.surrogate()()

    def ask(self, count: int = 1) -> list[Trial]:
        """Up to `count` new trials: fewer, or none, if the study must wait for pending ones."""
        self._task.batch = max(self._task.batch, checks.whole(count, "count", 0))
        self._update()
        return list(map(self._trial, self._learner.ask(count)))

    def tell(
        self, trial: Trial | int, value: Any = None, *, error: BaseException | str | None = None
    ) -> None:
        """Report what the model returned for a trial, or the `error` that it ended with.

        If this raises, nothing is recorded, and a pending trial can be told again.
        """
        self._sync()
        run = self._pending_run(trial)
        if (value is None) == (error is None):
            raise ValueError(f"Tell trial {run.id} either a value or an error=.")
        judge = Judge(self._task, self._options.on_error, self._ledger.outputs)
        run = judge.returned(run, value) if error is None else judge.failed(run, error)
        if not self._ledger.commit(run):  # another process was quicker
            raise _told_twice(run)
        self._ledger.absorb(run)
        if isinstance(error, BaseException):
            self._last_exception = error

    def result(self) -> Result:
        """The answer. Before the study is done, the best so far, with `converged=False`."""
        self._update()
        return self._learner.result or self._learner.so_far("the study is still running")

    def _open_store(self) -> Store | None:
        task, path = self._task, self._options.store
        if path is None:
            return None
        problem = task.problem
        store = Store.for_problem(path, problem.description(), problem.columns.names, task.seed)
        # A run holds the position of a label, which means nothing in another list.
        if (
            difference(labels := store.problem.get("labels", {}), problem.columns.labels)
            is not None
        ):
            raise store.foreign(f"its runs have the labels {labels}, not {problem.columns.labels}")
        if self._options.seed is None:
            task.seed = store.seed
        return store

    def _check_model(self) -> list[str]:
        """Warn of what has changed in the model since it made the stored runs, and return that."""
        ledger, model = self._ledger, self._task.problem.model
        if ledger.store is None or model is None:
            return []
        provenance = Provenance(ledger.store, model, list(ledger.runs.values()))
        if changes := ", ".join(provenance.changes):
            if not ledger.is_first_problem:
                raise ledger.store.foreign(f"the problem differs, and so does {changes}")
            warn(
                f"The model has changed since it made the runs in {ledger.store.path}: {changes}. "
                "Those runs are still used. If it now computes something else, use a new store."
            )
        provenance.record()
        return provenance.changes

    def _trial(self, run: Run) -> Trial:
        return Trial(run.id, self._task.problem.columns.arguments(run.inputs))

    def _pending_run(self, trial: Trial | int) -> Run:
        number = trial.id if isinstance(trial, Trial) else trial
        run = self._ledger.runs.get(number)
        if run is None or run.imported:
            raise ValueError(f"This study has no trial {number!r}.")
        if isinstance(trial, Trial) and not _same(trial.inputs, own := self._trial(run).inputs):
            raise ValueError(f"This study's trial {number} has other inputs: {own}.")
        if not run.is_pending:
            raise _told_twice(run)
        return run

    def _sync(self) -> None:
        """Take in what other processes have asked and told."""
        if self._ledger.store is not None:
            self._ledger.store.refuse_if_driven()
            self._ledger.reload()

    def _update(self) -> None:
        self._sync()
        self._check_runs()
        self._learner.update()

    def _check_runs(self) -> None:
        """Stop if the runs so far show a mistake in the model or in `data=`."""
        if self._learner.model_is_broken:
            errors = [run.error for run in self._ledger.asked if run.error]
            raise RuntimeError(
                f"The first {len(errors)} runs all failed. {self._prepare_retry()} "
                f"The last error was {errors[-1]}"
            ) from self._last_exception
        data = self._unchecked_data
        self._check_data()
        if data is not None and self._unchecked_data is None:
            self._ledger.adopt(data.runs)  # a file's columns now have the outputs' own names

    def _prepare_retry(self) -> str:
        """Let a broken model's runs be made again, and return the advice for the user."""
        self._ledger.reopen_failed()
        return "They are pending again, to be told once the model works."

    def _check_data(self) -> None:
        """Check `data=` against the model's outputs, as soon as those are known."""
        if self._unchecked_data is not None and self._ledger.outputs:
            self._unchecked_data.check(self._ledger.modelled, self._ledger.outputs)
            self._unchecked_data = None

    def _log(self, step: Mapping[str, float]) -> None:
        self._ledger.log({key: x if key == "calls" else float(x) for key, x in step.items()})


def _same(given: Mapping[str, Any], own: Mapping[str, Any]) -> bool:
    """A field's last digits may differ between the process that asked and the one that tells."""
    return given.keys() == own.keys() and all(
        np.shape(given[name]) == x.shape and np.allclose(given[name], x, 0, 1e-5 * np.abs(x).max())
        if isinstance(x, np.ndarray)
        else given[name] == x
        for name, x in own.items()
    )


def _told_twice(run: Run) -> ValueError:
    return ValueError(f"Trial {run.id} has been told already.")
