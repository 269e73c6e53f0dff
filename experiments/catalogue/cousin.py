"""Cousin, Garnier, Guiton and Munoz Zuniga (2022), Tables 4, 6 and 7: spectral constraints."""

from functools import partial

import numpy as np
from scipy import stats

import tvbo
from experiments import columns, figures
from experiments.baselines import design_loops
from experiments.baselines.spectral_model import SpectralModel
from experiments.catalogue.quoting import reference
from experiments.measures import optimize, study_options, summary
from experiments.runner import Experiment, Quoted, Record, Replication, Row, Table
from tvbo.comparison.truth import true_cost

# By method: calls, design, cost, and the probabilities that the paper found there.
PUBLISHED = {
    "oscillator-7": {
        "AK-ECO": ("252", "5.0, 35.73", "-14.27", "0.8e-4, 1.0e-4, 0.1e-4"),
        "Monte Carlo": ("3.57e6", "5.0, 35.74", "-14.26", "0.8e-4, 1.0e-4, 0.1e-4"),
        "RIA": ("791,175", "5.0, 35.22", "-14.78", "1.0e-4, 1.3e-4, 0.8e-4"),
        "PMA": ("29,393", "5.0, 35.04", "-14.96", "1.0e-4, 1.3e-4, 0.4e-4"),
        "SORA": ("15,722", "5.0, 36.77", "-13.23", "0.4e-4, 0.6e-4, 0"),
        "Stieng": ("53,200", "5.0, 37.29", "-12.70", "0.3e-4, 0.5e-4, 0"),
    },
    "oscillator-50": {
        "AK-ECO": ("122", "2.49, 29.57", "1.125", "0.93e-3, 0.04e-3"),
        "Monte Carlo": ("6e6", "2.50, 29.51", "1.123", "1.00e-3, 0.04e-3"),
        "RIA": ("725,950", "2.46, 29.60", "1.129", "0.80e-3, 0.04e-3"),
        "PMA": ("483,050", "2.46, 29.60", "1.129", "0.80e-3, 0.04e-3"),
        "SORA": ("56,750", "2.46, 29.57", "1.128", "0.81e-3, 0.04e-3"),
        "Stieng": ("13,850", "2.52, 29.60", "1.122", "1.04e-3, 0.04e-3"),
    },
}
SAMPLES = {"oscillator-7": 30_000, "oscillator-50": 3_000}  # of Monte Carlo, as in the paper
STARTS = 20
REFERENCE_PF = {"oscillator-7": "5.89e-5, 1.00e-4, 1.00e-5", "oscillator-50": "1.00e-3, 4.26e-5"}

# One oscillator's cost crosses zero, so these errors are differences and not shares.
COLUMNS = columns.DESIGN | {
    "median error": columns.median("cost_excess"),
    "worst error": columns.worst("cost_excess"),
}


def oscillator_rows(name: str) -> list[Row | Quoted]:
    quick, solve = name == "oscillator-7", partial(optimize, name)
    baselines = {
        "monte-carlo": partial(design_loops.monte_carlo_cobyla, samples=SAMPLES[name]),
        "ria": design_loops.ria,
        "pma": design_loops.pma,
        "sora": design_loops.sora,
    }
    known, headings = reference(name), ("calls", "design", "true cost", "true pf")
    return [
        Quoted(known.label, {**known.cells, "true pf": REFERENCE_PF[name]}),
        Row(f"{name}/true-model", partial(true_model, name), quick=quick),
        Row(f"{name}/auto", partial(solve, "auto"), 10, quick),
        Row(f"{name}/ak-eco", partial(with_cycles, name), 10, quick),
        *(
            Row(f"{name}/{label}", partial(solve, method), quick=quick and label == "sora")
            for label, method in baselines.items()
        ),
        *(
            Quoted(f"published: {method}", dict(zip(headings, cells, strict=True)))
            for method, cells in PUBLISHED[name].items()
        ),
    ]


