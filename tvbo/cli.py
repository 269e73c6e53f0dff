"""The command line: `tvbo list`, `tvbo run NAME` and `tvbo show STORE`."""

import argparse
import json
import sys
import warnings
from collections.abc import Sequence
from importlib.metadata import version
from pathlib import Path

from tvbo import benchmarks
from tvbo.results.summary import printable
from tvbo.storage import inspection
from tvbo.storage.store import Store
from tvbo.study.options import METHODS
from tvbo.study.study import NotConvergedWarning

_PASSED_ON = ("method", "seed", "tolerance", "max_calls", "batch", "store", "device")


def main(argv: Sequence[str] | None = None) -> int:
    """Exits with 0, with 1 if a run did not converge, or with 2 on bad input."""
    arguments = _parser().parse_args(argv)
    try:
        return arguments.command(arguments)
    except (ValueError, OSError, ImportError) as error:
        print(f"tvbo: {printable(str(error))}", file=sys.stderr)
        return 2
    except KeyboardInterrupt as interrupt:
        print("tvbo: interrupted.", *getattr(interrupt, "__notes__", []), file=sys.stderr)
        return 130


def _list(arguments: argparse.Namespace) -> int:
    for name, summary in benchmarks.names().items():
        print(f"{name:<23}{summary}")
    return 0


def _run(arguments: argparse.Namespace) -> int:
    benchmark = benchmarks.load(arguments.name)
    options = {k: v for k, v in vars(arguments).items() if k in _PASSED_ON and v is not None}
    if arguments.at:
        options["at"] = dict(arguments.at)
    if arguments.plot and not arguments.plot.parent.is_dir():
        raise ValueError(f"There is no folder {arguments.plot.parent} for the plot.")
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", NotConvergedWarning)  # the summary says so
        result = benchmark.solve(**options)
    print(json.dumps(result.to_dict()) if arguments.json else result)
    reference = benchmark.reference
    if not (arguments.json or arguments.at):
        cost = "" if reference.cost is None else f", cost = {reference.cost:.5g}"
        print(f"{'Reference':<21}pf = {reference.pf:.3e}{cost}")
    if arguments.plot:
        result.plot(arguments.plot, max_pf=arguments.target)
        print(f"Saved the plot as {arguments.plot}", file=sys.stderr)
    return 0 if result.converged else 1


def _show(arguments: argparse.Namespace) -> int:
    store = Store(arguments.store)
    target = arguments.csv or arguments.json
    if target is None:
        print(inspection.describe(store))
        return 0
    text = inspection.as_csv(store) if arguments.csv else inspection.as_json(store)
    if target == "-":
        sys.stdout.write(text)
    elif Path(target).exists() and Path(target).samefile(store.path):
        raise ValueError(f"{target} is the store itself. Export to another file.")
    else:
        # The byte-order mark makes spreadsheets read UTF-8.
        Path(target).write_text(text, "utf-8-sig" if arguments.csv else "utf-8", newline="")
    return 0


def _assignment(text: str) -> tuple[str, float]:
    name, _, value = text.partition("=")
    try:
        return name, float(value)
    except ValueError:
        raise argparse.ArgumentTypeError(f"write NAME=NUMBER, not {text!r}") from None


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser("tvbo", description="Time-variant reliability and design.")
    parser.add_argument("--version", action="version", version=version("tvbo"))
    commands = parser.add_subparsers(required=True, metavar="COMMAND")
    commands.add_parser("list", help="list the benchmarks").set_defaults(command=_list)

    run = commands.add_parser("run", help="solve a benchmark")
    run.set_defaults(command=_run)
    run.add_argument("name", help="a name from `tvbo list`")
    run.add_argument("--method", choices=sorted(METHODS))
    run.add_argument(
        "--at", nargs="+", type=_assignment, metavar="NAME=VALUE", help="assess this design"
    )
    run.add_argument("--seed", type=int)
    run.add_argument("--tolerance", type=float, help="relative half-width of the 95 %% interval")
    run.add_argument("--max-calls", type=int, help="the budget of simulator runs")
    run.add_argument("--batch", type=int, help="runs chosen at once")
    run.add_argument("--store", help="keep the runs in this file, and resume from it")
    run.add_argument("--device", help="cpu or cuda")
    run.add_argument("--plot", type=Path, metavar="FILE", help="save the result's figure")
    run.add_argument("--target", type=float, metavar="PF", help="mark this on the figure's curve")
    run.add_argument("--json", action="store_true", help="print the whole result as JSON")

    show = commands.add_parser("show", help="print a stored study, or export its runs")
    show.set_defaults(command=_show)
    show.add_argument("store")
    formats = show.add_mutually_exclusive_group()
    for flag in ("--csv", "--json"):
        formats.add_argument(
            flag, nargs="?", const="-", metavar="FILE", help="export the runs; printed if no FILE"
        )
    return parser
