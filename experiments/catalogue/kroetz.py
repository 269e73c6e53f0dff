"""Kroetz, Moustapha, Beck and Sudret (2020): designs of least life-cycle cost."""

from dataclasses import replace
from functools import partial

import tvbo
from experiments import columns, figures
from experiments.baselines import sampling, swarm
from experiments.catalogue.quoting import reference
from experiments.measures import estimate_at, optimize, study_options
from experiments.runner import Experiment, Quoted, Record, Replication, Row, Table
from tvbo.benchmarks import Benchmark, Reference

BEAMS = ["beam-fixed", "beam-variable", "beam-pulse"]
TRUSSES = ["truss-fixed", "truss-variable", "truss-pulse"]

# The paper's cost evaluations, by EGO and by particle swarm.
PUBLISHED = {
    "beam-fixed": (23, 480),
    "beam-variable": (25, 510),
    "beam-pulse": (27, 510),
    "truss-fixed": (13, None),
    "truss-variable": (13, None),
    "truss-pulse": (14, None),
    "two-bar": (17, 600),
}
PUBLISHED_TWO_BAR = (
    {"design": "0.00437, 0.00532", "true cost": "5.16"},
    {"design": "0.00435, 0.00529", "true cost": "5.13"},
)

# Reference probabilities at fixed designs: over the whole life, and until some earlier years.
FIXED = {
    "beam-fixed@0.22": ({"b0": 0.22, "h0": 0.06}, 3.046e-2, {5: 1.77e-7}),
    "beam-pulse@0.22": ({"b0": 0.22, "h0": 0.06}, 5.98e-2, {5: 1.8e-6}),
    "beam-variable@0.22": ({"b0": 0.22, "h0": 0.06}, 0.188, {5: 8.0e-4}),
    "beam-fixed@0.32": ({"b0": 0.32, "h0": 0.06}, 5.33e-5, {}),
    "truss-fixed@optimum": (
        {"r1": 0.0302, "r2": 0.02, "r3": 0.0302},
        4.61e-3,
        {1: 1.94e-4, 15: 2.11e-3},
    ),
    "two-bar@optimum": ({"r1": 0.00436, "r2": 0.00529}, 3.89e-3, {1: 4.11e-4, 5: 1.96e-3}),
}


def design_rows(name: str) -> list[Row | Quoted]:
    quick = name == "beam-fixed"
    by_ego, by_swarm = PUBLISHED[name]
    ego_cells, swarm_cells = PUBLISHED_TWO_BAR if name == "two-bar" else ({}, {})
    lines = [
        reference(name),
        Row(f"{name}/auto", partial(optimize, name, "auto"), 5),
        Row(f"{name}/egra-ego", partial(optimize, name, "egra-ego"), 5),
        Quoted("published: EGRA and EGO", {"cost evaluations": str(by_ego)} | ego_cells),
    ]
    if by_swarm:
        lines += [
            Row(f"{name}/swarm", partial(optimize, name, swarm.particle_swarm), quick=quick),
            Quoted("published: particle swarm", {"cost evaluations": str(by_swarm)} | swarm_cells),
        ]
    return lines


def fixed_rows(label: str) -> list[Row | Quoted]:
    design, pf, earlier = FIXED[label]
    at, quick = partial(estimate_at, label.split("@")[0], design), label == "beam-fixed@0.22"
    lines = [
        Quoted(f"({columns.design(design)}), reference", {"pf": columns.scientific(pf, 4)}),
        Row(f"{label}/auto", partial(at, pf, "auto"), 10, quick),
        Row(f"{label}/true-model", partial(at, pf, sampling.first_passage), quick=quick),
    ]
    for year, early_pf in earlier.items():
        measure = partial(at, early_pf, sampling.first_passage, until=year)
        lines.append(Quoted(f"until year {year}, reference", {"pf": f"{early_pf:.3g}"}))
        lines.append(Row(f"{label}/true-model,until={year}", measure))
    return lines


def reuse(replication: Replication) -> Record:
    """`beam-pulse`, given the runs of `beam-fixed`. Only the new calls count."""
    earlier = tvbo.benchmarks.load("beam-fixed").solve(**study_options(replication))
    return optimize("beam-pulse", "auto", replication, data=earlier.runs)


def bounded_two_bar() -> Benchmark:
    two_bar = tvbo.benchmarks.load("two-bar")
    return replace(two_bar, failure_cost=None, max_pf=1e-6, reference=Reference(pf=1e-6))


SWARM_NOTES = (
    f"The swarm has {swarm.PARTICLES} particles for {swarm.GENERATIONS} generations. To stay "
    f"within a minute it judges a design on {swarm.PATHS:,} paths, which cannot resolve a "
    "probability near 1e-4: on `beam-fixed` and `beam-pulse` that limits it, not the search."
)

EXPERIMENT = Experiment(
    "kroetz",
    "Life-cycle cost: Kroetz, Moustapha, Beck and Sudret (2020)",
    [
        Table(
            "Corroding beam",
            columns.DESIGN,
            [
                *(line for name in BEAMS for line in design_rows(name)),
                Row("beam-pulse/auto,reuse", reuse, 5),
            ],
            f"{columns.DESIGN_NOTES} `reuse` starts from the runs of `beam-fixed`. {SWARM_NOTES}",
        ),
        Table("23-bar truss", columns.DESIGN, [x for name in TRUSSES for x in design_rows(name)]),
        Table("Two-bar truss (their Table 3)", columns.DESIGN, design_rows("two-bar")),
        Table(
            "Designs under a bound on the probability",
            columns.DESIGN,
            [
                Row("two-bar,max_pf=1e-6/auto", partial(optimize, bounded_two_bar, "auto"), 5),
                reference("short-column"),
                Row("short-column/auto", partial(optimize, "short-column", "auto"), 5, quick=True),
                Row("short-column/egra-ego", partial(optimize, "short-column", "egra-ego"), 5),
            ],
        ),
        Table(
            "Cumulative probabilities at fixed designs",
            columns.PROBABILITY,
            [line for label in FIXED for line in fixed_rows(label)],
            "`true-model` is `tvbo.estimators.first_passage` without a surrogate, to 3 %.",
        ),
    ],
    {
        "probability-curves": partial(figures.probability_curves, list(FIXED)),
        "error-against-calls": partial(
            figures.error_against_calls, ["beam-fixed@0.22", "two-bar@optimum"]
        ),
        "cost-landscapes": partial(figures.cost_landscapes, [*BEAMS, "two-bar"]),
    },
)
