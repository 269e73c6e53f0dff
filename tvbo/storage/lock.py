"""A lock between processes that dies with its holder: SQLite's own, on a file kept for it."""

import sqlite3
from contextlib import closing, suppress
from pathlib import Path


class Lock:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._connection: sqlite3.Connection | None = None

    @property
    def is_held_elsewhere(self) -> bool:
        if self._connection is not None or not self._path.exists():
            return False
        try:
            with closing(sqlite3.connect(f"{self._path.as_uri()}?mode=ro", 0, uri=True)) as probe:
                probe.execute("SELECT 1 FROM sqlite_master")
        except sqlite3.OperationalError as error:
            return error.sqlite_errorname == "SQLITE_BUSY"
        return False

    def acquire(self) -> bool:
        """False if another holds it."""
        # The wait is for a passing probe, not for a holder.
        connection = sqlite3.connect(self._path, timeout=0.2, isolation_level=None)
        try:
            connection.execute("PRAGMA journal_mode = OFF")
            connection.execute("BEGIN EXCLUSIVE")
        except sqlite3.Error as error:
            connection.close()
            if error.sqlite_errorname != "SQLITE_BUSY":
                raise
            return False
        if not self._path.exists():  # the last holder removed the file while this one waited
            connection.close()
            return self.acquire()
        self._connection = connection
        return True

    def release(self) -> None:
        assert self._connection is not None
        with suppress(OSError):
            self._path.unlink()
        self._connection.close()
        self._connection = None
