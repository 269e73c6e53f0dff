"""Which model made a store's runs, and how the present one differs from it."""

import sys
from collections.abc import Iterator, Sequence
from functools import partial
from numbers import Number
from types import FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from tvbo.simulators.command import Command
from tvbo.storage.database import faults_of
from tvbo.storage.run import Run
from tvbo.storage.store import Store
from tvbo.study.fingerprint import fingerprint, instructions, is_installed, variables_read

_SOURCE = "the source of"
_ASSIGNMENTS = ("STORE_GLOBAL", "STORE_DEREF", "STORE_ATTR")


class Provenance:
    """A store lists its models under `"models"`, each with the number of runs made before it."""

    def __init__(self, store: Store, model: Any, runs: Sequence[Run]) -> None:
        self._store = store
        self._present: dict[str, Any] = {
            "python": sys.implementation.cache_tag,
            "parts": _Parts(model).found,
        }
        made = [run for run in runs if not run.imported and not run.is_pending]
        # Until a run has worked, the model is still being mended.
        self._made = len(made) if any(run.outputs for run in made) else 0
        self._listed = store.get("models") or []
        with faults_of(store.path):
            ends = [*(entry["after"] for entry in self._listed[1:]), self._made]
            spans = zip(self._listed, ends, strict=False)
            self._used = [entry for entry, end in spans if entry["after"] < end]
            changes = [name for entry in self._used for name in self._differences(entry)]
        self.changes = list(dict.fromkeys(changes))

    def record(self) -> None:
        """List the present model as the maker of the runs to come."""
        if self._listed and not self._differences(self._listed[-1]):
            return
        # A store that lists no model is taken to have had this one all along.
        entry = self._present | {"after": self._made if self._used else 0}
        self._store.put("models", [*self._used, entry])

    def _differences(self, entry: dict[str, Any]) -> list[str]:
        before, now = entry["parts"], self._present["parts"]
        same_python = entry["python"] == self._present["python"]  # or else compiled code differs
        return [
            name
            for name in before
            if name in now and before[name] != now[name]
            if same_python or not name.startswith(_SOURCE)
        ]


class _Parts:
    """A model's code and constants. Attributes: `found`, their digests by a name for the user.

    A model often counts or logs its calls, which is no change. So lists, whole numbers in a dict,
    and variables that the code assigns to are left out.
    """

    def __init__(self, model: Any) -> None:
        self.found = {"the kind of model": "Command" if isinstance(model, Command) else "Python"}
        self._seen: dict[int, Any] = {}
        self._assigned: set[str] = set()
        for name, value in list(self._constants("the model", model)):
            if name.rpartition(".")[2] not in self._assigned:
                self._add(f"the value of {name}", value)

    def _add(self, name: str, value: Any) -> None:
        self.found[name] = fingerprint([self.found.get(name), value])  # two may share a name

    def _constants(self, name: str, value: Any) -> Iterator[tuple[str, Any]]:
        """The constants that `value` holds or reads. Code is added to `found` on the way."""
        if _is_constant(value):
            yield name, value
        elif id(value) not in self._seen and not isinstance(value, ModuleType):
            self._seen[id(value)] = value
            for inner_name, inner in self._members(name, value).items():
                yield from self._constants(inner_name, inner)

    def _members(self, name: str, value: Any) -> dict[str, Any]:
        if isinstance(value, Command):
            self._add("the command's argv", [str(argument) for argument in value.argv])
            self._add("the names of the templates", sorted(value.templates))
            for file, text in value.templates.items():
                self._add(f"the template {file!r}", text)
            return {"read": value.read}
        if isinstance(value, FunctionType):
            # tvbo's own readers may change with its version, and still read the same.
            if not (value.__module__ or "").startswith("tvbo.simulators"):
                self._add(f"{_SOURCE} {name}", value.__code__)
            steps = instructions(value.__code__)
            self._assigned |= {step.argval for step in steps if step.opname in _ASSIGNMENTS}
            return variables_read(value)
        if isinstance(value, partial):
            return {name: value.func, "its bound arguments": value.args, **value.keywords}
        if isinstance(value, MethodType):
            return {name: value.__func__, "self": value.__self__}
        if isinstance(value, dict):
            return {f"{name}[{key!r}]": x for key, x in value.items() if isinstance(x, float)}
        if is_installed(type(value).__module__):
            return {name: value.__wrapped__} if hasattr(value, "__wrapped__") else {}
        members = {
            key: member
            for owner in (*reversed(type(value).__mro__[:-1]), value)
            for key, member in getattr(owner, "__dict__", {}).items()
        }
        own = {f"self.{key}": x for key, x in members.items() if not key.startswith("__")}
        return {name: members.get("__call__")} | own


def _is_constant(value: Any) -> bool:
    if isinstance(value, tuple):
        return all(map(_is_constant, value))
    return isinstance(value, Number | str | np.ndarray)
