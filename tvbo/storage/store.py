"""A study on disk: one SQLite file, whose values are JSON. docs/simulators.md gives the format."""

import json
import sqlite3
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from os import PathLike
from pathlib import Path
from typing import Any, Self

import numpy as np

from tvbo.storage.database import StoreError, transaction
from tvbo.storage.encoding import decode_array, decode_numbers, encode, encode_array
from tvbo.storage.lock import Lock
from tvbo.storage.run import Run

__all__ = ["FORMAT_VERSION", "Store", "StoreError"]

FORMAT_VERSION = 2
_APPLICATION_ID = 0x7476626F  # "tvbo"
_SCHEMA = f"""
    BEGIN IMMEDIATE;
    PRAGMA application_id = {_APPLICATION_ID};
    PRAGMA user_version = 1;
    CREATE TABLE IF NOT EXISTS meta (key TEXT PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS history (step INTEGER PRIMARY KEY, value TEXT NOT NULL);
    CREATE TABLE IF NOT EXISTS runs (
        id INTEGER PRIMARY KEY, imported INTEGER NOT NULL, inputs TEXT NOT NULL,
        note TEXT NOT NULL, outputs TEXT, error TEXT, finished INTEGER
    );
"""
# A store moves to format 2 with its first array, so that older versions can read all others.
_TO_FORMAT_2 = (
    "CREATE TABLE arrays (run INTEGER NOT NULL, output TEXT NOT NULL, shape TEXT NOT NULL, "
    "data BLOB NOT NULL, PRIMARY KEY (run, output))",
    "PRAGMA user_version = 2",
)
_NEXT_FINISHED = "(SELECT coalesce(max(finished), 0) + 1 FROM runs)"


