"""An object from a user's Python script, as in `tvbo run script.py:problem`."""

import sys
import traceback
from contextlib import redirect_stdout
from importlib.util import module_from_spec, spec_from_file_location
from pathlib import Path
from typing import Any

from tvbo.problem import checks


def load_object(script: Path, name: str) -> Any:
    """The script is imported, so what it guards with `if __name__ == "__main__"` does not run."""
    if not script.is_file():
        raise ValueError(f"There is no script {script}.")
    spec = spec_from_file_location("__study__", script.absolute())
    assert spec is not None and spec.loader is not None
    sys.modules[spec.name] = module = module_from_spec(spec)
    sys.path.insert(0, str(script.absolute().parent))  # it may import its neighbours
    try:
        with redirect_stdout(sys.stderr):  # the result alone goes to the standard output
            spec.loader.exec_module(module)
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        lines = [f", line {frame.lineno}" for frame in frames if frame.filename == spec.origin]
        place = "".join(lines[-1:])
        raise ValueError(f"{script}{place}: {type(error).__name__}: {error}") from error
    public = [key for key in vars(module) if not key.startswith("_")]
    if not hasattr(module, name):
        raise ValueError(f"{script} defines no {name!r}. {checks.suggest(name, public)}")
    return getattr(module, name)
