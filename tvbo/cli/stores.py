"""`tvbo show` and `tvbo report`, which only read a store."""

import sys
from argparse import Namespace
from pathlib import Path

from tvbo.cli.flags import check_target
from tvbo.storage import inspection
from tvbo.storage.store import Store
from tvbo.studyfile.definition import with_definition


def show(arguments: Namespace) -> int:
    store = Store(arguments.store)
    target = arguments.csv or arguments.json
    if target is None:
        print(inspection.describe(store))
        return 0
    text = inspection.as_csv(store) if arguments.csv else inspection.as_json(store)
    if target == "-":
        sys.stdout.write(text)
        return 0
    check_target(Path(target), "export", store=store.path)
    # The byte-order mark makes spreadsheets read UTF-8.
    Path(target).write_text(text, "utf-8-sig" if arguments.csv else "utf-8", newline="")
    return 0


def report(arguments: Namespace) -> int:
    store = Store(arguments.store)
    page = arguments.page or Path(arguments.store).with_suffix(".html")
    check_target(page, "report", store=store.path)
    with_definition(inspection.stored_result(store), store).report(page, max_pf=arguments.target)
    print(f"Saved the report as {page}", file=sys.stderr)
    return 0
