"""A lock between processes that dies with its holder, on a file kept for it.

It belongs to one open file, and not to the process as SQLite's own locks do. Those are dropped
when the process closes any handle on the file, as it does when a model copies the folder.
"""

import os
import sys
import time
from contextlib import suppress
from io import FileIO
from pathlib import Path
from weakref import WeakSet

_PATIENCE = 0.2  # seconds: enough to outlast another process's look at the lock
_held: WeakSet[FileIO] = WeakSet()

if sys.platform == "win32":
    import msvcrt

    _LOCKED_BYTE = 2**30  # far past the end, since Windows lets nobody read a locked byte

    def _try_lock(file: FileIO) -> bool:
        file.seek(_LOCKED_BYTE)
        with suppress(PermissionError):
            msvcrt.locking(file.fileno(), msvcrt.LK_NBLCK, 1)
            return True
        return False

else:
    import fcntl

    def _try_lock(file: FileIO) -> bool:
        with suppress(BlockingIOError):
            fcntl.flock(file, (fcntl.LOCK_EX if file.writable() else fcntl.LOCK_SH) | fcntl.LOCK_NB)
            return True
        return False

    def _close_inherited() -> None:
        """A forked worker would otherwise keep the lock after its study has died."""
        for file in _held:
            file.close()

    os.register_at_fork(after_in_child=_close_inherited)


class Lock:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._file: FileIO | None = None

    @property
    def is_held_elsewhere(self) -> bool:
        if self._file is None:
            with suppress(FileNotFoundError), FileIO(self._path) as file:
                return not _try_lock(file)
        return False

    def acquire(self) -> bool:
        """False if another holds it."""
        deadline = time.monotonic() + _PATIENCE
        while time.monotonic() < deadline or not self.is_held_elsewhere:
            file = FileIO(self._path, "a")
            # The last holder may have removed the file since it was opened here.
            with suppress(FileNotFoundError):
                if _try_lock(file) and os.path.samestat(os.fstat(file.fileno()), self._path.stat()):
                    self._file = file
                    _held.add(file)
                    return True
            file.close()
            time.sleep(_PATIENCE / 10)
        return False

    def release(self) -> None:
        assert self._file is not None
        with suppress(OSError):
            self._path.unlink()
        self._file.close()
        self._file = None
