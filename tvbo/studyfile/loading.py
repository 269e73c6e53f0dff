"""A whole study file, read into a problem and the arguments of its study."""

from pathlib import Path
from typing import Any

from tvbo.problem import Problem, SpectralProblem, checks
from tvbo.studyfile import inputs, questions
from tvbo.studyfile.document import read_document
from tvbo.studyfile.model import Model
from tvbo.studyfile.scope import Scope
from tvbo.studyfile.sections import KEYS, Section


class StudyFile:
    """Every mistake that shows without a run is refused here.

    Attributes:
        goal: The arguments that only `optimize` takes; empty, if the study is of a probability.
        options: The other arguments of the study. The store lies beside the file by default.
        cluster: The settings of `[cluster]`, or None.
    """

    def __init__(self, path: Path, **flags: Any) -> None:
        """The `flags` are options that take the place of the file's."""
        if not path.is_file():
            raise ValueError(f"There is no study file {path}. `tvbo init` writes one.")
        self.path = path
        self.document = document = Section(read_document(path), path.absolute().parent)
        try:
            self._read(document.only(KEYS[""].split()), flags)
        except (ValueError, TypeError) as error:
            raise ValueError(f"{path}: {error}") from error

    @property
    def design(self) -> dict[str, float]:
        """The one to assess, or to start from."""
        chosen = self.options.get("at") or self.goal.get("start")
        return self.problem.checked_design(chosen or self.problem.joint_inputs.middle, "at")

    def _read(self, document: Section, flags: dict[str, Any]) -> None:
        scope, outputs = Scope(document), list(document.section("outputs"))
        if not scope.random:
            raise document.mistake("inputs", "Give at least one input a distribution.")
        self.options: dict[str, Any] = {"store": self.path.with_suffix(".db")}
        self.options |= questions.read_options(document.section("options"), scope) | flags
        if given := [questions.read_given(each, scope) for each in document.sections("given")]:
            self.options["given"] = given
        self.goal: dict[str, Any] = {}
        if "optimize" in document:
            self.goal = questions.read_goal(document.section("optimize"), scope, outputs)
        elif scope.design and "at" not in self.options:
            raise document.mistake("design", "Add [optimize], or assess one design with --at.")
        self.cluster = _cluster(document, self.path) if "cluster" in document else None

        is_spectral = "constraints" in document
        in_cost = self.goal["cost"].names if self.goal and "at" not in self.options else []
        self.model = Model(document, scope, [n for n in outputs if is_spectral or n in in_cost])
        keywords = _spectral(document, scope, outputs) if is_spectral else _timed(document, scope)
        keywords["correlation"] = inputs.read_correlation(document.section("correlation"), scope)
        keywords["design"] = inputs.read_design(document.section("design"))
        kind: Any = SpectralProblem if is_spectral else Problem
        model = None if self.model.is_run_by_hand else self.model
        self.problem: Problem | SpectralProblem = kind(model, self._inputs(scope), **keywords)
        for name in getattr(self.problem, "needed_outputs", ()):
            checks.one_of(name, outputs, "name in a rate,")
        if "at" in self.options:
            self.goal = {}

    def _inputs(self, scope: Scope) -> dict[str, Any]:
        """A constant stays an input of the model, so that runs at another value are set aside."""
        section = self.document.section("inputs")
        found = {name: inputs.read_input(section.section(name), scope) for name in scope.random}
        scope.check_all_used()
        taken = checks.required_names(self.model, "The model")
        found |= {n: x for n, x in scope.constants.items() if n in taken or n not in scope.used}
        return {name: found[name] for name in section if name in found}


def _timed(document: Section, scope: Scope) -> dict[str, Any]:
    """The arguments that only a `Problem` takes."""
    for key in {"states", "weights", "duration"}.intersection(document):
        raise document.mistake(key, "It belongs to a spectral study, which has [constraints].")
    system = document.get("system", str, list, default="series")
    cut_sets = system if isinstance(system, list) else []
    with document.blame("system"):
        for mode in (mode for cut in cut_sets if isinstance(cut, list) for mode in cut):
            checks.one_of(mode, document.section("margins"), "margin")
    return {"time": inputs.read_time(document, scope), "system": system}


def _spectral(document: Section, scope: Scope, outputs: list[str]) -> dict[str, Any]:
    """The arguments that only a `SpectralProblem` takes."""
    for key in {"time", "margins", "system"}.intersection(document):
        raise document.mistake(
            key,
            "A spectral study, which has [constraints], takes none. "
            "Constraints on a design go into [optimize.constraints].",
        )
    section, is_file = document.section("constraints"), document.holds("states", str)
    return {
        "constraints": {
            name: questions.read_constraint(section.section(name), scope, outputs)
            for name in section
        },
        "duration": scope.number(document, "duration"),
        "states": document.path("states") if is_file else document.get("states", dict, str),
        "weights": document.get("weights", list, str),
    }


def _cluster(document: Section, path: Path) -> dict[str, Any]:
    section = document.section("cluster")
    settings = dict(section.entries)
    for key in ("jobs", "cores"):
        with section.blame(key):
            settings[key] = checks.whole(section.get(key, int, default=1), key)
    for key in ("memory", "walltime"):
        section.need(key, str)
    for key in ("job_script_prologue", "job_extra_directives", "worker_extra_args"):
        section.texts(key)
    logs = section.get("log_directory", str, default=f"{path.stem}-jobs")
    return settings | {"log_directory": section.locate(logs)}
