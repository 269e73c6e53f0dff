"""The names that a study's formulas may use, and formulas as functions of them."""

import inspect
from collections.abc import Callable, Collection, Iterable, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import Any

from tvbo.problem import checks
from tvbo.studyfile.formulas import Formula, evaluated
from tvbo.studyfile.sections import Section, suggest


class Function:
    """A formula that is called by keyword, after the `steps` that give its named parts."""

    def __init__(self, formula: Formula, steps: Mapping[str, Formula]) -> None:
        self._formula, self._steps = formula, steps
        self.names = free_names(formula.names, steps)
        self.__signature__ = signature(self.names)

    def __call__(self, /, **values: Any) -> Any:
        return self._formula(evaluated(self._steps, values))


class Scope:
    """In `[inputs]`, a table is a random input, a number a constant, and text a named formula.

    Attributes:
        random, design, clock, states: The names of each kind. `clock` has `t`, if there is time.
        constants: Their values.
        used: The constants and named formulas that something has referred to so far.
    """

    def __init__(self, document: Section) -> None:
        self._inputs = inputs = document.section("inputs")
        self.clock = ["t"] * ("time" in document)
        self.design = document.section("design").names(self.clock)
        inputs.names([*self.design, *self.clock, "margin", "pi"])
        self.states = list(document.section("states")) if document.holds("states", dict) else []
        # The columns of a file of states are known only once the problem has read it.
        self._is_open = document.holds("states", str)
        self.random = [name for name in inputs if inputs.holds(name, dict)]
        self.constants: dict[str, float] = {}
        self.used: set[str] = set()
        self._labels = [
            label
            for name in self.random
            for label in inputs.section(name).get("probabilities", dict, default={})
        ]
        formulas = {}
        for name in (name for name in inputs if name not in self.random):
            formulas[name] = formula = self.formula(inputs, name, self.names)
            if not formula.names:
                self.constants[name] = float(formula({}))
        self._formulas = _in_order(formulas, inputs)

    @property
    def names(self) -> list[str]:
        return [*self._inputs, *self.design, *self.clock, *self.states]

    def formula(self, section: Section, key: str, known: Collection[str]) -> Formula:
        """The number or formula under this key, which may use the `known` names."""
        value = section.need(key, float, str)
        with section.blame(key):
            formula = Formula(value if isinstance(value, str) else repr(checks.finite(value, "It")))
            self.check_names(formula.names, known)
            for label in formula.labels:
                checks.one_of(label, self._labels, "label")
        return formula

    def check_names(self, names: Iterable[str], known: Collection[str]) -> None:
        for name in names:
            if name not in known and not self._is_open:
                advice = "It needs a [time] table." if name == "t" else suggest(name, known)
                raise ValueError(f"Unknown name {name!r}. {advice}")

    def steps(self, names: Iterable[str], with_constants: bool = False) -> dict[str, Formula]:
        """The named formulas that these names rest on, in the order of evaluation."""
        needed = set(names)
        for name, formula in reversed(self._formulas.items()):
            needed |= set(formula.names) if name in needed else set()
        self.used |= needed
        return {
            name: formula
            for name, formula in self._formulas.items()
            if name in needed and (with_constants or name not in self.constants)
        }

    def function(self, section: Section, key: str, allowed: Collection[str]) -> Function:
        """The formula under this key. It may depend on the `allowed` names, and on constants."""
        formula = self.formula(section, key, [*allowed, *self.names])
        function = Function(formula, self.steps(formula.names, with_constants=True))
        for name in function.names:
            if name not in allowed and (name in self.names or not self._is_open):
                listed = ", ".join(allowed) or "constants"
                raise section.mistake(key, f"It cannot depend on {name!r}, only on {listed}.")
        return function

    def number(self, section: Section, key: str) -> float:
        """A number, or a formula of constants."""
        with section.blame(key):
            return checks.finite(self.function(section, key, ())(), "It")

    def numbers(self, section: Section, keys: Iterable[str]) -> dict[str, float]:
        """Those of these keys that the section has."""
        return {key: self.number(section, key) for key in keys if key in section}

    def check_all_used(self) -> None:
        for name in self._formulas.keys() - self.used - self.constants.keys():
            raise self._inputs.mistake(name, "Nothing uses this formula. Remove it.")


def free_names(names: Iterable[str], steps: Mapping[str, Formula]) -> list[str]:
    """What must be given, to have the `names` after the `steps`."""
    every = [*names, *(name for formula in steps.values() for name in formula.names)]
    return [name for name in dict.fromkeys(every) if name not in steps]


def signature(names: Iterable[str]) -> inspect.Signature:
    return inspect.Signature([inspect.Parameter(n, inspect.Parameter.KEYWORD_ONLY) for n in names])


def function_of(names: Collection[str], build: Callable[[Mapping[str, Any]], Any]) -> Any:
    """What `build` makes: at once if it needs no names, or else as a function of them."""
    if not names:
        return build({})

    def function(**values: Any) -> Any:
        return build(values)

    function.__signature__ = signature(names)  # type: ignore[attr-defined]
    return function


def _in_order(formulas: Mapping[str, Formula], inputs: Section) -> dict[str, Formula]:
    try:
        order = TopologicalSorter({name: f.names for name, f in formulas.items()}).static_order()
        return {name: formulas[name] for name in order if name in formulas}
    except CycleError as error:
        circle = error.args[1][::-1]
        raise inputs.mistake(circle[0], f"It rests on itself: {' uses '.join(circle)}.") from None
