"""One run of an external program, which cannot outlive the process that started it."""

import math
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from tvbo.simulators.readers import STDERR, STDOUT

_GUARDIAN = Path(__file__).with_name("guardian.py")
_POLL = 0.2  # seconds between looks at the clock and at the study


class Program:
    """Starts a program in `folder`, under a guardian. `close` ends all of its processes."""

    def __init__(self, argv: Sequence[str], folder: Path) -> None:
        self._guardian = subprocess.Popen(
            [sys.executable, "-I", "-S", _GUARDIAN, str(os.getpid()), STDOUT, STDERR, *argv],
            cwd=folder,
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            start_new_session=True,  # so that a signal to the study's group spares the guardian
        )
        self._report = b""
        self._listener = threading.Thread(target=self._listen, daemon=True)
        self._listener.start()

    def wait(self, timeout: float | None) -> str | None:
        """Wait for the program to end. Returns how it failed, or None if it did not."""
        deadline = time.monotonic() + (math.inf if timeout is None else timeout)
        earlier = _repeated_interrupt()
        while self._listener.is_alive():
            if time.monotonic() >= deadline:
                return f"timed out after {timeout:g} s"
            if _is_abandoned_worker() or _repeated_interrupt() not in (None, earlier):
                return f"was killed by signal {signal.SIGTERM:d}"
            self._listener.join(min(_POLL, deadline - time.monotonic()))
        report = self._report.decode().strip()
        if not report:  # the guardian was itself ended from outside
            return f"was killed by signal {signal.SIGTERM:d}"
        if not report.removeprefix("-").isdigit():
            return f"could not be started ({report})"
        if (status := int(report)) < 0:
            return f"was killed by signal {-status}"
        return f"exited with status {status}" if status else None

    def close(self) -> None:
        assert self._guardian.stdin and self._guardian.stdout
        with self._guardian:
            with suppress(OSError):  # it has gone already
                self._guardian.stdin.write(b"\n")
            self._listener.join()

    def _listen(self) -> None:
        assert self._guardian.stdout
        self._report = self._guardian.stdout.readline()


def _repeated_interrupt() -> BaseException | None:
    """The exception of a second Ctrl-C that has ended the user's script or cell, if one has.

    Only the main thread gets it, and Python would wait for the other threads' programs.
    """
    last = getattr(sys, "last_value", None)
    if isinstance(last, KeyboardInterrupt) and isinstance(last.__context__, KeyboardInterrupt):
        return last
    return None


def _is_abandoned_worker() -> bool:
    """Whether this is a process pool's worker whose study has died. Such workers live on."""
    study = multiprocessing.parent_process()
    if study is None:
        return False
    # Forked workers inherit each other's pipes to the parent, which fools `is_alive`.
    is_forked = type(multiprocessing.current_process()).__name__ == "ForkProcess"
    if os.getppid() == study.pid if is_forked else study.is_alive():
        return False
    callers = (frame.f_globals.get("__name__") for frame, _ in traceback.walk_stack(None))
    return "concurrent.futures.process" in callers
