"""Run what is missing, and report."""

from collections.abc import Sequence
from functools import partial

from experiments.runner.experiment import Experiment
from experiments.runner.report import write_report
from experiments.runner.settings import Settings
from experiments.runner.workers import on_workers
from tvbo.comparison import replications
from tvbo.comparison.records import Records
from tvbo.comparison.replications import Job, Replication


def run(experiments: Sequence[Experiment], settings: Settings) -> int:
    """Returns how many replications raised. An interrupted run still writes its reports."""
    wanted = [] if settings.report else experiments
    jobs = [job for experiment in wanted for job in _missing(experiment, settings)]
    capped = partial(on_workers, settings.workers, settings.memory)
    try:
        done = replications.run(jobs, capped if settings.workers else replications.in_process, True)
    finally:
        for experiment in experiments:
            print(f"Wrote {write_report(experiment, settings)}")
    return sum("raised" in record for record in done.values())


def _missing(experiment: Experiment, settings: Settings) -> list[Job]:
    """Records are kept by label, so that hours of them outlast an edit until `--redo`."""
    records, jobs = Records(settings.folder(experiment)), []
    for row in settings.pick(experiment):
        if settings.redo:
            records.forget(row.label)
        done = {record["seed"] for record in records.of(row.label)}
        for seed in sorted(set(settings.seeds_of(row)) - done):
            replication = Replication(seed, settings.quick, settings.device)
            label = f"{experiment.name} {row.label}"
            jobs.append(Job(label, row.measure, replication, records, row.label))
    return jobs
