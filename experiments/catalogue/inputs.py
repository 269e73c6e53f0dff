"""Each kind of input, against quadrature and against a like problem's calls."""

from functools import partial

from experiments import columns
from experiments.measures import estimate
from experiments.runner import Experiment, Row, Table
from experiments.suite import input_kinds

KINDS = [
    Row(
        f"{kind}@{pf}/{'like' if like else 'kind'}",
        partial(estimate, partial(input_kinds.benchmark, kind, float(pf), like), "auto"),
        seeds=3,
        quick=(kind, pf, like) == ("count", "1e-3", False),
    )
    for kind in input_kinds.KINDS
    for pf in ("1e-3", "1e-6")
    for like in (False, True)
]
# Each has 30 terms: its points, its correlation length, and whether its kernel is exp(−r).
FIELDS = {"smooth": (200, 0.053, False), "rough": (30, 0.3, True)}
BEAMS = [
    Row(
        f"beam/{name}@{beta}", partial(estimate, partial(input_kinds.beam, *field, beta), "auto"), 3
    )
    for name, field in FIELDS.items()
    for beta in (3.2, 4.9)
]

EXPERIMENT = Experiment(
    "inputs",
    'Kinds of input, by `"auto"`',
    [
        Table(
            "Each kind",
            columns.PROBABILITY,
            KINDS,
            "A like problem has as many inputs, all continuous and independent.",
        ),
        Table("A beam whose stiffness is a field in 30 terms", columns.PROBABILITY, BEAMS),
    ],
)
