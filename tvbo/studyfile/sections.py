"""The tables of a study file. A mistake in one names its key."""

import json
import keyword
import re
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from tvbo.problem import checks

# The keys of the tables whose keys are not the user's own names. "" is the top of the file.
KEYS = {
    "": "inputs correlation time design simulator outputs margins system states weights duration "
    "constraints given optimize options cluster",
    "simulator": "command templates files timeout workdir",
    "optimize": "cost failure_cost discount_rate period charge max_pf max_hazard constraints start",
    "options": "at method tolerance max_calls batch store data on_error seed device progress",
    "cluster": "jobs memory walltime queue account cores job_cpu job_mem job_name interface python "
    "job_script_prologue job_extra_directives job_directives_skip worker_extra_args "
    "scheduler_options log_directory local_directory death_timeout security",
}
_KINDS: dict[Any, str] = {
    str: "text in quotes",
    list: "a list in [ ]",
    dict: "a table in { }",
    bool: "true or false",
    int: "a whole number",
    float: "a number",
}


class Mistake(ValueError):
    """Its message starts with the key."""


class Section:
    """A table of the file. `key` is its dotted name, and paths in it start from `folder`."""

    def __init__(self, entries: Mapping[str, Any], folder: Path, key: str = "") -> None:
        self.entries, self.folder, self.key = entries, folder, key

    def __iter__(self) -> Iterator[str]:
        return iter(self.entries)

    def __len__(self) -> int:
        return len(self.entries)

    def holds(self, key: str, kind: type) -> bool:
        return isinstance(self.entries.get(key), kind)

    def get(self, key: str, *kinds: type, default: Any = None) -> Any:
        return self.need(key, *kinds) if key in self.entries else default

    def need(self, key: str, *kinds: type) -> Any:
        """The value, which must be of one of these kinds. A whole number is a `float` too."""
        if key not in self.entries:
            raise self.mistake(key, "This key is missing.")
        value = self.entries[key]
        if type(value) not in kinds and not (type(value) is int and float in kinds):
            wanted = " or ".join(_KINDS[kind] for kind in kinds)
            raise self.mistake(key, f"It must be {wanted}, not {value!r:.60}.")
        return value

    def texts(self, key: str) -> list[str]:
        """A list of texts, which is empty if the key is missing."""
        texts = self.get(key, list, default=[])
        if not all(isinstance(text, str) for text in texts):
            raise self.mistake(key, "Put each entry of the list in quotes.")
        return texts

    def path(self, key: str) -> Path:
        return self.locate(self.need(key, str))

    def locate(self, name: str) -> Path:
        """Backslashes count as slashes, so that a file from Windows runs on a cluster."""
        return self.folder / Path(name.replace("\\", "/")).expanduser()

    def section(self, key: str) -> "Section":
        """The table under this key, which is empty if the key is missing."""
        section = Section(self.get(key, dict, default={}), self.folder, self.dotted(key))
        return section.only(KEYS[section.key].split()) if section.key in KEYS else section

    def sections(self, key: str) -> list["Section"]:
        """The tables of `[[key]]`."""
        listed = [self.entries[key]] if self.holds(key, dict) else self.get(key, list, default=[])
        if not all(isinstance(entries, dict) for entries in listed):
            raise self.mistake(key, f"Start each entry with a line [[{key}]].")
        return [Section(each, self.folder, f"{key}[{i}]") for i, each in enumerate(listed, 1)]

    def only(self, known: Iterable[str]) -> "Section":
        known = list(known)
        for key in self:
            if key not in known:
                raise self.mistake(key, f"Unknown key. {suggest(key, known)}")
        return self

    def names(self, taken: Collection[str] = ()) -> list[str]:
        """The keys, which formulas and templates must be able to name."""
        for key in self:
            if not key.isidentifier() or keyword.iskeyword(key):
                advice = "Use letters, digits and _, and no word of Python's such as lambda."
                raise self.mistake(key, f"A formula cannot use this name. {advice}")
            if key in (*taken, "error", "trial"):
                raise self.mistake(key, "This name is taken. Choose another.")
        return list(self)

    def dotted(self, key: str) -> str:
        written = key if re.fullmatch(r"[\w-]+", key) else json.dumps(key, ensure_ascii=False)
        return f"{self.key}.{written}" if self.key else written

    def mistake(self, key: str | None, cause: str) -> Mistake:
        """About a key, or with None about the whole table."""
        homes = [table for table, keys in KEYS.items() if key in keys.split()]
        # A key that is added at the end of the file lands in its last table.
        if homes and self.key not in homes and "." not in self.key:
            home = f"into [{homes[0]}]" if homes[0] else "above the first table"
            cause += f" If you mean the setting {key}, move it {home}."
        return Mistake(f"{self.key if key is None else self.dotted(key)}: {cause}")

    @contextmanager
    def blame(self, key: str | None = None) -> Iterator[None]:
        """Put the key before a refusal from the rest of tvbo."""
        try:
            yield
        except Mistake:
            raise
        except (ValueError, TypeError, ArithmeticError, OSError) as error:
            raise self.mistake(key, str(error)) from error


def suggest(name: str, known: Collection[str]) -> str:
    """A name that differs only in its letter case comes first, however short it is."""
    same = [other for other in known if other.casefold() == name.strip().casefold()]
    return checks.suggest(same[0] if same else name, known)
