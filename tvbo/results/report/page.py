"""Puts the page together. Jinja escapes all text in it."""

import math
from collections.abc import Mapping
from datetime import date
from importlib.metadata import version
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import jinja2
from scipy import special

from tvbo.results.fields import ResultFields
from tvbo.results.plots import Limits, panels_of
from tvbo.results.report.figures import figures
from tvbo.results.report.runs import runs_table
from tvbo.results.report.verdict import cautions, surrogate_checks, targets_of
from tvbo.results.summary import printable

_LEAST_PF = 1e-12  # that tvbo resolves
_MOST_MODES = 12
_MOST_DESIGN_POINTS = 3
_MOST_CHARACTERS = 400  # of one name or message


def write_report(
    path: str | PathLike[str],
    title: str | None,
    result: ResultFields,
    explanation: Mapping[str, Any],
    limits: Limits,
) -> None:
    path = Path(path).expanduser()
    if path.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is a web page, so its name must end in .html, not {path.name}.")
    if not path.parent.is_dir():
        raise ValueError(f"There is no folder {path.parent} for the report.")
    page = _template().render(title=title or path.stem, **_content(result, explanation, limits))
    path.write_text(page, "utf-8")


def _content(
    result: ResultFields, explanation: Mapping[str, Any], limits: Limits
) -> dict[str, Any]:
    modes = sorted(result.pf_by_mode, key=lambda mode: -result.pf_by_mode[mode])[:_MOST_MODES]
    points, left_out = explanation["design_points"], explanation["leave_one_out"]
    governing = sorted(left_out, key=lambda mode: mode not in modes)[:_MOST_MODES]
    left_out = {mode: left_out[mode] for mode in governing}
    checks, targets = surrogate_checks(left_out), targets_of(result, limits)
    panels = panels_of(result, limits, points[0]["alpha"] if points else {}, left_out)
    return {
        "result": result,
        "basis": result.basis,
        "has_estimate": not math.isnan(result.pf),
        "cautions": cautions(result, checks, targets),
        "targets": targets,
        "modes": modes,
        "points": points[:_MOST_DESIGN_POINTS],
        "regions": len(points),
        "sensitivity": explanation["sensitivity"],
        "checks": checks,
        "figures": [] if math.isnan(result.pf) else figures(panels),
        "runs": runs_table(result, modes),
        "version": version("tvbo"),
        "today": date.today().isoformat(),
    }


def _template() -> jinja2.Template:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader(__package__, "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_shown,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"number": number, "pf": probability, "share": share, "beta": beta}
    return environment.get_template("page.html")


def _shown(value: Any) -> Any:
    """Control characters are written out, and no text fills a page."""
    if not isinstance(value, str) or hasattr(value, "__html__"):
        return value
    return printable(value[:_MOST_CHARACTERS]) + "…" * (len(value) > _MOST_CHARACTERS)


def number(value: Any, form: str = ".5g") -> str:
    """A dash for a number that is missing, the range of an array, and a label as it is."""
    if value is None:
        return "–"
    if isinstance(value, list):
        return f"{number(min(value), form)} to {number(max(value), form)}"
    if isinstance(value, bool) or not isinstance(value, Real):
        return str(value)
    if isinstance(value, int):  # a count or a seed needs all its digits
        return str(value).replace("-", "−")
    return "–" if math.isnan(value) else format(value, form).replace("-", "−")


def probability(value: float) -> str:
    if 0 < value < _LEAST_PF:
        return f"< {number(_LEAST_PF)}"
    return number(value, ".2e") if value else "0"


def share(value: float) -> str:
    return number(100 * value, ".0f") + " %" * (not math.isnan(value))


def beta(pf: float) -> str:
    return number(float(-special.ndtri(pf)), ".2f") if _LEAST_PF <= pf < 1 else "–"
