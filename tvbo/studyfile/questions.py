"""What a study is asked: `[optimize]`, `[[given]]`, `[options]`, and spectral `[constraints]`."""

from collections.abc import Collection
from typing import Any

from tvbo.problem import Equality, Extreme, Integral, Measured, Survived, checks
from tvbo.study.options import METHODS
from tvbo.studyfile.laws import Law
from tvbo.studyfile.scope import Scope, function_of
from tvbo.studyfile.sections import Section


def read_goal(section: Section, scope: Scope, outputs: Collection[str]) -> dict[str, Any]:
    """The arguments that `optimize` has beside those of `failure_probability`."""
    if not scope.design:
        raise section.mistake(None, "There is nothing to choose. Add a [design] table.")
    goal: dict[str, Any] = scope.numbers(section, ["discount_rate", "period", "max_hazard"])
    goal["cost"] = scope.function(section, "cost", [*scope.design, *outputs])
    if "charge" in section:
        goal["charge"] = section.need("charge", str)
    if "start" in section:
        goal["start"] = _design(section, "start", scope)
    if "constraints" in section:
        rules = section.section("constraints")
        goal["constraints"] = {name: _design_rule(rules, name, scope) for name in rules}
    for key, allowed in (("failure_cost", scope.design), ("max_pf", [])):
        if section.holds(key, dict):
            by_mode = section.section(key)
            goal[key] = {mode: _amount(by_mode, mode, scope, allowed) for mode in by_mode}
        elif key in section:
            goal[key] = _amount(section, key, scope, allowed)
    if not goal.keys() & {"failure_cost", "max_pf", "max_hazard"}:
        raise section.mistake(None, "Bound or price failure: give max_pf or failure_cost.")
    return goal


def read_options(section: Section, scope: Scope) -> dict[str, Any]:
    kinds = {"method": str, "tolerance": float, "max_calls": int, "batch": int, "on_error": str}
    kinds |= {"seed": int, "device": str, "progress": bool}
    options = {key: section.need(key, kind) for key, kind in kinds.items() if key in section}
    with section.blame("method"):
        checks.one_of(options.get("method", "auto"), METHODS, "method")
    options |= {key: section.path(key) for key in ("store", "data") if key in section}
    return options | ({"at": _design(section, "at", scope)} if "at" in section else {})


def read_given(section: Section, scope: Scope) -> Survived | Measured:
    section.only(["until", "quantity", "value", "std", "t"])
    with section.blame():
        if "until" in section:
            return Survived(scope.number(section.only(["until"]), "until"))
        quantity = scope.function(section, "quantity", [*scope.random, *scope.design, *scope.clock])
        value, std = scope.number(section, "value"), scope.number(section, "std")
        return Measured(quantity, value, std=std, t=scope.numbers(section, ["t"]).get("t"))


def read_constraint(section: Section, scope: Scope, outputs: Collection[str]) -> Extreme | Integral:
    """One with a `rate` is on an integral, and any other on an extreme."""
    section.only(["limit", "m0", "m2", "mean", "side", "law", "rate", "variance_rate"])
    with section.blame():
        if section.holds("limit", dict):
            law = Law(section.section("limit"), scope, scope.design, ())
            limit = function_of(law.names, law)
        else:
            limit = _amount(section, "limit", scope, scope.design)
        if "rate" in section:
            keys = [
                key for key in section.only(["limit", "rate", "variance_rate"]) if key != "limit"
            ]
            allowed = [*outputs, *scope.random, *scope.design, *scope.states]
            return Integral(limit=limit, **{k: scope.function(section, k, allowed) for k in keys})
        section.only(["limit", "m0", "m2", "mean", "side", "law"])
        keys = ["m0", "m2", *(key for key in ("mean", "side", "law") if key in section)]
        extreme = Extreme(limit=limit, **{key: section.need(key, str) for key in keys})
        for name in extreme.outputs:
            checks.one_of(name, outputs, "output")
        return extreme


def _amount(section: Section, key: str, scope: Scope, allowed: Collection[str]) -> Any:
    """A number, or a function if it depends on anything."""
    function = scope.function(section, key, allowed)
    return function if function.names else function()


def _design(section: Section, key: str, scope: Scope) -> dict[str, float]:
    values = section.section(key).only(scope.design)
    return {name: scope.number(values, name) for name in scope.design}


def _design_rule(rules: Section, name: str, scope: Scope) -> Any:
    if rules.holds(name, dict):
        section = rules.section(name).only(["equality"])
        return Equality(scope.function(section, "equality", scope.design))
    if scope.formula(rules, name, scope.names).is_comparison:
        raise rules.mistake(name, "Write a difference that must be ≥ 0: 2 * b - h for h ≤ 2 * b.")
    return scope.function(rules, name, scope.design)
