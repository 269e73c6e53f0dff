"""Reading a program's result from the files that it leaves."""

from contextlib import suppress
from pathlib import Path

from tvbo.simulators.numbers import parse_number

STDOUT, STDERR = "stdout.txt", "stderr.txt"
_TAIL_BYTES = 2000  # a solver's log can be gigabytes long, so only its end is read


def last_line(folder: Path) -> float:
    """The number that a program printed last, on a line of its own."""
    return parse_number(tail(folder / STDOUT, lines=1))


def tail(path: Path, lines: int = 10) -> str:
    """The last lines of a file; empty if it cannot be read."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        return "\n".join(file.read().decode(errors="replace").strip().splitlines()[-lines:])
    return ""
