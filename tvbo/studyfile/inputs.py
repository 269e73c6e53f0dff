"""What is uncertain or is to be chosen: `[inputs]`, `[correlation]`, `[time]`, `[design]`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from tvbo.limits import check_limit
from tvbo.problem import Accumulated, Catalogue, PulseProcess, RandomField, RandomProcess, checks
from tvbo.spreadsheets.table import Table
from tvbo.studyfile.laws import Law
from tvbo.studyfile.scope import Function, Scope, function_of
from tvbo.studyfile.sections import Section

_EXPANSION = ("kernel", "truncation")
_COURSE = ("period", "correlation_length", "points", *_EXPANSION, "accumulated")
Wrapper = Callable[[Any], Any]


def read_input(section: Section, scope: Scope) -> Any:
    """A law, perhaps as the marginal of a field or a process, perhaps accumulated."""
    law = Law(section, scope, [*scope.random, *scope.design, *scope.clock], _COURSE)
    wrappers = _wrappers(section, scope)
    drifts = bool(scope.clock) and "t" in law.names
    is_process = "period" in section or (
        "correlation_length" in section and "points" not in section
    )
    if drifts and (not is_process or "points" in section):
        raise section.mistake(None, "Only the law of a process may depend on t.")
    if (is_process or section.get("accumulated", bool)) and not scope.clock:
        raise section.mistake(None, "It changes over time, so the study needs a [time] table.")

    def build(values: Mapping[str, Any]) -> Any:
        value = (lambda t: law({**values, "t": t})) if drifts else law(values)
        for wrap in wrappers:
            value = wrap(value)
        return value

    with section.blame():
        return function_of([name for name in law.names if name not in scope.clock], build)


def read_correlation(section: Section, scope: Scope) -> dict[tuple[str, str], float]:
    pairs: dict[tuple[str, str], float] = {}
    for first in section.only(scope.random):
        if not section.holds(first, dict):
            raise section.mistake(first, f"Name both inputs, as in {first}.other = 0.5.")
        row = section.section(first).only(name for name in scope.random if name != first)
        pairs |= {(first, second): value for second, value in scope.numbers(row, row).items()}
    return pairs


def read_time(document: Section, scope: Scope) -> Any:
    if "time" not in document:
        return None
    if not document.holds("time", dict):
        raise document.mistake(
            "time", "Write { start = 0, end = 50 } for a span, or { instants = [1, 2, 3] }."
        )
    section = document.section("time").only(["start", "end", "instants"])
    if "instants" in section:
        return section.only(["instants"]).need("instants", list)
    return scope.numbers(section, ["start"]).get("start", 0.0), scope.number(section, "end")


def read_design(section: Section) -> dict[str, Any]:
    design: dict[str, Any] = {}
    for name in section:
        with section.blame(name):
            if section.holds(name, dict):
                listed = section.section(name).only(["catalogue"])
                design[name] = Catalogue(listed.need("catalogue", list))
            elif len(bounds := section.need(name, list, dict)) == 2:
                design[name] = checks.bounds(bounds, repr(name))
            else:
                raise ValueError("Write [lower, upper], or { catalogue = [10, 12, 16] }.")
    return design


def _wrappers(section: Section, scope: Scope) -> list[Wrapper]:
    """What the law is put into, from the inside out."""
    wrappers: list[Wrapper] = []
    if "points" in section or any(key in section for key in ("correlation_length", *_EXPANSION)):
        wrappers.append(_expansion(section, scope))
    if "period" in section:
        if "correlation_length" in section and "points" not in section:
            raise section.mistake("period", "A process has a period or a correlation_length.")
        wrappers.append(partial(PulseProcess, period=scope.number(section, "period")))
    if section.get("accumulated", bool):
        wrappers.append(Accumulated)
    return wrappers


def _expansion(section: Section, scope: Scope) -> Wrapper:
    """A field, if there are points, and else a process."""
    settings: dict[str, Any] = scope.numbers(section, ["truncation"])
    if "points" in section and section.holds("correlation_length", list):
        settings["correlation_length"] = section.need("correlation_length", list)
    else:
        settings["correlation_length"] = scope.number(section, "correlation_length")
    if "kernel" in section:
        settings["kernel"] = partial(_kernel, scope.function(section, "kernel", ["r"]))
    if "points" not in section:
        return partial(RandomProcess, **settings)
    return partial(RandomField, points=_points(section, scope), **settings)


def _kernel(function: Function, r: Any) -> Any:
    return function(r=r)


def _points(field: Section, scope: Scope) -> Any:
    if not field.holds("points", dict):
        return field.need("points", list, dict)
    section = field.section("points")
    with section.blame():
        if "file" in section:
            section.only(["file", "columns"]).need("columns", list)
            table = Table(section.path("file"), section.texts("columns"))
            return np.column_stack([table.numbers(name) for name in table.names])
        count = section.only(["start", "end", "count", "file", "columns"]).need("count", int)
        check_limit("points of a field", count)
        return np.linspace(scope.number(section, "start"), scope.number(section, "end"), count)
