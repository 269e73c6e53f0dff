"""What the figures share: a colour for each method, and which records to draw."""

from experiments.runner import Kept, Record
from tvbo.comparison.plots import BLUE, GREEN, ORANGE, PINK, RED, SKY

_COLOURS = {
    BLUE: ["auto"],
    RED: ["voi", "mixed-ego", "egra-ego", "ak-eco"],
    GREEN: ["u", "independent-ego", "swarm", "monte-carlo"],
    ORANGE: ["eff", "ria"],
    PINK: ["h", "pma"],
    SKY: ["lif", "sora"],
}


def colour(method: str) -> str:
    return next((code for code, methods in _COLOURS.items() if method in methods), "black")


def methods_with(key: str, problem: str, kept: Kept) -> dict[str, list[Record]]:
    """The records that have `key`, by method. Variants, whose labels have a comma, are left out."""
    found = {}
    for label, records in kept.items():
        name, _, method = label.partition("/")
        if name == problem and "," not in method:
            found[method] = [record for record in records if record.get(key)]
    return {method: records for method, records in found.items() if records}
