"""Transactions on a store's file, with SQLite's errors put in the user's terms."""

import os
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path, PurePath
from urllib.parse import quote

_LONGEST_WAIT = 60  # seconds, for another process's transaction on a slow network disk


class StoreError(OSError):
    """A store cannot be used. It has been left as it was."""


def sqlite_uri(path: PurePath) -> str:
    """SQLite refuses a host in a URI, so the server of a Windows network path goes in its path."""
    text = quote(os.fsencode(path.as_posix()), safe="/:")
    return f"file://{text}" if text.startswith("/") else f"file:///{text}"


@contextmanager
def transaction(path: Path, create: bool = False) -> Iterator[sqlite3.Connection]:
    uri = f"{sqlite_uri(path)}?mode={'rwc' if create else 'rw'}"
    with faults_of(path), closing(sqlite3.connect(uri, _LONGEST_WAIT, uri=True)) as db, db:
        yield db


@contextmanager
def faults_of(path: Path) -> Iterator[None]:
    """Put down to the store whatever goes wrong with its file, or in reading its values."""
    try:
        yield
    except (sqlite3.Error, ValueError, TypeError, LookupError, AttributeError) as error:
        code = getattr(error, "sqlite_errorname", "")
        if code.startswith(("SQLITE_FULL", "SQLITE_IOERR")):
            cause = "cannot be written: is the disk full? All runs committed so far are safe"
        elif code.startswith("SQLITE_BUSY"):
            cause = "is locked by another program"
        elif code.startswith(("SQLITE_CANTOPEN", "SQLITE_READONLY")):
            cause = "cannot be opened for writing"
        else:
            cause = "is damaged, or is not a tvbo store"
        raise StoreError(f"The store {path} {cause} ({error}).") from error
