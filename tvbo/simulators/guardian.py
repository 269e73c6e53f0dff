"""A script that runs one program, and ends all that the program started when it is told to.

A study that is killed cannot tidy up, so this does it from a process of its own. It imports only
the standard library, to start quickly.

    python guardian.py CALLER_PID STDOUT_FILE STDERR_FILE PROGRAM [ARGUMENT ...]

It prints one line: the program's exit status, or why it could not start. It ends the program's
processes once its standard input is written to or closed, or the caller has died.
"""

import os
import signal
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from contextlib import suppress

_GRACE = 1.0  # seconds in which a launcher such as mpirun can tidy up
_POLL = 0.2  # seconds between looks at whether the caller lives
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36  # from Linux's prctl.h


def main(caller: str, stdout: str, stderr: str, *argv: str) -> None:
    signals: list[int] = []
    for name in ("SIGTERM", "SIGHUP", "SIGINT"):
        if hasattr(signal, name):
            signal.signal(getattr(signal, name), lambda number, _: signals.append(number))
    try:
        # Output goes to files: pipes would hold all of it in memory, and hang on stray children.
        with open(stdout, "wb") as out, open(stderr, "wb") as err:  # noqa: PTH123
            program = subprocess.Popen(
                argv,
                stdin=subprocess.DEVNULL,
                stdout=out,
                stderr=err,
                start_new_session=True,
                preexec_fn=_adopt_orphans(),
            )
    except OSError as error:
        _report(error)
        return
    waiter = threading.Thread(target=_report_exit, args=(program, signals), daemon=True)
    listener = threading.Thread(target=os.read, args=(0, 1), daemon=True)
    waiter.start()
    listener.start()
    # The caller's forked children keep the pipe open after its death, so the parent is watched too.
    while listener.is_alive() and not signals and (os.name == "nt" or os.getppid() == int(caller)):
        listener.join(_POLL)
    signals.append(signal.SIGTERM)
    _end_all(program)


def _report_exit(program: subprocess.Popen[bytes], signals: list[int]) -> None:
    """A program that is told to end may exit with any status, which must not pass for its own."""
    status = program.wait()
    if "SLURM_JOB_ID" in os.environ:
        time.sleep(_GRACE / 2)  # Slurm signals a job's processes one by one, perhaps this one last
    if not signals:
        _report(status)


def _report(outcome: object) -> None:
    with suppress(OSError):  # the caller has gone
        os.write(1, f"{outcome}\n".encode(errors="replace"))


def _adopt_orphans() -> Callable[[], object] | None:
    """On Linux, become the parent of any descendant that loses its own, so that none can hide.

    Returns what the program must call in order to die if this process is killed.
    """
    if sys.platform != "linux":
        return None
    import ctypes

    prctl = ctypes.CDLL(None).prctl
    prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL), 0, 0, 0)


def _end_all(program: subprocess.Popen[bytes]) -> None:
    if sys.platform == "win32":
        if program.poll() is None:
            subprocess.run(["taskkill", "/F", "/T", "/PID", str(program.pid)], capture_output=True)
        return
    family = _descendants({program.pid}, program.pid)
    for ending in (signal.SIGTERM, signal.SIGKILL):
        deadline, signalled = time.monotonic() + _GRACE, set[int]()
        while family and time.monotonic() < deadline:
            for pid in family - signalled:
                with suppress(ProcessLookupError, PermissionError):
                    os.kill(pid, ending)
            signalled |= family
            time.sleep(_GRACE / 50)
            family = _descendants(family, program.pid)


def _descendants(known: set[int], group: int) -> set[int]:
    """The living processes that are `known`, in the `group`, or descend from those or this one."""
    table = _processes()
    family = {os.getpid()} | {pid for pid, _, pgid in table if pid in known or pgid == group}
    while children := {pid for pid, parent, _ in table if parent in family} - family:
        family |= children
    return family - {os.getpid()}


def _processes() -> list[tuple[int, int, int]]:
    """The id, parent and group of each living process."""
    rows = []
    if sys.platform == "linux":
        for pid in filter(str.isdigit, os.listdir("/proc")):  # noqa: PTH208
            with suppress(OSError), open(f"/proc/{pid}/stat", "rb") as file:  # noqa: PTH123
                rows.append([pid.encode(), *file.read().rpartition(b")")[2].split()[:3]])
    else:
        columns = ["-o", "pid=", "-o", "stat=", "-o", "ppid=", "-o", "pgid="]
        with subprocess.Popen(["ps", "-A", *columns], stdout=subprocess.PIPE) as ps:
            rows = [line.split() for line in ps.communicate()[0].splitlines()]
        rows = [row for row in rows if int(row[0]) != ps.pid]
    living = (row for row in rows if len(row) == 4 and not row[1].startswith(b"Z"))
    return [(int(pid), int(parent), int(group)) for pid, _, parent, group in living]


if __name__ == "__main__":
    main(*sys.argv[1:])
