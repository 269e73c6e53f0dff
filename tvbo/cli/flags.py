"""What several commands make of their flags."""

from argparse import Namespace
from pathlib import Path
from typing import Any

_OPTIONS = ("method", "seed", "tolerance", "max_calls", "batch", "store", "data", "device")


def options_in(arguments: Namespace) -> dict[str, Any]:
    """The options of a study that were given as flags."""
    options = {k: v for k, v in vars(arguments).items() if k in _OPTIONS and v is not None}
    return options | ({"at": dict(arguments.at)} if arguments.at else {})


def check_target(target: Path, what: str, **sources: Any) -> None:
    """Refuse a file that cannot be written, or that is one of the `sources`."""
    if not target.parent.is_dir():
        raise ValueError(f"There is no folder {target.parent} for the {what}.")
    if target.is_dir():
        raise ValueError(f"{target} is a folder. Name a file for the {what}.")
    for name, source in sources.items():
        if source is not None and _is_same(target, Path(source).expanduser()):
            raise ValueError(f"{target} is the {name} itself. Write the {what} to another file.")


def _is_same(one: Path, other: Path) -> bool:
    both_exist = one.exists() and other.exists()
    return one.samefile(other) if both_exist else one.resolve() == other.resolve()
