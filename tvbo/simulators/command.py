"""A model that runs an external program."""

import codecs
import inspect
import keyword
import math
import os
import re
import shutil
import signal
import subprocess
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from pathlib import Path
from typing import Any

STDOUT, STDERR = "stdout.txt", "stderr.txt"

# A name may hold undecoded bytes (surrogates), so that such a field is refused and not overlooked.
_NAME = r"(?!\d)[\w\udc80-\udcff]+"
_SPEC = r"(?:[^{}]?[<>=^])?[-+ ]?z?#?(?P<width>\d*)(?:\.\d+)?[deEfFgG]?"
_FIELD = re.compile(
    r"(?P<escape>\{)?\{(?P<name>" + _NAME + r")(?::(?P<spec>" + _SPEC + r"))?\}(?(escape)\})"
)
_BYTE_ORDER_MARKS = {  # UTF-32's begin like UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
}


class CommandError(RuntimeError):
    """A run of an external program failed. `folder` holds its files."""

    def __init__(self, message: str, folder: Path | None = None) -> None:
        super().__init__(message)
        self.folder = folder


class Command:
    """A model that writes input files, runs a program on them and reads its result.

    Each run has a new folder, which is removed if the run succeeds and kept if it fails.

    The model's arguments are the fields in `templates` and `argv`. `{load}` becomes the value at
    full precision, which can take 24 characters. For a solver that reads fewer, give a format:
    `{load:.13e}` fits CalculiX's 20, and `{load:10.3f}` fills a column of exactly 10. `{{load}}`
    gives the text `{load}`. All other braces stay as they are.

    Args:
        argv: The program and its arguments, run without a shell inside the run's folder. Give
            any of your own files as a `Path`, so that it is still found from there.
        templates: For each file to write, its name in the folder, and its text or a `Path` to
            read that from. Files are written with this system's line ends and no byte-order mark.
            Unicode is written as UTF-8, and the bytes of a legacy code page pass through unchanged.
        read: A function of the folder that returns a margin, or a dict of them. It finds the
            program's output in `stdout.txt` and `stderr.txt`. By default, the margin is the last
            line printed.
        timeout: Seconds after which the program, and all that it started, is killed.
        workdir: Where to make the folders, instead of the system's temporary directory.
    """

    def __init__(
        self,
        argv: Sequence[str | Path],
        templates: Mapping[str, str | Path] | None = None,
        read: Callable[[Path], Any] | None = None,
        timeout: float | None = None,
        *,
        workdir: str | Path | None = None,
    ) -> None:
        if isinstance(argv, str | Path) or not argv:
            raise ValueError(f"argv must be a list such as ['ccx', 'job'], not {argv!r}")
        if read is not None and not callable(read):
            raise TypeError(f"read must be a function of the run's folder, not {read!r}")
        if timeout is not None and not timeout > 0:
            raise ValueError(f"timeout must be a positive number of seconds, not {timeout!r}")
        self.argv = [arg.absolute() if isinstance(arg, Path) else str(arg) for arg in argv]
        if Path(self.argv[0]).name != self.argv[0]:  # "./solver" means here, not the run's folder
            self.argv[0] = Path(self.argv[0]).absolute()
        self.templates = {name: _load(name, source) for name, source in (templates or {}).items()}
        self.read = read or _read_last_line
        self.timeout = timeout
        self.workdir = None if workdir is None else Path(workdir).absolute()

        texts = [*self.templates.items(), *(("argv", a) for a in self.argv if isinstance(a, str))]
        names = dict.fromkeys(name for where, text in texts for name in _fields(text, where))
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
        )

    def __repr__(self) -> str:
        return f"Command({[str(arg) for arg in self.argv]})"

    def __call__(self, /, **values: float) -> Any:
        self.__signature__.bind(**values)
        files = {name: _fill(text, values) for name, text in self.templates.items()}
        program, *arguments = (
            _fill(arg, values) if isinstance(arg, str) else str(arg) for arg in self.argv
        )
        # Looked up here and not on construction, since only a cluster's workers may have it.
        if (found := shutil.which(program)) is None:
            raise FileNotFoundError(
                f"the program {program!r} was not found, or is not executable: "
                "put it on the PATH, or give its full path"
            )

        if self.workdir is not None:
            self.workdir.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="tvbo-run-", dir=self.workdir))
        for name, text in files.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text, encoding="utf-8", errors="surrogateescape")
        self._run([str(Path(found).absolute()), *arguments], folder)
        result = self._result(folder)
        shutil.rmtree(folder, ignore_errors=True)  # a leftover file must not cost a good result
        return result

    def _run(self, argv: list[str], folder: Path) -> None:
        # Output goes to files: pipes would hold all of it in memory, and hang on stray children.
        with (folder / STDOUT).open("wb") as out, (folder / STDERR).open("wb") as err:
            try:
                process = subprocess.Popen(
                    argv,
                    cwd=folder,
                    stdin=subprocess.DEVNULL,
                    stdout=out,
                    stderr=err,
                    start_new_session=True,
                )
            except OSError as error:
                raise self._failure(f"could not be started ({error})", folder) from error
        try:
            status = process.wait(self.timeout)
        except subprocess.TimeoutExpired:
            _kill_group(process)
            raise self._failure(f"timed out after {self.timeout:g} s", folder) from None
        except BaseException:  # in a session of its own, the program never sees Ctrl-C
            _kill_group(process)
            raise
        if status < 0:
            raise self._failure(f"was killed by signal {-status}", folder)
        if status > 0:
            raise self._failure(f"exited with status {status}", folder)

    def _result(self, folder: Path) -> Any:
        # Many solvers exit with status 0 after an error, and only their results show it.
        try:
            result = self.read(folder)
        except Exception as error:
            reason = f"left no readable result ({type(error).__name__}: {error})"
            raise self._failure(reason, folder) from error
        outputs = result.values() if isinstance(result, Mapping) else [result]
        if any(x is None or (isinstance(x, Real) and not math.isfinite(x)) for x in outputs):
            raise self._failure(f"gave the result {result!r}", folder)
        return result

    def _failure(self, reason: str, folder: Path) -> CommandError:
        message = f"{Path(self.argv[0]).name} {reason}; its files are kept in {folder}"
        for name in (STDOUT, STDERR):
            if tail := _tail(folder / name):
                message += f"\nEnd of {name}:\n{tail}"
        return CommandError(message, folder)