class Store:
    """Each operation is one transaction on its own connection, so any thread may call it.

    Attributes:
        arguments: The names of the simulator's arguments, with its terms in place of a field.
        problem: The description of the problem that the store was made for.
        seed: The seed of the study that made the store.
    """

    def __init__(self, path: str | PathLike[str]) -> None:
        """Open a store that exists, and check that all of it can be read."""
        self.path = Path(path).expanduser().resolve()
        self._lock = Lock(self.path.with_name(self.path.name + "-lock"))
        if not self.path.is_file():
            raise StoreError(f"There is no store at {self.path}.")
        self._check_format()
        with transaction(self.path) as db:
            meta = {key: json.loads(value) for key, value in db.execute("SELECT * FROM meta")}
            self.problem, self.seed = dict(meta["problem"]), int(meta["seed"])
            self.arguments: list[str] = list(meta["arguments"])
        self.runs()
        self.history()

    @classmethod
    def for_problem(
        cls, path: str | PathLike[str], problem: Mapping[str, Any], arguments: list[str], seed: int
    ) -> Self:
        """Open a store of runs with these `arguments`, or create it for the `problem` described."""
        path = Path(path).expanduser().resolve()
        if not path.parent.is_dir():
            raise StoreError(f"The store {path} cannot be made: there is no folder {path.parent}.")
        _create_if_blank(path, {"problem": problem, "arguments": arguments, "seed": seed})
        store = cls(path)
        if set(arguments) != set(store.arguments):
            raise store.foreign(_mismatch(store.arguments, arguments))
        store.refuse_if_driven()
        return store

    def foreign(self, reason: str) -> StoreError:
        return StoreError(
            f"The store {self.path} belongs to another problem: {reason}. "
            "Use another file; data= can bring these runs along."
        )

    def get(self, key: str) -> Any:
        with transaction(self.path) as db:
            row = db.execute("SELECT value FROM meta WHERE key = ?", [key]).fetchone()
            return row and json.loads(row[0])

    def put(self, key: str, value: Any) -> None:
        row = [key, encode(value)]
        with transaction(self.path) as db:
            db.execute("INSERT OR REPLACE INTO meta VALUES (?, ?)", row)

    def runs(self) -> list[Run]:
        """The finished runs in the order they finished, then the pending ones."""
        with transaction(self.path) as db:
            rows = db.execute("SELECT * FROM runs ORDER BY finished IS NULL, finished, id")
            runs = [self._run(*row[:-1]) for row in rows]
            # These are read second, so that they are there for a run that has only just finished.
            arrays = _arrays(db)
            return [
                replace(run, outputs={**run.outputs, **arrays[run.id]}) if run.outputs else run
                for run in runs
            ]

    def add(self, runs: Sequence[Run]) -> list[Run]:
        """Insert runs, and return them with their ids. No point is asked for twice."""
        added = []
        rows = [
            (encode({name: run.inputs[name] for name in self.arguments}), encode(dict(run.note)))
            for run in runs
        ]
        with transaction(self.path) as db:
            for run, (inputs, note) in zip(runs, rows, strict=True):
                cursor = db.execute(
                    "INSERT INTO runs SELECT NULL, :imported, :inputs, :note, :outputs, :error, "
                    f"CASE WHEN :imported THEN {_NEXT_FINISHED} END WHERE :imported OR "
                    "NOT EXISTS (SELECT 1 FROM runs WHERE inputs = :inputs AND NOT imported)",
                    {"imported": run.imported, "inputs": inputs, "note": note} | _outcome(run),
                )
                if cursor.rowcount:
                    added.append(replace(run, id=cursor.lastrowid or 0))
                    _add_arrays(db, added[-1])
        return added

    def finish(self, run: Run) -> bool:
        """Record a pending run's outcome. False if it has one already."""
        with transaction(self.path) as db:
            cursor = db.execute(
                f"UPDATE runs SET outputs = :outputs, error = :error, finished = {_NEXT_FINISHED} "
                "WHERE id = :id AND finished IS NULL",
                {"id": run.id} | _outcome(run),
            )
            if cursor.rowcount:
                _add_arrays(db, run)
            return cursor.rowcount == 1

    def reopen(self, ids: Sequence[int]) -> None:
        """Make failed runs pending again, and forget the answer that rested on them."""
        with transaction(self.path) as db:
            db.execute("DELETE FROM meta WHERE key = 'answer'")
            statement = "UPDATE runs SET error = NULL, finished = NULL WHERE id = ?"
            db.executemany(statement, [[i] for i in ids])

    def history(self) -> list[dict[str, float]]:
        with transaction(self.path) as db:
            rows = db.execute("SELECT value FROM history ORDER BY step")
            return [decode_numbers(value) for (value,) in rows]

    def log(self, step: dict[str, float]) -> None:
        with transaction(self.path) as db:
            db.execute("INSERT INTO history VALUES (NULL, ?)", [encode(step)])

    @property
    def is_driven_elsewhere(self) -> bool:
        with self._locking():
            return self._lock.is_held_elsewhere

    def refuse_if_driven(self) -> None:
        if self.is_driven_elsewhere:
            raise self._in_use()

    @contextmanager
    def driven(self) -> Iterator[None]:
        """Keep other studies out."""
        with self._locking():
            is_acquired = self._lock.acquire()
        if not is_acquired:
            raise self._in_use()
        try:
            yield
        finally:
            self._lock.release()

    @contextmanager
    def _locking(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StoreError(f"The store {self.path} cannot be locked ({error}).") from error

    def _run(self, id_: int, imported: int, inputs: str, note: str, *outcome: str | None) -> Run:
        point, (outputs, error) = decode_numbers(inputs), outcome
        return Run(
            id_,
            {name: point[name] for name in self.arguments},
            dict(json.loads(note)),
            None if outputs is None else decode_numbers(outputs),
            None if error is None else str(json.loads(error)),
            bool(imported),
        )

    def _in_use(self) -> StoreError:
        return StoreError(
            f"The store {self.path} is in use by another live study. "
            "Wait for that to end, or watch it with `tvbo show`."
        )

    def _check_format(self) -> None:
        with transaction(self.path) as db:
            if db.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
                raise StoreError(f"{self.path} is not a tvbo store. Use another file.")
            if (version := _version(db)) > FORMAT_VERSION:
                raise StoreError(
                    f"The store {self.path} has format {version}, which is newer than this tvbo "
                    f"(format {FORMAT_VERSION}). Upgrade tvbo."
                )
            if db.execute("PRAGMA quick_check").fetchone()[0] != "ok":
                raise StoreError(f"The store {self.path} is damaged. Restore it from a copy.")


def _mismatch(stored: Sequence[str], given: Sequence[str]) -> str:
    # The terms of a field are named as in c[17]@1f0c93ab, and the values of a path as in c[17].
    old, new = (list(dict.fromkeys(n.partition("[")[0] for n in ns)) for ns in (stored, given))
    if set(old) != set(new):
        return f"its runs have the arguments {old}, not {new}"
    column = min(set(stored) ^ set(given))
    changed = column.partition("[")[0]
    if "@" not in column:
        return f"its runs have {changed!r} at another number of instants"
    return f"the field {changed!r} had other points, another marginal or another correlation"


def _outcome(run: Run) -> dict[str, str | None]:
    # An array leaves a null here, which keeps the order of the outputs.
    numbers = run.outputs and {name: None if np.ndim(y) else y for name, y in run.outputs.items()}
    # An error is JSON too, because a message may hold what SQLite's text cannot.
    outcome = {"outputs": numbers, "error": run.error}
    return {key: None if value is None else encode(value) for key, value in outcome.items()}


def _version(db: sqlite3.Connection) -> int:
    return db.execute("PRAGMA user_version").fetchone()[0]


def _add_arrays(db: sqlite3.Connection, run: Run) -> None:
    """Within the transaction that records the run."""
    outputs = (run.outputs or {}).items()
    if rows := [(run.id, encode(name), *encode_array(y)) for name, y in outputs if np.ndim(y)]:
        for statement in _TO_FORMAT_2 if _version(db) < 2 else ():
            db.execute(statement)
        db.executemany("INSERT INTO arrays VALUES (?, ?, ?, ?)", rows)


def _arrays(db: sqlite3.Connection) -> dict[int, dict[str, np.ndarray]]:
    """By run and output."""
    arrays: dict[int, dict[str, np.ndarray]] = defaultdict(dict)
    for run, output, shape, data in db.execute("SELECT * FROM arrays") if _version(db) > 1 else ():
        arrays[run][json.loads(output)] = decode_array(shape, data)
    return arrays


def _create_if_blank(path: Path, meta: Mapping[str, Any]) -> None:
    rows = [(key, encode(value)) for key, value in meta.items()]
    with transaction(path, create=True) as db:
        db.execute("SELECT 1 FROM sqlite_master").fetchall()  # undoes an interrupted creation
        if not path.stat().st_size:
            db.executescript(_SCHEMA)
            db.executemany("INSERT OR IGNORE INTO meta VALUES (?, ?)", rows)