def with_cycles(name: str, replication: Replication) -> Record:
    """AK-ECO, with the design that each cycle starts from and the true probabilities there."""

    def solve(benchmark: tvbo.benchmarks.Benchmark, replication: Replication) -> Record:
        result = benchmark.solve(method="ak-eco", **study_options(replication))
        # A cycle that makes no run leaves no step in the history.
        designs = {
            int(step["cycle"]) - 1: {key: step[f"design.{key}"] for key in benchmark.problem.design}
            for step in result.history
        }
        designs |= {max(designs) + 1: result.design} if designs else {}
        return summary(result) | {"cycles": [{"done": k, "design": d} for k, d in designs.items()]}

    record, benchmark = optimize(name, solve, replication), tvbo.benchmarks.load(name)
    if replication.seed == 0:  # the figure shows one study, as the paper's do
        for cycle in record["cycles"]:
            cycle["cost"], cycle["true_pf"] = true_cost(benchmark, cycle["design"], replication)
    return record


def from_another_start(replication: Replication) -> Record:
    """Each seed starts from its own point of one Latin hypercube over the designs."""
    bounds = tvbo.benchmarks.load("oscillator-7").problem.design
    cube = stats.qmc.LatinHypercube(len(bounds), optimization="random-cd", rng=0).random(STARTS)
    start = stats.qmc.scale(cube, *np.transpose(list(bounds.values())))[replication.seed % STARTS]
    start = dict(zip(bounds, start.tolist(), strict=True))
    return optimize("oscillator-7", "ak-eco", replication, start=start)


def true_model(name: str, replication: Replication) -> Record:
    """tvbo's estimator at the reference design; and for the figure, a map of the probabilities."""
    benchmark = tvbo.benchmarks.load(name)
    design, tolerance = benchmark.reference.design, 0.3 if replication.quick else 0.005
    (found,) = tvbo.estimators.constraint_probabilities(
        benchmark.problem,
        [design],
        tolerance=tolerance,
        seed=replication.seed,
        device=replication.device,
    )
    model, shares = SpectralModel(benchmark), np.linspace(0, 1, 7 if replication.quick else 33)
    u = stats.qmc.MultivariateNormalQMC(np.zeros(3), rng=replication.seed).random(256)
    grid = [[model.log_probabilities((x, y), u) for x in shares] for y in shares]
    return {
        "design": design,
        "true_pf": {constraint: probability.pf for constraint, probability in found.items()},
        "log_pf_map": dict(zip(model.names, np.moveaxis(grid, -1, 0), strict=True)),
    }


def states_rows(states: int) -> list[Row | Quoted]:
    label, settings = f"rice-{states}-states", {"law": "rice", "states": states}
    measure = partial(optimize, partial(tvbo.benchmarks.load, "oscillator-50", **settings), "auto")
    return [reference("oscillator-50", label, **settings), Row(f"{label}/auto", measure, 10)]


NOTES = (
    f"{columns.DESIGN_NOTES} Here they are differences in cost. "
    "`true-model` is tvbo's estimator at the "
    "reference design, to 0.5 %. The baselines start from the middle and use COBYLA; PMA and SORA "
    "find their worst cases by SLSQP. A margin at one point costs a call for each state."
)

EXPERIMENT = Experiment(
    "cousin",
    "Spectral constraints: Cousin, Garnier, Guiton and Munoz Zuniga (2022)",
    [
        Table("Oscillator in 7 states (Table 4)", COLUMNS, oscillator_rows("oscillator-7"), NOTES),
        Table(
            "AK-ECO from twenty starts (section 4.3)",
            {"range of calls": columns.span("calls")} | COLUMNS,
            [
                Row("oscillator-7/ak-eco, twenty starts", from_another_start, STARTS),
                Quoted("published: AK-ECO", {"calls": "229.1", "range of calls": "174 to 416"}),
            ],
        ),
        Table("Oscillator in 50 states (Table 6)", COLUMNS, oscillator_rows("oscillator-50")),
        Table("50 against 500 states, by Rice's law", COLUMNS, states_rows(50) + states_rows(500)),
        Table(
            "Mooring (Table 7)",
            columns.DESIGN,
            [
                reference("mooring"),
                Row("mooring/auto", partial(optimize, "mooring", "auto"), 10),
                Row("mooring/ak-eco", partial(optimize, "mooring", "ak-eco"), 5),
                Quoted("published: AK-ECO", {"calls": "305"}),
            ],
            "Ours is a stand-in for the paper's proprietary model, so only the calls compare. The "
            "true probabilities are by quadrature: surge, three slack lines, three in fatigue.",
        ),
    ],
    {
        "feasible-sets": partial(figures.feasible_sets, list(PUBLISHED)),
        "cycles": partial(figures.cycles, "oscillator-7"),
    },
)