def _kill_group(process: subprocess.Popen[bytes]) -> None:
    """End a program and its children. A launcher such as mpirun first gets a moment to tidy up."""
    if not hasattr(os, "killpg"):  # Windows has no such groups
        process.kill()
        process.wait()
        return
    try:
        with suppress(ProcessLookupError, subprocess.TimeoutExpired):
            os.killpg(process.pid, signal.SIGTERM)
            process.wait(1.0)
    finally:
        with suppress(ProcessLookupError, PermissionError):  # the group has already gone
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def _tail(path: Path, lines: int = 10) -> str:
    with suppress(OSError), path.open("rb") as file:
        file.seek(max(path.stat().st_size - 2000, 0))
        return "\n".join(file.read().decode(errors="replace").strip().splitlines()[-lines:])
    return ""


def _read_last_line(folder: Path) -> float:
    return float(_tail(folder / STDOUT, lines=1))


def _load(name: str, source: str | Path) -> str:
    """A template's text, with plain line ends and no byte-order mark."""
    place = Path(name)
    if place.anchor or ".." in place.parts or str(place) in (".", STDOUT, STDERR):
        raise ValueError(f"template {name!r} must name a file of its own inside the run's folder")
    if isinstance(source, Path):
        if not (data := source.read_bytes()):
            raise ValueError(f"template {name!r} comes from an empty file, {source}")
        encoding = next((e for m, e in _BYTE_ORDER_MARKS.items() if data.startswith(m)), "utf-8")
        source = data.decode(encoding, errors="surrogateescape")
    elif not isinstance(source, str):
        raise TypeError(f"template {name!r} must be text or a pathlib.Path, not {source!r}")
    elif re.fullmatch(r"[^\n{]{1,200}", source) and Path(source).is_file():
        raise ValueError(f"template {name!r} is a file's name, not its text: use Path({source!r})")
    if "\0" in source:
        raise ValueError(
            f"template {name!r} is binary, or UTF-16 without a byte-order mark: save it as UTF-8"
        )
    return re.sub(r"\r+\n|\r", "\n", source.removeprefix("\ufeff"))


def _fields(text: str, where: str) -> list[str]:
    """The names of the fields in a text, each checked so that it cannot fail in mid-study."""
    fields = [field for field in _FIELD.finditer(text) if not field["escape"]]
    for field in fields:
        line = text.count("\n", 0, field.start()) + 1
        culprit = f"{field[0]!r} in line {line} of {where}"
        if not field["name"].isidentifier() or keyword.iskeyword(field["name"]):
            raise ValueError(
                f"{culprit} cannot name an argument: rename it, save the file as UTF-8, "
                "or double the braces to keep it as text"
            )
        try:
            format(1.0, field["spec"] or "")
        except ValueError:
            raise ValueError(f"{culprit} needs a format for floats, such as .0f or .6e") from None
    return [field["name"] for field in fields]


def _fill(text: str, values: Mapping[str, float]) -> str:
    def replace(field: re.Match[str]) -> str:
        if field["escape"]:
            return field[0][1:-1]
        number = format(float(values[field["name"]]), field["spec"] or "")
        if field["width"] and len(number) > int(field["width"]):  # it would shift later columns
            raise ValueError(f"{number} is too wide for the field {field[0]}")
        return number

    return _FIELD.sub(replace, text)
