"""A live line of progress, on a terminal or in a notebook."""

import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

Update = Callable[[int, int, Mapping[str, float] | None], None]  # finished, running, last step


@contextmanager
def progress_line(wanted: bool | None) -> Iterator[Update]:
    """By default shown only where it can be redrawn. If `wanted` in a log, a line per update."""
    console = Console(stderr=True)
    # rich's own test for a terminal says yes wherever FORCE_COLOR is set.
    is_live = console.is_jupyter or console.file.isatty()
    if not (is_live if wanted is None else wanted):
        yield lambda *state: None
    elif not is_live:
        yield lambda *state: print(_text(*state), file=sys.stderr, flush=True)
    else:
        with Progress(
            SpinnerColumn(),
            TextColumn("{task.description}", markup=False),
            TimeElapsedColumn(),
            console=console,
            transient=True,
            redirect_stdout=sys.stdout.isatty(),  # or a model's prints would leave their pipe
        ) as progress:
            line = progress.add_task("starting")
            yield lambda *state: progress.update(line, description=_text(*state))


def _text(finished: int, running: int, step: Mapping[str, float] | None) -> str:
    text = f"{finished} runs done, {running} running"
    if step is not None:
        text += f"   pf {step['pf']:.2e} ({step['lower']:.2e} to {step['upper']:.2e})"
        text += f"   cost {step['cost']:.5g}" if "cost" in step else ""
    return text
