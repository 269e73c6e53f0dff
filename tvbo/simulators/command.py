"""A model that runs an external program."""

import inspect
import shutil
import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import closing
from pathlib import Path
from typing import Any

import numpy as np

from tvbo.notices import warn
from tvbo.simulators.program import Program
from tvbo.simulators.readers import STDERR, STDOUT, last_line, tail
from tvbo.simulators.templates import Template

_WATCHED_CALLS = 6  # a study spreads at least so many first runs over each input's range
_COARSEST = 1 / 16  # of that range: a rounding error of about a third of a standard deviation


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
    `{load:.13e}` fits CalculiX's 20, `{load:fit10}` puts the most digits into exactly 10 columns,
    and `{load:nastran8}` does so in 8 with exponents as in `1.2345-6`. `{{load}}` gives the text
    `{load}`. All other braces stay as they are. A `Choice` is written as its label, and a
    `RandomField` or a history's path with one value on each line. Write a `Seed` as `{seed:.0f}`.

    Args:
        argv: The program and its arguments, run without a shell inside the run's folder. Give
            any of your own files as a `Path`, so that it is still found from there.
        templates: For each file to write, its name in the folder, and its text or a `Path` to
            read that from. Files are written with this system's line ends and no byte-order mark.
            Unicode is written as UTF-8, and the bytes of a legacy code page pass through unchanged.
        read: A function of the folder that returns what a model would. It finds the
            program's output in `stdout.txt` and `stderr.txt`. By default, the margin is the last
            line printed. To say that the solver failed, return NaN: an exception here counts
            as a fault of the reader, and never as a failure of the structure.
        timeout: Seconds after which the program, and all that it started, is killed.
        workdir: Where to make the folders, instead of the system's temporary directory.
        files: Files or folders to copy unchanged into each run's folder, such as a mesh.
    """

    def __init__(
        self,
        argv: Sequence[str | Path],
        templates: Mapping[str, str | Path] | None = None,
        read: Callable[[Path], Any] | None = None,
        timeout: float | None = None,
        *,
        workdir: str | Path | None = None,
        files: Sequence[str | Path] = (),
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
        self._templates = {name: _load(name, source) for name, source in (templates or {}).items()}
        self._argv = [Template(arg, "argv") if isinstance(arg, str) else arg for arg in self.argv]
        self.read = read or last_line
        self.timeout = timeout
        self.workdir = None if workdir is None else Path(workdir).absolute()
        if isinstance(files, str | Path):
            raise ValueError(f"files must be a list of paths, not {files!r}")
        self.files = [Path(file).absolute() for file in files]
        for file in self.files:
            if not file.exists():
                raise FileNotFoundError(f"{file} is among the files to copy, but does not exist")

        texts = [
            *self._templates.values(),
            *(arg for arg in self._argv if isinstance(arg, Template)),
        ]
        self.fields = [field for text in texts for field in text.fields]
        self._first_calls: list[Mapping[str, Any]] = []
        names = dict.fromkeys(field.name for field in self.fields)
        self.__signature__ = inspect.Signature(
            [inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY) for name in names]
        )

    @property
    def templates(self) -> dict[str, str]:
        """The text of each template, by the name of its file."""
        return {name: template.text for name, template in self._templates.items()}

    def __repr__(self) -> str:
        return f"Command({[str(arg) for arg in self.argv]})"

    def __call__(self, /, **values: Any) -> Any:
        self.__signature__.bind(**values)
        self._watch_rounding(values)
        (program, *arguments), decks = self.fill(values)
        # Looked up here and not on construction, since only a cluster's workers may have it.
        if (found := shutil.which(program)) is None:
            raise FileNotFoundError(
                f"the program {program!r} was not found, or is not executable: "
                "put it on the PATH, or give its full path"
            )

        folder = self._new_folder(decks)
        # The result is read before the processes are ended, so `read` may wait for a detached job.
        with closing(Program([str(Path(found).absolute()), *arguments], folder)) as run:
            if failure := run.wait(self.timeout):
                raise self._failure(failure, folder)
            result = self._result(folder)
        shutil.rmtree(folder, ignore_errors=True)  # a leftover file must not cost a good result
        return result

    def fill(self, values: Mapping[str, Any]) -> tuple[list[str], dict[str, str]]:
        """The command line of a run at these values, and the text of each file that it writes."""
        argv = [arg.fill(values) if isinstance(arg, Template) else str(arg) for arg in self._argv]
        return argv, {name: template.fill(values) for name, template in self._templates.items()}

    def _new_folder(self, decks: Mapping[str, str]) -> Path:
        if self.workdir is not None:
            self.workdir.mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="tvbo-run-", dir=self.workdir))
        for file in self.files:
            (shutil.copytree if file.is_dir() else shutil.copy)(file, folder / file.name)
        for name, text in decks.items():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            (folder / name).write_text(text, encoding="utf-8", errors="surrogateescape")
        return folder

    def _watch_rounding(self, values: Mapping[str, Any]) -> None:
        """A study checks the fields of its model, but not of a command that the model calls."""
        if len(self._first_calls) >= _WATCHED_CALLS:
            return
        self._first_calls.append(values)
        for field in self.fields if len(self._first_calls) >= _WATCHED_CALLS else ():
            given = [call[field.name] for call in self._first_calls]
            if any(value is None or isinstance(value, str) for value in given):
                continue
            given = [float(np.ravel(value)[0]) for value in given]
            error = max(abs(field.as_read(value) - value) for value in given)
            if 0 < _COARSEST * (max(given) - min(given)) < error:
                warn(
                    f"The field {field} rounds away the scatter of {field.name!r}, "
                    "so the answer is for other inputs than yours. Give it more digits."
                )

    def _result(self, folder: Path) -> Any:
        # Many solvers exit with status 0 after an error, and only their results show it.
        try:
            result = self.read(folder)
        except Exception as error:
            reason = f"left no readable result ({type(error).__name__}: {error})"
            raise self._failure(reason, folder) from error
        outputs = result.values() if isinstance(result, Mapping) else [result]
        if any(map(_lacks_value, outputs)):
            raise self._failure(f"gave the result {result!r:.200}", folder)
        return result

    def _failure(self, reason: str, folder: Path) -> CommandError:
        # `faults` reads this wording to tell whose fault the failure is.
        message = f"{Path(self.argv[0]).name} {reason}; its files are kept in {folder}"
        for name in (STDOUT, STDERR):
            if end := tail(folder / name):
                message += f"\nEnd of {name}:\n{end}"
        return CommandError(message, folder)


def _lacks_value(output: Any) -> bool:
    try:
        return not np.isfinite(np.asarray(output, float)).all()  # None becomes NaN
    except (TypeError, ValueError, RuntimeError):  # the study says what is wrong with its type
        return False


def _load(name: str, source: str | Path) -> Template:
    place = Path(name)
    if place.anchor or ".." in place.parts or str(place) in (".", STDOUT, STDERR):
        raise ValueError(f"template {name!r} must name a file of its own inside the run's folder")
    return Template.load(source, name)
