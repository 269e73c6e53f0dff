"""A digest of a Python object, which changes whenever what the object computes may have."""

import copyreg
import dis
import hashlib
import secrets
import site
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from types import CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import numpy as np
import torch

_MOST_OBJECTS = 200_000  # about a second's work; anything larger counts as changed
_INSTALLED = (sysconfig.get_path("stdlib"), *site.getsitepackages(), site.getusersitepackages())


def fingerprint(value: Any, skip_opaque: bool = False) -> str:
    """The same in any process for objects that are built alike.

    It covers data, and a function's code with all that the code reads. An object that cannot be
    looked into gets a new fingerprint every time, so that it never passes for unchanged; with
    `skip_opaque`, it counts by its class alone. Installed code counts by its name and version.
    """
    try:
        return _Walk(skip_opaque).digest(value)
    except Exception:  # a user's object can raise anything when it is taken apart
        return secrets.token_hex(8)


def instructions(code: CodeType) -> Iterator[dis.Instruction]:
    """Those of a function and of the functions in it. Comments and layout leave no trace."""
    for instruction in dis.get_instructions(code):
        if isinstance(instruction.argval, CodeType):
            yield from instructions(instruction.argval)
        elif instruction.opname != "NOP":
            yield instruction


def variables_read(function: FunctionType) -> dict[str, Any]:
    """A function's defaults and closure, and for the user's own the globals that it names."""
    code = function.__code__
    positional = reversed(code.co_varnames[: code.co_argcount])
    found = dict(zip(positional, reversed(function.__defaults__ or ()), strict=False))
    found |= function.__kwdefaults__ or {}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # the variable has no value yet
            found[name] = cell.cell_contents
    if is_installed(function.__globals__.get("__name__")):
        return found
    named = [step for step in instructions(code) if step.opcode in dis.hasname]
    for step in named:
        if step.opname == "LOAD_GLOBAL" and step.argval in function.__globals__:
            found[step.argval] = function.__globals__[step.argval]
        elif step.opname == "IMPORT_NAME" and not is_installed(step.argval):
            found[step.argval] = sys.modules.get(step.argval)
    # Of the user's own modules, take the attributes that the code names, as in `config.LOAD`.
    modules = list(dict.fromkeys(value for value in found.values() if _is_own_module(value)))
    for module in modules:
        for name in (step.argval for step in named if step.argval in vars(module)):
            found[f"{module.__name__}.{name}"] = value = vars(module)[name]
            if _is_own_module(value) and value not in modules:
                modules.append(value)
    return found


def is_installed(module: str | None) -> bool:
    """Whether the module of this name belongs to a library, and not to the user's own work."""
    if module == "__main__":
        return False
    if (module or "").partition(".")[0] in ("tvbo", "acquisitions", *sys.builtin_module_names):
        return True
    file = getattr(sys.modules.get(module or ""), "__file__", None)
    return (file or "").startswith(_INSTALLED)


def _release(module: str) -> str:
    package = sys.modules.get(module.partition(".")[0])
    return f"{module} {getattr(package, '__dict__', {}).get('__version__')}"


def _is_own_module(value: Any) -> bool:
    return isinstance(value, ModuleType) and not is_installed(value.__name__)


class _Walk:
    def __init__(self, skip_opaque: bool) -> None:
        self._skip_opaque = skip_opaque
        # Each object is kept with its digest, so that no other can take its id.
        self._seen: dict[int, tuple[Any, str]] = {}

    def digest(self, value: Any) -> str:
        if value is None or type(value) in (bool, int, float, complex, str):
            return repr(value)
        if id(value) not in self._seen:
            if len(self._seen) > _MOST_OBJECTS:
                raise OverflowError
            self._seen[id(value)] = value, "a cycle"
            content = value if isinstance(value, bytes) else self._content(value).encode()
            self._seen[id(value)] = value, hashlib.sha256(content).hexdigest()[:16]
        return self._seen[id(value)][1]

    def _content(self, value: Any) -> str:
        return f"{type(value).__name__}({', '.join(map(self.digest, self._parts(value)))})"

    def _parts(self, value: Any) -> list[Any]:
        if type(value) in (list, tuple):
            return list(value)
        if type(value) is dict:
            return [part for item in value.items() for part in item]
        if isinstance(value, set | frozenset):
            return sorted(map(self.digest, value))
        if isinstance(value, torch.Tensor):
            return [value.detach().cpu().numpy()]
        if isinstance(value, np.ndarray) and not value.dtype.hasobject:
            return [str(value.dtype), value.shape, value.tobytes()]
        if isinstance(value, np.random.RandomState):
            return []  # every scipy distribution holds numpy's global one, which keeps moving
        if isinstance(value, ModuleType):
            return [_release(value.__name__)]
        if isinstance(value, CodeType):
            return [part for step in instructions(value) for part in (step.opname, step.argval)]
        if isinstance(value, FunctionType):
            return [value.__code__, variables_read(value), vars(value)]
        if isinstance(value, type):
            return self._class_parts(value)
        if isinstance(value, property):
            return [value.fget]
        if isinstance(value, cached_property):
            return [value.func]
        if hasattr(value, "__func__"):  # a method of any kind
            return [value.__func__, getattr(value, "__self__", None)]
        return self._pickled_parts(value)

    def _class_parts(self, kind: type) -> list[Any]:
        if is_installed(kind.__module__):
            return [_release(kind.__module__), kind.__qualname__]
        members = {
            name: member
            for name, member in vars(kind).items()
            # Python's own bookkeeping is left out, but not methods such as `__call__`.
            if isinstance(member, FunctionType) or not name.startswith(("__", "_abc_"))
            if not type(member).__name__.endswith(("_descriptor", "_tuplegetter"))
        }
        return [kind.__bases__, members]

    def _pickled_parts(self, value: Any) -> list[Any]:
        """What pickle would save of an object."""
        if isinstance(value, MappingProxyType):
            return [dict(value)]
        reducer = copyreg.dispatch_table.get(type(value))
        try:
            parts = reducer(value) if reducer else value.__reduce_ex__(4)
        except Exception:
            if not self._skip_opaque:
                raise
            return [type(value), getattr(value, "__dict__", None)]
        if isinstance(parts, str):  # a global's name, as for a function under `lru_cache`
            return [parts, getattr(value, "__wrapped__", None)]
        return [list(part) if isinstance(part, Iterator) else part for part in parts]
