"""An experiment's Markdown page and figures, from whatever is kept."""

from collections import defaultdict
from pathlib import Path

from experiments.runner.experiment import Experiment
from experiments.runner.settings import Settings
from tvbo.comparison.records import Records, succeeded
from tvbo.comparison.tables import errors, markdown


def write_report(experiment: Experiment, settings: Settings) -> Path:
    folder = settings.folder(experiment)
    folder.mkdir(parents=True, exist_ok=True)
    everything = Records(folder).read()
    kept = defaultdict(list, {row.label: everything[row.label] for row in experiment.rows})
    machines = {record.get("hardware") for records in kept.values() for record in records} - {None}

    parts = [f"# {experiment.title}", f"```sh\n{settings.command(experiment)}\n```"]
    if machines:
        parts.append(
            f"Measured on {'; '.join(sorted(machines))}. A ± is the standard deviation over "
            "seeds, which start at 0. Rows in italics are quoted, not measured."
        )
    if settings.quick:
        parts.append("**These are quick runs on tiny budgets. They compare nothing.**")
    for table in experiment.tables:
        if lines := table.lines(kept):
            parts += [f"## {table.title}", markdown(lines), table.notes]
    if raised := errors(kept):
        parts += ["## Replications that raised", raised]

    good = defaultdict(list, {label: succeeded(records) for label, records in kept.items()})
    for name, draw in experiment.figures.items():
        picture = folder / f"{name}.png"
        picture.unlink(missing_ok=True)
        if (figure := draw(good)) is not None:
            figure.savefig(picture, dpi=160)
            parts.append(f"![{name.replace('-', ' ')}]({picture.name})")
    page = folder / "table.md"
    page.write_text("\n\n".join(filter(None, parts)) + "\n", encoding="utf-8")
    return page
