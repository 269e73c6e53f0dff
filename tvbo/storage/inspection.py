"""Reading a store from outside its study: a summary, its result, and its runs as CSV or JSON."""

import json
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from tvbo.problem.modes import entry_name
from tvbo.results.result import Result, plain
from tvbo.results.summary import aligned, printable, probability
from tvbo.storage.answers import recall
from tvbo.storage.run import Run, columns
from tvbo.storage.store import Store
from tvbo.storage.tables import csv_text


def describe(store: Store) -> str:
    runs, history = store.runs(), store.history()
    state, answer = _state(store, runs)
    errors = [run.error for run in runs if run.error]
    pending, imported = sum(run.is_pending for run in runs), sum(run.imported for run in runs)
    counts = f"{len(runs) - pending} finished ({len(errors)} failed"
    counts += f", {imported} from data" * bool(imported) + f"), {pending} pending"
    rows = [("Study", f"{store.path.name}: {state}"), ("Runs", counts)]
    if errors:
        rows.append(("Last error", errors[-1]))
    if answer is not None:
        return f"{aligned(rows)}\n{answer}"
    if history:
        step = history[-1]
        rows.append(("Estimate so far", probability(step["pf"], step["lower"], step["upper"])))
    return aligned(rows)


def stored_result(store: Store) -> Result:
    """The answer with its runs. Before there is one, the last estimate, as not converged."""
    runs, history = store.runs(), store.history()
    state, result = _state(store, runs)
    if result is None:
        pending = sum(run.is_pending for run in runs)
        step = history[-1] if history else {"pf": math.nan, "lower": 0.0, "upper": 1.0}
        result = Result(
            pf=step["pf"],
            interval=(step["lower"], step["upper"]),
            reason=f"the study is {state} (runs pending: {pending})",
            calls=sum(not (run.imported or run.is_pending) for run in runs),
            basis=store.get("basis") or {},
        )
    basis = result.basis | {"arguments": store.arguments}
    return replace(result, runs=_table(store, runs), history=history, basis=basis)


def as_json(store: Store) -> str:
    """The finished runs as a dict of columns, which `data=` reads."""
    return json.dumps(plain(_table(store, store.runs())), indent=1) + "\n"


def as_csv(store: Store) -> str:
    table: dict[str, Any] = {}
    for name, column in _table(store, store.runs()).items():
        shape = max(map(np.shape, column), default=())  # an array gets a column for each entry
        cells = [np.broadcast_to(cell, shape).ravel() for cell in column] if shape else None
        entries = enumerate([column] if cells is None else np.transpose(cells))
        table |= {entry_name(name, shape, i): entry for i, entry in entries}
    rows = [list(table), *zip(*table.values(), strict=True)]
    # It may be printed, and a terminal would obey control characters.
    return csv_text([printable(x) if isinstance(x, str) else x for x in row] for row in rows)


def _state(store: Store, runs: Sequence[Run]) -> tuple[str, Result | None]:
    """In a word, and with the answer if the study has finished."""
    if store.is_driven_elsewhere:
        return "running", None
    answer = recall(store)
    if answer is None or answer.runs != len(runs) or any(run.is_pending for run in runs):
        return "paused", None
    return "finished", answer.result


def _table(store: Store, runs: Sequence[Run]) -> dict[str, np.ndarray]:
    own = [run for run in runs if run.outputs and not run.imported]
    outputs = dict.fromkeys(name for run in own or runs for name in run.outputs or ())
    table = columns(runs, store.arguments, list(outputs))
    for name, labels in store.problem.get("labels", {}).items():
        table[name] = np.array(labels, object)[table[name].astype(int)]
    for name in table.keys() & store.problem.get("seeds", ()):
        table[name] = table[name].astype(int)  # or a report would round it
    return table
