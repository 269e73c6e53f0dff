import numpy as np
import pytest
import torch
from scipy import integrate, stats

from experiments.references import oscillator_paths as paths
from tvbo.benchmarks import oscillators
from tvbo.benchmarks.oscillators import moments, moments_and_memory, oscillator_7, oscillator_50

CORNERS = [(5.3, 19.0, 0.5, 0.8), (0.7, 51.0, 0.5, 1.4), (0.7, 19.0, 1.5, 0.8), (3, 35, 1, 1.1)]


def test_moments_match_the_check_values():
    expected = {"m0": 1.368832e-3, "m2": 3.040860e-3, "m4": 1.537764e-2, "m6": 9.344752e-2}
    assert moments(5.0, 35.0, 1.0, 1.2) == pytest.approx(expected, rel=5e-7)


def test_moments_match_quadrature_across_the_design_space():
    omega = np.linspace(-15, 15, 30_001)
    batch = moments(*np.array(CORNERS).T)
    for row, corner in enumerate(CORNERS):
        spectrum = oscillators.displacement_spectrum(omega, *corner)
        for n in (0, 2, 4, 6):
            assert batch[f"m{n}"][row] == pytest.approx(np.trapezoid(omega**n * spectrum, omega))


@pytest.mark.parametrize("arguments", [(-1, 35, 1, 1), (1, 1, 3, 1), (5, 35, 0, 1), (5, 35, 1, 0)])
def test_an_impossible_oscillator_is_refused(arguments):
    with pytest.raises(ValueError, match="underdamped"):
        moments(*arguments)


@pytest.mark.parametrize("std", [0.1, 0.3, 2.0])
def test_the_excess_has_the_mean_and_variance_of_quadrature(std):
    def moment(n):
        return integrate.quad(
            lambda a: 2 * (a - 1) ** n * stats.norm.pdf(a, 0, std), 1, 1 + 10 * std, epsabs=0
        )[0]

    m4 = torch.tensor(std**2, dtype=torch.float64)
    assert oscillators.wear_rate(m4).item() / moment(1) == pytest.approx(1)
    variance = oscillators.wear_variance_rate(m4, memory=1.0).item()
    assert variance / (moment(2) - moment(1) ** 2) == pytest.approx(1)


def test_wear_is_finite_far_from_the_threshold():
    m4 = torch.logspace(-12, 6, 100, dtype=torch.float64)
    for rate in (oscillators.wear_rate(m4), oscillators.wear_variance_rate(m4, memory=1.0)):
        assert rate.isfinite().all() and (rate >= 0).all()


def test_simulated_lives_have_the_mean_and_variance_of_the_rates():
    inputs, rng = np.array([5.0, 25.0, 1.0]), np.random.default_rng(0)
    wear = np.array([paths.life_wear(inputs, rng, step=0.2) for _ in range(1000)])
    outputs = moments_and_memory(*inputs, np.array(oscillators.SEVEN_STATES))
    m4, memory = torch.tensor(outputs["m4"]), torch.tensor(outputs["memory"])
    mean = oscillators.wear_rate(m4).numpy() @ paths.STATE_TIMES
    variance = oscillators.wear_variance_rate(m4, memory).numpy() @ paths.STATE_TIMES
    assert wear.mean() == pytest.approx(mean, abs=3 * stats.sem(wear))
    assert wear.var() == pytest.approx(variance, rel=0.15)  # three standard errors


def test_forced_crossings_agree_with_plain_simulation():
    inputs, limit, step = np.array([5.0, 35.0, 0.5]), 1.45, 0.05
    rng = np.random.default_rng(0)
    variances = paths._harmonics(inputs, derivative=2)[1]
    plain = np.mean(
        [paths._paths(paths._draw_life(variances, rng), step).max() > limit for _ in range(300)]
    )
    m = moments(*inputs, np.array(oscillators.SEVEN_STATES))
    rice = paths.STATE_TIMES * np.sqrt(m["m6"] / m["m4"]) / (2 * np.pi)
    rice *= np.exp(-(limit**2) / (2 * m["m4"]))
    states = rng.choice(7, 300, p=rice / rice.sum())
    counts = np.array([paths.count_crossings(inputs, 2, limit, j, step, rng) for j in states])
    assert rice.sum() * np.mean(1 / counts) == pytest.approx(plain, abs=0.1)
    assert -np.expm1(-rice.sum()) > plain + 0.15  # crossings come in clumps


@pytest.mark.parametrize(
    ("law", "scatter", "row", "active"),
    [
        ("gumbel", False, "Gumbel law", "acceleration"),
        ("rice", False, "ergodic limit", "wear"),
        ("gumbel", True, "with variance_rate", "wear"),
        ("rice", True, "with variance_rate", "wear"),
    ],
)
def test_the_references_of_oscillator_7_are_on_their_constraint(law, scatter, row, active):
    benchmark = oscillator_7(law, variance_rate=scatter)
    design = benchmark.reference.design
    table = paths.limit_theorems(paths.Nodes((design["d1"], design["d2"]), order=12))
    assert table[row][active].pf == pytest.approx(benchmark.reference.pf, rel=0.01)
    assert benchmark.cost(**design) == pytest.approx(benchmark.reference.cost, abs=0.005)


@pytest.mark.parametrize("states", [50, 500])
@pytest.mark.parametrize("law", ["gumbel", "rice"])
def test_the_references_of_oscillator_50_are_on_their_constraint(law, states):
    benchmark = oscillator_50(law, states)
    design = benchmark.reference.design
    x, w = np.polynomial.legendre.leggauss(7)
    grid = np.ix_(
        design["d1"] + 0.3 * x, design["d2"] + x, 1 + x / 2, np.linspace(1.4, 0.8, states)
    )
    m = moments(*grid)
    shares = 1 / np.arange(1, states + 1)
    cycles = 21_600 * shares / shares.sum() * np.sqrt(m["m2"] / m["m0"]) / (2 * np.pi)
    level, mode = 0.3 / np.sqrt(m["m0"]), np.sqrt(2 * np.log(cycles))
    terms = np.exp(mode * (mode - level)) if law == "gumbel" else cycles * np.exp(-(level**2) / 2)
    pf = -np.expm1(-terms.sum(-1)) @ w @ w @ w / 8
    assert pf == pytest.approx(benchmark.reference.pf, rel=0.01)
    assert benchmark.cost(**design) == pytest.approx(benchmark.reference.cost, abs=5e-4)


def test_wear_scatters_only_on_request():
    assert oscillator_7().problem.constraints["wear"].variance_rate is None
    assert oscillator_7(variance_rate=True).problem.constraints["wear"].variance_rate is not None


def test_other_numbers_of_states_have_no_reference_design():
    assert oscillator_50(states=20).reference.design is None
    with pytest.raises(ValueError, match="states"):
        oscillator_50(states=0)


def test_the_quick_table_ranks_the_limit_theorems():
    table = {
        method: {name: estimate.pf for name, estimate in row.items()}
        for method, row in paths.compare(quick=True).items()
    }
    simulated = table["simulated paths"]
    for name in ("velocity", "acceleration"):
        assert simulated[name] < table["Rice law"][name] < table["Gumbel law"][name]
    assert simulated["wear"] > 5 * table["ergodic limit"]["wear"]
    assert table["with variance_rate"]["wear"] > 5 * table["ergodic limit"]["wear"]
