"""The commands and their flags."""

from argparse import ArgumentParser, ArgumentTypeError
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from typing import Any

from tvbo.cli import preparing, running, stores, trials
from tvbo.study.options import METHODS


def make_parser() -> ArgumentParser:
    parser = ArgumentParser("tvbo", description="Time-variant reliability and design.")
    parser.add_argument("--version", action="version", version=version("tvbo"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")

    def add(name: str, command: Callable[..., int], summary: str) -> ArgumentParser:
        added = commands.add_parser(name, help=summary, description=summary)
        added.set_defaults(command=command)
        return added

    init = add("init", preparing.init, "write a study file that runs as it is")
    _add_study(init, "the file to write, or a folder for it")

    check = add("check", preparing.check, "make one run of a study file, at the medians")
    _add_study(check)
    _add_design(check)

    run = add("run", running.run, "solve a study file, a script's problem, or a benchmark")
    _add_study(run, "study.toml, script.py:problem, or a name from `tvbo list`", str)
    _add_options(run)
    run.add_argument("--report", type=Path, metavar="FILE", help="save a report as one HTML page")
    run.add_argument("--plot", type=Path, metavar="FILE", help="save the result's figure")
    run.add_argument("--target", type=float, metavar="PF", help="a limit for the figure and report")
    run.add_argument("--json", action="store_true", help="print the whole result as JSON")

    ask = add("ask", trials.ask, "list runs to make by hand, as CSV")
    ask.add_argument("study", type=Path, help="the study file")
    ask.add_argument("table", type=Path, nargs="?", help="a new CSV file; printed if none")
    ask.add_argument("--count", "-n", type=int, help="how many, with those still pending")
    _add_options(ask)

    tell = add("tell", trials.tell, "take in the results of runs made by hand")
    tell.add_argument("study", type=Path, help="the study file")
    tell.add_argument("table", type=Path, help="the table from `tvbo ask`, filled in")
    _add_options(tell)

    show = add("show", stores.show, "print a stored study, or export its runs")
    show.add_argument("store")
    formats = show.add_mutually_exclusive_group()
    for flag in ("--csv", "--json"):
        formats.add_argument(
            flag, nargs="?", const="-", metavar="FILE", help="export the runs; printed if no FILE"
        )

    report = add("report", stores.report, "write a stored study's report, as one HTML page")
    report.add_argument("store")
    report.add_argument("page", type=Path, nargs="?", help="by default beside the store")
    report.add_argument("--target", type=float, metavar="PF", help="a limit to judge the answer by")

    add("list", running.list_benchmarks, "list the benchmarks")
    return parser


def _add_study(parser: ArgumentParser, summary: str = "the study file", kind: Any = Path) -> None:
    explained = f"{summary} (default: study.toml)"
    parser.add_argument("study", nargs="?", default="study.toml", type=kind, help=explained)


def _add_design(parser: ArgumentParser) -> None:
    parser.add_argument(
        "--at", nargs="+", type=_assignment, metavar="NAME=VALUE", help="assess this design"
    )


def _add_options(parser: ArgumentParser) -> None:
    parser.add_argument("--method", choices=sorted(METHODS))
    _add_design(parser)
    parser.add_argument("--seed", type=int)
    parser.add_argument("--tolerance", type=float, help="relative half-width of the 95 %% interval")
    parser.add_argument("--max-calls", type=int, help="the budget of simulator runs")
    parser.add_argument("--batch", type=int, help="runs made at once")
    parser.add_argument("--store", help="keep the runs in this file, and resume from it")
    parser.add_argument("--data", metavar="FILE", help="earlier runs, as CSV or xlsx")
    parser.add_argument("--device", help="cpu or cuda")


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise ArgumentTypeError(f"write NAME=NUMBER, not {text!r}") from None
