"""Sizes past which tvbo refuses a problem, rather than exhaust the machine."""

LIMITS = {
    "inputs": 300,
    "design variables": 50,
    "entries of a catalogue": 10_000,
    "runs": 5_000,
    "instants": 250_000,
    "instants of a marginal that changes with time": 50_000,
    "instants of a history": 10_000,
    "entries in a run's arrays": 100_000,
    "entries in a parallel system": 100,
    "states": 10_000,
    "values of a discrete input": 1_000_000,
    "knots in a distribution's table": 1_000_000,
    "terms of a field": 1_000,
    "points of a field": 100_000,
    "EOLE nodes": 5_000,
    "EOLE coefficients": 100_000_000,
}


def check_limit(what: str, size: int, advice: str = "") -> None:
    if size > LIMITS[what]:
        refusal = f"tvbo handles at most {LIMITS[what]:,} {what}, not {size:,}."
        raise ValueError(f"{refusal} {advice}".rstrip())
