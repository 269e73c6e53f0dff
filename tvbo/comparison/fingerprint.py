"""A digest of a method or a problem, the same in every process, that changes when they do.

The user's own functions and classes count by their code, and by all the values that it reaches.
Installed code counts by its name and version, and tvbo's by its source. A pickle would not do: it
names a module's function without its code, and differs from one process to the next.
"""

import copyreg
import dis
import hashlib
import re
import sys
import sysconfig
from collections.abc import Iterator
from contextlib import suppress
from functools import cache, cached_property, reduce
from importlib import import_module
from pathlib import Path
from types import CellType, CodeType, FunctionType, MappingProxyType, ModuleType
from typing import Any

import torch
from scipy import stats

_OURS = [Path(__file__).parents[2] / package for package in ("tvbo", "acquisitions")]
# Every scipy distribution refers to numpy's global generator, which tvbo never draws from.
_GLOBAL_GENERATOR = stats.norm.random_state
# These attributes of a class say where it stands, or are caches that Python fills.
_INCIDENTAL = {"__module__", "__doc__", "__firstlineno__", "__slotnames__", "_abc_impl"}


def fingerprint(value: Any) -> str:
    return _digest([_our_source(), value], {})


def _digest(value: Any, seen: dict[int, tuple[Any, str]]) -> str:
    """`seen` holds on to each value, or Python could give its id to another."""
    if type(value) in (type(None), bool, int, float, complex, str):
        return repr(value)
    if type(value) is bytes:
        return _hash(value)
    if id(value) not in seen:
        seen[id(value)] = (value, "cycle")
        parts = [_digest(part, seen) for part in _parts(value)]
        if type(value) in (set, frozenset):
            parts.sort()
        seen[id(value)] = (value, _hash(repr([type(value).__name__, parts]).encode()))
    return seen[id(value)][1]


def _parts(value: Any) -> Any:
    """The values that make this one what it is."""
    if type(value) in (list, tuple, set, frozenset):
        return list(value)
    if type(value) in (dict, MappingProxyType):
        return list(value.items())
    if value is _GLOBAL_GENERATOR:
        return []
    match value:
        case FunctionType():
            return _function(value)
        case CodeType():
            return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
        case CellType():
            with suppress(ValueError):  # it is still empty
                return [value.cell_contents]
            return []
        case type():
            return _class(value)
        case ModuleType() if _is_installed(value):
            return [_release(value.__name__)]
        case ModuleType():
            return [item for item in vars(value).items() if not item[0].startswith("__")]
        case staticmethod() | classmethod():
            return [value.__func__]
        case property():
            return [value.fget, value.fset]
        case cached_property():
            return [value.func]
        case torch.Tensor():
            return [str(value.dtype), value.detach().to_dense().cpu().double().numpy()]
    return _instance(value)


def _function(function: FunctionType) -> list[Any]:
    code = function.__code__
    bound = [function.__defaults__, function.__kwdefaults__, function.__closure__, vars(function)]
    if _is_installed_file(code.co_filename):
        return [_release(function.__globals__.get("__name__", "")), code, *bound]
    return [code, *bound, *_reached(code, function.__globals__)]


def _reached(code: CodeType, names: dict[str, Any]) -> Iterator[Any]:
    """The globals that the code reads, and the modules that it imports."""
    for instruction in dis.get_instructions(code):
        if instruction.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield names.get(instruction.argval)
        elif instruction.opname == "IMPORT_NAME":
            with suppress(ImportError, ValueError):  # it may be relative, or only on the workers
                yield import_module(instruction.argval)
        elif isinstance(instruction.argval, CodeType):
            yield from _reached(instruction.argval, names)


def _class(cls: type) -> list[Any]:
    module = sys.modules.get(cls.__module__)
    found = reduce(lambda at, name: getattr(at, name, None), cls.__qualname__.split("."), module)
    if module is not None and found is cls and _is_installed(module):
        return [_release(cls.__module__), cls.__qualname__]
    return [cls.__bases__, *(item for item in vars(cls).items() if item[0] not in _INCIDENTAL)]


def _instance(value: Any) -> list[Any]:
    """What pickle would keep of it; failing that, what it shows."""
    try:
        reducer = copyreg.dispatch_table.get(type(value))
        state = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception:
        shown = re.sub(r"0x[0-9a-fA-F]+", "", repr(value))
        return [type(value), shown, getattr(value, "__dict__", None)]
    if isinstance(state, str):  # a name alone, as for a function under `functools.cache`
        return [type(value), state, getattr(value, "__wrapped__", None)]
    return [list(part) if isinstance(part, Iterator) else part for part in state]


def _is_installed(module: ModuleType) -> bool:
    if module.__name__ == "__main__":
        return False
    if file := getattr(module, "__file__", None):
        return _is_installed_file(file)
    package = sys.modules.get(module.__name__.partition(".")[0], module)
    if package is not module:
        return _is_installed(package)
    return module.__name__ in sys.stdlib_module_names


@cache
def _is_installed_file(file: str) -> bool:
    path, roots = Path(file), [*_OURS, Path(sysconfig.get_path("stdlib"))]
    in_packages = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return in_packages or file.startswith("<frozen") or any(map(path.is_relative_to, roots))


def _release(module: str) -> str:
    package = sys.modules.get(module.partition(".")[0])
    return f"{module} {getattr(package, '__dict__', {}).get('__version__')}"


@cache
def _our_source() -> list[bytes]:
    return [file.read_bytes() for folder in _OURS for file in sorted(folder.rglob("*.py"))]


def _hash(data: bytes) -> str:
    return hashlib.blake2b(data, digest_size=16).hexdigest()
