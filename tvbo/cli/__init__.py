"""The command line."""

import sys
import warnings
from collections.abc import Sequence
from typing import Any

from tvbo.cli.parser import make_parser
from tvbo.notices import NotConvergedWarning
from tvbo.results.summary import printable


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0, with 1 if a run did not converge, or with 2 on bad input."""
    arguments = make_parser().parse_args(argv)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", NotConvergedWarning)  # the summary says so
            warnings.showwarning = _show_warning
            return arguments.command(arguments)
    except (ValueError, OSError, ImportError, RuntimeError) as error:
        _say("\n".join([str(error), *getattr(error, "__notes__", [])]))
        return 2
    except KeyboardInterrupt as interrupt:
        _say(" ".join(["interrupted.", *getattr(interrupt, "__notes__", [])]))
        sys.last_value = interrupt  # as if it went uncaught: a second one ends running solvers
        return 130


def _show_warning(message: Warning | str, *origin: Any, **place: Any) -> None:
    _say(f"warning: {message}")


def _say(text: str) -> None:
    print("tvbo:", "\n".join(map(printable, text.split("\n"))), file=sys.stderr)
