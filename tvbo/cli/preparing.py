"""`tvbo init` and `tvbo check`, which come before a study."""

import json
import sys
from argparse import Namespace
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np

from tvbo.cli.flags import options_in
from tvbo.results.summary import printable
from tvbo.study.study import Study
from tvbo.studyfile.loading import StudyFile
from tvbo.studyfile.samples import sampled_arguments
from tvbo.studyfile.solving import open_study

_WHOLE_DECK = 80  # lines; of a longer deck, only those that have been filled in are shown


def init(arguments: Namespace) -> int:
    study: Path = arguments.study
    study = study if study.suffix.lower() == ".toml" else study / "study.toml"
    texts = {
        study if name == "study.toml" else study.with_name(name): _starter(name)
        for name in ("study.toml", "bar.tpl", "bar_solver.py")
    }
    for path in filter(Path.exists, texts):
        raise ValueError(f"{path} exists already. Name a new folder, as in `tvbo init bar`.")
    study.parent.mkdir(parents=True, exist_ok=True)
    for path, text in texts.items():
        path.write_text(text, encoding="utf-8")
    print(f"Wrote {', '.join(map(str, texts))}. Try `tvbo check {study}`, then `tvbo run {study}`.")
    return 0


def check(arguments: Namespace) -> int:
    """It stores nothing."""
    file = StudyFile(arguments.study, **options_in(arguments))
    open_study(file, Study, store=None)  # this refuses whatever `tvbo run` would at its start
    model = file.model
    (values,) = sampled_arguments(file.problem, file.design, count=1, spread=0.0)
    _show("Inputs, at their medians", _lines(values))
    if model.is_run_by_hand:
        print("There is no [simulator], so make the runs with `tvbo ask` and `tvbo tell`.")
        return 0
    if model.command is not None:
        argv, decks = model.command.fill(model.deck_values(values))
        for name, text in decks.items():
            _show(f"Deck {name}", _deck_lines(text, model.command.templates[name]))
        _show("Command", [" ".join(argv)])
    measured = model.measure(values)
    _show("Read", _lines(measured))
    results = model.results(values | measured)
    _show("Margins" if model.margins else "Results", _lines(results))
    for name, value in results.items():
        if not np.isfinite(value):
            raise ValueError(f"{name!r} is {value} at the medians. Look at its formula.")
        if name in model.margins and value <= 0:
            print(f"{name!r} fails even at the medians. Are its sign and its units right?")
    return 0


def _starter(name: str) -> str:
    text = (files(__package__) / "starter" / name).read_text(encoding="utf-8")
    return text.replace('"python"', json.dumps(sys.executable, ensure_ascii=False))


def _show(title: str, lines: list[str]) -> None:
    if lines:
        print(title, *(f"  {printable(line.expandtabs())}" for line in lines), "", sep="\n")
        sys.stdout.flush()  # the run may take hours


def _lines(values: Mapping[str, Any]) -> list[str]:
    width = max(map(len, values), default=0)
    return [f"{name:<{width}} = {_written(value)}" for name, value in values.items()]


def _written(value: Any) -> str:
    if np.ndim(value):
        return f"{len(value)} values, from {value.min():.6g} to {value.max():.6g}"
    return f"{value:.7g}" if isinstance(value, float) else str(value)


def _deck_lines(deck: str, template: str) -> list[str]:
    lines = list(enumerate(deck.removesuffix("\n").split("\n"), 1))
    if len(lines) <= _WHOLE_DECK:
        return [f"{number:>4}  {line}" for number, line in lines]
    unchanged = set(template.split("\n"))
    filled = [f"{number:>4}  {line}" for number, line in lines if line not in unchanged]
    return [*filled[:_WHOLE_DECK], f"and {len(lines) - len(filled[:_WHOLE_DECK]):,} other lines"]
