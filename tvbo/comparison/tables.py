"""Tables in Markdown, with a line for each method on each problem."""

from collections.abc import Mapping, Sequence

from tvbo.comparison.columns import Column
from tvbo.comparison.records import Kept, Record, succeeded

Line = Mapping[str, str]  # cells by heading


def line_of(records: list[Record], columns: Mapping[str, Column]) -> dict[str, str]:
    """Replications that raised are counted, and are no part of the other cells."""
    good = succeeded(records)
    raised = len(records) - len(good)
    seeds = f"{len(records)} ({raised} raised)" if raised else str(len(records))
    return {"seeds": seeds} | {heading: column(good) for heading, column in columns.items()}


def markdown(lines: Sequence[Line], aligned: bool = False) -> str:
    """Columns that are empty throughout are left out."""
    headings = dict.fromkeys(heading for line in lines for heading in line)
    filled = [heading for heading in headings if any(line.get(heading) for line in lines)]
    rows = [filled, *([_cell(line.get(heading, "")) for heading in filled] for line in lines)]
    widths = [max(map(len, cells)) if aligned else 0 for cells in zip(*rows, strict=True)]
    rows.insert(1, ["-" * max(3, width) for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, cells, widths))} |" for cells in rows)


def errors(kept: Kept) -> str:
    """A list of the replications that raised, with each message once for each label."""
    seeds: dict[tuple[str, str], list[str]] = {}
    for label, records in kept.items():
        for record in records:
            if "raised" in record:
                message = record["raised"].splitlines()[0]
                seeds.setdefault((label, message), []).append(str(record["seed"]))
    return "\n".join(
        f"- {label}, seed {', '.join(each)}: `{message}`"
        for (label, message), each in seeds.items()
    )


def _cell(text: str) -> str:
    return " ".join(text.splitlines()).replace("|", "\\|").replace("<", "\\<")
