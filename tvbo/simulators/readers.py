"""Reading a program's result from the files that it leaves."""

import math
import mmap
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from tvbo.simulators.numbers import parse_number

STDOUT, STDERR = "stdout.txt", "stderr.txt"
_TAIL_BYTES = 2000  # a solver's log can be gigabytes long, so only its end is read
_REACH = 2**20  # bytes in which a number is looked for, from the text before it
# A digit within a word, as in S11, is no number. What a solver prints in place of one must match,
# or the next number would be taken for it. A longer row of stars is a rule, and no overflow.
_NUMBER = (
    r"[-+]?(?:(?<![\w.])(?:nan|inf|infinity)\b|\d\.\#\w+)|(?<!\*)\*{{3,24}}(?!\*)"
    r"|(?:(?<![a-z_])[-+]|(?<![\w.^]))"
    r"(?:(?:\d+{0}\d*|{0}\d+)(?:[edq][-+]?\d+|[-+]\d{{1,3}}(?![\d{0}]))?|\d+(?:[edq][-+]?\d+)?)"
)


@dataclass(frozen=True)
class NumberInFile:
    """The first number after a text, in a file of the run's folder.

    Args:
        skip: How many numbers to pass over first.
        last: Whether to go by the last place where the text stands, and not by the first.
        decimal: The decimal mark. By default it is a point, and `12,5` is refused as ambiguous.
    """

    file: str = STDOUT
    after: str = ""
    skip: int = 0
    last: bool = False
    decimal: str | None = None

    def __post_init__(self) -> None:
        if self.decimal not in (None, ".", ","):
            raise ValueError(f'decimal must be "." or ",", not {self.decimal!r}.')
        if self.last and not self.after:
            raise ValueError("last chooses among the places of the text in after, which is empty.")
        if Path(self.file).anchor or ".." in Path(self.file).parts:
            raise ValueError(f"{self.file!r} must lie in the run's own folder: give only its name.")

    def __str__(self) -> str:
        place = f" after the {'last' if self.last else 'first'} {self.after!r}" * bool(self.after)
        mark = ", with a decimal comma" * (self.decimal == ",")
        return f"number {self.skip + 1}{place} in {self.file}{mark}"

    def __call__(self, folder: Path) -> float:
        text = self._text_after(folder)
        pattern = _NUMBER.format(re.escape(self.decimal or "."))
        found = list(islice(re.finditer(pattern, text, re.IGNORECASE), self.skip + 1))
        if len(found) <= self.skip:
            raise ValueError(f"{self.file} has only {len(found)} numbers after {self.after!r}")
        for match in found if self.decimal is None else ():
            if unclear := re.match(r"[-+]?\d+,\d+", text[match.start() :]):
                advice = 'set decimal = "," or "."'
                raise ValueError(f"{unclear[0]} in {self.file} may be one number or two: {advice}")
        number = found[-1][0]
        if "*" in number:
            raise ValueError(f"{self.file} has {number} for a number too wide for its format")
        return math.nan if "#" in number else parse_number(number.replace(",", "."))

    def _text_after(self, folder: Path) -> str:
        path = folder / self.file
        if not path.is_file():
            written = ", ".join(sorted(each.name for each in folder.iterdir()))
            raise ValueError(f"there is no {self.file}, only {written}")
        if not path.stat().st_size:
            raise ValueError(f"{self.file} is empty")
        with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
            for encoding in ("utf-8", "cp1252", "utf-16-le"):
                mark = self.after.encode(encoding, "replace")
                if (start := data.rfind(mark) if self.last else data.find(mark)) >= 0:
                    start += len(mark)
                    return data[start : start + _REACH].decode(encoding, "replace")
        raise ValueError(f"{self.file} does not hold the text {self.after!r}")


def read_all(numbers: Mapping[str, NumberInFile], folder: Path) -> dict[str, float]:
    found = {}
    for name, number in numbers.items():
        try:
            found[name] = number(folder)
        except ValueError as error:
            raise ValueError(f"for {name!r}, {error}") from None
    return found


def last_line(folder: Path) -> float:
    """The number that a program printed last, on a line of its own."""
    return parse_number(tail(folder / STDOUT, lines=1))


def tail(path: Path, lines: int = 10) -> str:
    """The last lines of a file; empty if it cannot be read."""
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(path.stat().st_size - _TAIL_BYTES, 0))
        return "\n".join(file.read().decode(errors="replace").strip().splitlines()[-lines:])
    return ""
