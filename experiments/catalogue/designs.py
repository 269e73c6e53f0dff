"""Designs with rules, catalogues, rough costs and many variables, against their known optima."""

from functools import partial

import tvbo
from experiments import columns
from experiments.measures import study_options
from experiments.runner import Experiment, Row, Table
from experiments.suite.designs import CASES
from tvbo.comparison.records import Record
from tvbo.comparison.replications import Replication


def solve(name: str, replication: Replication) -> Record:
    case = CASES[name]()
    result = tvbo.optimize(case.problem, case.cost, **case.arguments, **study_options(replication))
    return case.judge(result)


COLUMNS = {
    "calls": columns.span("calls"),
    "worst error": columns.worst("cost_error", columns.percent),
    "true pf / max_pf": columns.span("pf_ratio"),
    "converged": columns.count("converged"),
} | columns.USAGE

EXPERIMENT = Experiment(
    "designs",
    'Designs as engineers pose them, by `"auto"`',
    [
        Table(
            "From the middle of the box",
            COLUMNS,
            [Row(f"{n}/auto", partial(solve, n), 10, n == "bars-catalogue") for n in CASES],
            "The error is that of the cost. The true probability is that of the mode which comes "
            "nearest to its bound, in closed form.",
        )
    ],
)
