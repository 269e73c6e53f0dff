"""A result in a few lines of plain text."""

from collections.abc import Iterable, Mapping

import numpy as np

from tvbo.results.fields import ResultFields

_MOST_MODES = 12  # of more, only the likeliest are shown


def summarize(result: ResultFields) -> str:
    rows = []
    if result.design is not None:
        rows.append(("Design", _listed(result.design, ".5g")))
    if result.cost is not None and result.cost_interval is not None:
        cheapest, dearest = result.cost_interval
        spread = f"  (95 %: {cheapest:.5g} to {dearest:.5g})" if dearest > cheapest else ""
        rows.append(("Total cost", f"{result.cost:.5g}{spread}"))
    if len(result.cost_parts) > 1:
        rows.append(("Cost parts", _listed(result.cost_parts, ".4g")))
    if result.active:
        rows.append(("Active", ", ".join(result.active)))
    rows.append(("Failure probability", probability(result.pf, *result.interval)))
    if 0 < result.pf < 1:
        rows.append(("Reliability index", f"{result.beta:.3f}"))
    if len(result.pf_by_mode) > 1:
        rows.append(("By mode", _likeliest(result.pf_by_mode)))
    if result.times is not None and result.pf_curve is not None and len(result.times) > 4:
        marks = np.linspace(0, len(result.times) - 1, 5).astype(int)[1:]
        # An early value of zero only means that it is too small to resolve.
        seen = [i for i in marks if result.pf_curve[i] > 0] or [marks[-1]]
        curve = (f"{result.pf_curve[i]:.1e} by t = {result.times[i]:.4g}" for i in seen)
        rows.append(("Over time", ", ".join(curve)))
    if len(result.importance) > 1:
        rows.append(("Inputs that matter", _listed(dict([*result.importance.items()][:4]), ".0%")))
    rows.append(("Simulator calls", f"{result.calls} ({result.method})"))
    if errors := [error for error in result.runs.get("error", ()) if error]:
        last = errors[-1] if len(errors[-1]) <= 80 else errors[-1][:77] + "..."
        rows.append(("Failed runs", f"{len(errors)}, the last with {last}"))
    if result.model_changes:
        changes = ", ".join(result.model_changes)
        rows.append(("MODEL CHANGED", f"stored runs were made before a change to {changes}"))
    rows.append(("Converged" if result.converged else "NOT CONVERGED", result.reason))
    return aligned(rows)


def aligned(rows: Iterable[tuple[str, str]]) -> str:
    """A line for each label and its text."""
    return "\n".join(f"{label:<21}{printable(text)}" for label, text in rows)


def probability(pf: float, lower: float, upper: float) -> str:
    return "unknown" if np.isnan(pf) else f"{pf:.3e}  (95 %: {lower:.3e} to {upper:.3e})"


def printable(text: str) -> str:
    """Text that cannot steer a terminal: control characters are written out."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def _likeliest(pf_by_mode: Mapping[str, float]) -> str:
    if len(pf_by_mode) <= _MOST_MODES:
        return _listed(pf_by_mode, ".2e")
    first = sorted(pf_by_mode.items(), key=lambda item: -item[1])[: _MOST_MODES // 2]
    return f"{_listed(dict(first), '.2e')} and {len(pf_by_mode) - len(first)} more"


def _listed(values: Mapping[str, float], form: str) -> str:
    return ", ".join(f"{name} = {value:{form}}" for name, value in values.items())
