"""The model of a study file: a program's outputs, and the margins that formulas make of them."""

from collections.abc import Collection, Mapping
from typing import Any

from tvbo.problem.base import MARGIN
from tvbo.simulators.command import Command
from tvbo.simulators.readers import NumberInFile
from tvbo.studyfile.formulas import Formula, evaluated
from tvbo.studyfile.scope import Scope, free_names, signature
from tvbo.studyfile.sections import Section
from tvbo.studyfile.simulator import read_command, read_output


class Model:
    """It returns the margins, and the outputs that a cost or a constraint has `wanted`.

    Attributes:
        command: The program, if the file has one.
        measured: The outputs that the program, or else the user, supplies.
        returned: The names of all that it returns.
        simulator_inputs: The arguments on which the measured outputs depend, if that is known.
    """

    def __init__(self, document: Section, scope: Scope, wanted: Collection[str]) -> None:
        outputs = document.section("outputs")
        self.readers: dict[str, NumberInFile] = {}
        known, derived = scope.names, {}
        for name in outputs.names(known):
            if isinstance(outputs.need(name, dict, str), str):
                derived[name] = scope.formula(outputs, name, known)
            else:
                self.readers[name] = read_output(outputs.section(name))
            known = [*known, name]
        self.margins = _read_margins(document, scope, known, wanted)
        # With neither outputs nor margins, the program or the user gives the margin itself.
        self.measured = list(self.readers) if outputs or self.margins else [MARGIN]
        self.returned = [*self.margins, *wanted] or [MARGIN]

        self.command: Command | None = None
        if "simulator" in document:
            self.command = read_command(document.section("simulator"), scope, self.readers)
            if not self.measured:
                raise document.mistake("outputs", "Name a result to read from the simulator.")
        self.fields = self.command.fields if self.command else []  # a study rounds as they do
        self._in_deck = list(dict.fromkeys(field.name for field in self.fields))
        self._before = scope.steps(self._in_deck)
        self.simulator_inputs = free_names(self._in_deck, self._before) if self.command else None

        named = [n for f in (*derived.values(), *self.margins.values()) for n in f.names]
        self._after = scope.steps(named) | derived
        needed = free_names([*self._in_deck, *named], self.steps)
        self.__signature__ = signature(name for name in needed if name not in self.measured)

    @property
    def is_run_by_hand(self) -> bool:
        return self.command is None and bool(self.measured)

    @property
    def steps(self) -> dict[str, Formula]:
        """The named formulas on which its deck and its margins rest."""
        return self._before | self._after

    def __call__(self, /, **values: Any) -> dict[str, Any]:
        return self.results(values | self.measure(values))

    def deck_values(self, values: Mapping[str, Any]) -> dict[str, Any]:
        known = evaluated(self._before, values)
        return {name: known[name] for name in self._in_deck}

    def measure(self, values: Mapping[str, Any]) -> dict[str, float]:
        """Run the program."""
        if self.command is None:
            return {}
        found = self.command(**self.deck_values(values))
        return found if isinstance(found, dict) else {MARGIN: found}

    def results(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """From the arguments and the measured outputs."""
        known = evaluated(self._after, values)
        margins = {name: formula(known) for name, formula in self.margins.items()}
        return {name: (known | margins)[name] for name in self.returned}


def _read_margins(
    document: Section, scope: Scope, known: Collection[str], wanted: Collection[str]
) -> dict[str, Formula]:
    section, margins = document.section("margins"), {}
    for name in section:
        if name in (*scope.names, *wanted, "error", "trial"):
            raise section.mistake(name, "This name is taken. Choose another.")
        section.need(name, str)
        margins[name] = scope.formula(section, name, known)
        if margins[name].is_comparison:
            raise section.mistake(
                name, "Write a margin as a difference, such as capacity - demand: failure is ≤ 0."
            )
    if document.section("outputs") and not margins and "constraints" not in document:
        raise document.mistake("margins", 'Say what fails, as in [margins] yield = "fy - stress".')
    return margins
