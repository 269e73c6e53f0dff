"""`tvbo run` and `tvbo list`."""

import json
import sys
from argparse import Namespace
from pathlib import Path
from typing import Any

from tvbo import benchmarks
from tvbo.cli.flags import check_target, options_in
from tvbo.cli.scripts import load_object
from tvbo.problem import Problem, SpectralProblem
from tvbo.results.result import Result
from tvbo.simulators.command import Command
from tvbo.study.solve import failure_probability
from tvbo.studyfile.loading import StudyFile
from tvbo.studyfile.solving import side_by_side, solve


def list_benchmarks(arguments: Namespace) -> int:
    for name, summary in benchmarks.names().items():
        print(f"{name:<23}{summary}")
    return 0


def run(arguments: Namespace) -> int:
    name, options, reference = arguments.study, options_in(arguments), None
    script, _, variable = name.rpartition(":") if ".py:" in name else (name, "", "problem")
    if Path(name).suffix.lower() == ".toml":
        file = StudyFile(Path(name), **options)
        _check_targets(arguments, name, file.options)
        result = solve(file)
    else:
        _check_targets(arguments, script, options)
        is_script = script.endswith(".py")
        subject = load_object(Path(script), variable) if is_script else benchmarks.load(name)
        result, reference = _solve(subject, options), getattr(subject, "reference", None)

    print(json.dumps(result.to_dict()) if arguments.json else result)
    if reference and not (arguments.json or arguments.at):
        cost = "" if reference.cost is None else f", cost = {reference.cost:.5g}"
        print(f"{'Reference':<21}pf = {reference.pf:.3e}{cost}")
    if arguments.plot:
        result.plot(arguments.plot, max_pf=arguments.target)
        print(f"Saved the plot as {arguments.plot}", file=sys.stderr)
    if arguments.report:
        result.report(arguments.report, max_pf=arguments.target)
        print(f"Saved the report as {arguments.report}", file=sys.stderr)
    return 0 if result.converged else 1


def _check_targets(arguments: Namespace, study: str, options: dict[str, Any]) -> None:
    if arguments.report and arguments.report.suffix.lower() not in (".html", ".htm"):
        raise ValueError(f"A report is a web page, so end {arguments.report} in .html.")
    for what in ("plot", "report"):
        if target := getattr(arguments, what):
            sources = {key: options.get(key) for key in ("store", "data")}
            check_target(target, what, study=study, **sources)


def _solve(subject: Any, options: dict[str, Any]) -> Result:
    if isinstance(subject, benchmarks.Benchmark):
        return subject.solve(**options)
    if not isinstance(subject, Problem | SpectralProblem):
        raise ValueError(f"Name a tvbo.Problem or a tvbo.SpectralProblem, not {subject!r:.60}.")
    # Only a program is known to be safe in threads.
    at_once = options.get("batch", 1) if isinstance(subject.model, Command) else 1
    with side_by_side(at_once) as executor:
        return failure_probability(subject, executor=executor, **options)
