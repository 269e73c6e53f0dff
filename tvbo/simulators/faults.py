"""Whose fault a failed run is: the machine's, the deck's or the simulator's.

Only the simulator's can mean that the structure fails. They are told apart by the run's message,
since that is all that a store or a table of runs keeps.
"""

import re

# SIGHUP, SIGINT, SIGKILL, SIGTERM and SIGXCPU come from a user, a scheduler or a lack of memory.
# A crash, such as SIGSEGV, is the program's own.
_OUTSIDE_SIGNALS = (1, 2, 9, 15, 24)
_SHELL_OFFSET = 128  # a shell reports its child's death by a signal as this plus the signal

_MACHINE = re.compile(
    "|".join(
        [
            r"Broken(Executor|ProcessPool|ThreadPool):|(Future)?CancelledError:",
            r"(KilledWorker|NoWorkerError|CommClosedError|TerminatedWorkerError):",  # Dask, joblib
            r"OSError: \[Errno 28\]",  # the disk is full
            r"FileNotFoundError: the program .* was not found",
            r"CommandError: [^;]* could not be started",
            *(f"CommandError: [^;]* was killed by signal {n};" for n in _OUTSIDE_SIGNALS),
            *(f"CommandError: [^;]* with status {_SHELL_OFFSET + n};" for n in _OUTSIDE_SIGNALS),
        ]
    )
)
# SIGTERM is how a scheduler ends a job, at its time limit or when it is cancelled.
_EVICTED = re.compile(r"CommandError: [^;]* (was killed by signal 15|with status 143);")
_EVICTIONS = 5  # a run that outlasts so many jobs is probably longer than their time limit
_DECK = re.compile(
    r"TemplateError:|ValueError: \S+ is too wide for the field"  # the second is tvbo 0.1.0's
    r"|CommandError: [^;]* left no readable result"
)


def message_of(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}"


def is_machines_fault(message: str) -> bool:
    """Whether the run was lost, or ended from outside, so that another try may well work."""
    return _MACHINE.match(message) is not None


def is_eviction(message: str) -> bool:
    """Whether the run was told to end, so that it cannot have harmed any other."""
    return _EVICTED.match(message) is not None


def retries_after(message: str) -> int:
    """How often a run that failed in this way is tried again."""
    if not is_machines_fault(message):
        return 0
    if is_eviction(message):
        return _EVICTIONS
    # The first retry clears a bystander, and the second allows for one more mishap. But Dask
    # repeats each attempt itself, and its clusters drop a worker that keeps dying.
    return 1 if message.startswith("KilledWorker:") else 2


def is_simulators_fault(message: str) -> bool:
    return not is_machines_fault(message) and _DECK.match(message) is None
