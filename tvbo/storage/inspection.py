"""Reading a store from outside its study: a summary, and its runs as CSV or JSON."""

import json

from tvbo.results.result import plain
from tvbo.results.summary import aligned, printable, probability
from tvbo.storage.answers import recall
from tvbo.storage.run import columns
from tvbo.storage.store import Store
from tvbo.storage.tables import csv_text

Cell = float | str | None


def describe(store: Store) -> str:
    runs, answer, history = store.runs(), recall(store), store.history()
    errors = [run.error for run in runs if run.error]
    pending, imported = sum(run.is_pending for run in runs), sum(run.imported for run in runs)
    if store.is_driven_elsewhere:
        state = "running"
    elif answer is None or pending or answer.runs != len(runs):
        state = "paused"
    else:
        state = "finished"
    counts = f"{len(runs) - pending} finished ({len(errors)} failed"
    counts += f", {imported} from data" * bool(imported) + f"), {pending} pending"
    rows = [("Study", f"{store.path.name}: {state}"), ("Runs", counts)]
    if errors:
        rows.append(("Last error", errors[-1]))
    if answer is not None and state == "finished":
        return f"{aligned(rows)}\n{answer.result}"
    if history:
        step = history[-1]
        rows.append(("Estimate so far", probability(step["pf"], step["lower"], step["upper"])))
    return aligned(rows)


def as_json(store: Store) -> str:
    """The finished runs as a dict of columns, which `data=` reads."""
    return json.dumps(_table(store), indent=1) + "\n"


def as_csv(store: Store) -> str:
    table = _table(store)
    rows = [list(table), *zip(*table.values(), strict=True)]
    # It may be printed, and a terminal would obey control characters.
    return csv_text([printable(x) if isinstance(x, str) else x for x in row] for row in rows)


def _table(store: Store) -> dict[str, list[Cell]]:
    runs = store.runs()
    own = [run for run in runs if run.outputs and not run.imported]
    outputs = dict.fromkeys(name for run in own or runs for name in run.outputs or ())
    table = plain(columns(runs, store.arguments, list(outputs)))
    for name, labels in store.problem.get("labels", {}).items():
        table[name] = [labels[int(position)] for position in table[name]]
    return table
