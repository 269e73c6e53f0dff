"""The program that a study runs, and where it leaves its results: `[simulator]`, `[outputs]`."""

import shlex
import shutil
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path

from tvbo.problem import checks
from tvbo.simulators.command import Command
from tvbo.simulators.readers import STDOUT, NumberInFile, read_all
from tvbo.studyfile.scope import Scope
from tvbo.studyfile.sections import Section


def read_output(section: Section) -> NumberInFile:
    section.only(["file", "after", "skip", "last", "decimal"])
    with section.blame():
        return NumberInFile(
            section.get("file", str, default=STDOUT).replace("\\", "/"),
            section.get("after", str, default=""),
            checks.whole(section.get("skip", int, default=0), "skip", least=0),
            section.get("last", bool, default=False),
            section.get("decimal", str),
        )


def read_command(section: Section, scope: Scope, outputs: Mapping[str, NumberInFile]) -> Command:
    templates = section.section("templates")
    for name in templates:
        if templates.holds(name, dict):
            raise templates.mistake(name, 'Put a name with a dot in quotes: "job.inp" = "job.tpl".')
    sources = {name: _existing(templates, name, templates.need(name, str)) for name in templates}
    files = [_existing(section, "files", name) for name in section.texts("files")]
    in_run = [*sources, *(file.name for file in files), *(each.file for each in outputs.values())]
    with section.blame():
        command = Command(
            _argv(section, in_run),
            sources,
            partial(read_all, outputs) if outputs else None,
            scope.numbers(section, ["timeout"]).get("timeout"),
            workdir=section.path("workdir") if "workdir" in section else None,
            files=files,
        )
    for field in command.fields:
        try:
            scope.check_names([field.name], scope.names)
        except ValueError as error:
            key = "command" if field.place.endswith(" of argv") else "templates"
            raise section.mistake(key, f"{field}: {error}") from None
    return command


def _argv(section: Section, in_run: Collection[str]) -> list[str | Path]:
    """A word that names a file beside the study is that file, unless each run has its own."""
    if section.holds("command", str):
        words = ", ".join(f'"{word}"' for word in shlex.split(section.need("command", str)))
        raise section.mistake("command", f"No shell is used, so write it as a list: [{words}].")
    if not section.need("command", list):
        raise section.mistake("command", 'Name a program, as in ["ccx", "job"].')
    program, *arguments = section.texts("command")
    is_beside = not shutil.which(program) and _is_file(section, program)
    return [
        section.locate(program) if is_beside or "/" in program or "\\" in program else program,
        *(
            section.locate(word) if _is_file(section, word) and word not in in_run else word
            for word in arguments
        ),
    ]


def _is_file(section: Section, word: str) -> bool:
    try:
        return section.locate(word).is_file()
    except (OSError, RuntimeError):  # too long for a name, or ~ before what is no user
        return False


def _existing(section: Section, key: str, name: str) -> Path:
    path = section.locate(name)
    if not path.exists():
        beside = sorted(each.name for each in path.parent.glob("*"))
        guess = checks.suggest(path.name, beside).partition("Choose")[0]
        raise section.mistake(key, f"There is no file {path}. {guess}".rstrip())
    return path
