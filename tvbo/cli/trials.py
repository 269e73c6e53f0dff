"""`tvbo ask` and `tvbo tell`, for runs that are made by hand."""

import sys
from argparse import Namespace

from tvbo.cli.flags import check_target, options_in
from tvbo.problem import checks
from tvbo.storage.inspection import describe
from tvbo.storage.store import Store
from tvbo.storage.tables import csv_text, write_table
from tvbo.study.study import Study
from tvbo.studyfile.loading import StudyFile
from tvbo.studyfile.solving import open_study
from tvbo.studyfile.trials import told_outcomes, trial_rows


def ask(arguments: Namespace) -> int:
    """Pending trials are listed again, so that a lost table costs nothing."""
    file, table = StudyFile(arguments.study, **options_in(arguments)), arguments.table
    count = file.options.get("batch", 1) if arguments.count is None else arguments.count
    checks.whole(count, "--count")
    if table is not None:
        check_target(table, "table", store=file.options["store"])
        if table.exists():
            raise ValueError(f"{table} exists, and may hold results. Name a new file.")
        if table.suffix.lower() == ".xlsx":
            raise ValueError("ask writes CSV, so end the name in .csv. tell reads workbooks too.")
    study = open_study(file, Study)
    trials = study.pending
    trials += study.ask(max(count - len(trials), 0))
    if not trials:
        print(f"No more runs are needed.\n{study.result()}", file=sys.stderr)
    elif table is None:
        sys.stdout.write(csv_text(trial_rows(file, trials)))
    else:
        write_table(table, trial_rows(file, trials))
        print(f"Saved {len(trials)} runs to make as {table}", file=sys.stderr)
    return 0


def tell(arguments: Namespace) -> int:
    file = StudyFile(arguments.study, **options_in(arguments))
    store = Store(file.options["store"])
    study = open_study(file, Study)
    told = told_outcomes(file, arguments.table, store)
    for trial, outcome in told.items():
        if isinstance(outcome, str):
            study.tell(trial, error=outcome)
        else:
            study.tell(trial, outcome)
    next_step = "No more are needed." if study.done else "`tvbo ask` lists the next."
    print(f"Took in {len(told)} runs. {next_step}", file=sys.stderr)
    print(describe(store))
    return 0
