"""Each published method must beat its own first model, and random runs on the same budget."""

import numpy as np
import pytest
from scipy import optimize, stats

import tvbo
from tvbo import benchmarks, methods
from tvbo.learning import choice
from tvbo.methods.ak_eco import constraint
from tvbo.methods.mixed_ego import extremes

pytestmark = pytest.mark.filterwarnings("ignore::tvbo.NotConvergedWarning")


def four_branch():
    return benchmarks.load("four-branch").problem, 4.4573e-3


def moving_peak():
    """The load peaks at 1 for every sample, but at a time that depends on the sample."""

    def margin(a, t):
        return 6 - (3.5 + a + 0.4 * np.sin(2 * a)) * np.exp(-(((t - 0.5 - 0.03 * a) / 0.3) ** 2))

    root = optimize.brentq(lambda a: a + 0.4 * np.sin(2 * a) - 2.5, 0, 5)
    return tvbo.Problem(margin, {"a": stats.norm()}, time=(0, 1)), stats.norm.sf(root)


def wavy_peak():
    """As `moving_peak`, with a second input that bends the limit state."""

    def margin(a, b, t):
        return 6 - (3.5 + a + np.sin(1.5 * b)) * np.exp(-(((t - 0.5 - 0.03 * a) / 0.3) ** 2))

    problem = tvbo.Problem(margin, {"a": stats.norm(), "b": stats.norm()}, time=(0, 1))
    return problem, stats.norm.expect(lambda b: stats.norm.sf(2.5 - np.sin(1.5 * b)))


def resonance():
    """Of twelve sea states, the one near the natural period decides."""

    def simulator(gain, natural, period):
        m0 = gain**2 / (1 + ((period - natural) / 1.5) ** 2)
        return {"m0": m0, "m2": m0}

    periods = np.linspace(4, 15, 12)
    problem = tvbo.SpectralProblem(
        simulator,
        {"gain": stats.uniform(0.8, 0.4), "natural": stats.uniform(8, 1)},
        states={"period": periods},
        duration=12_000 * 2 * np.pi,
        constraints={"heave": tvbo.Extreme(m0="m0", m2="m2", limit=6.0)},
    )
    nodes = (np.arange(200) + 0.5) / 200
    m0 = simulator(0.8 + 0.4 * nodes[:, None, None], 8 + nodes[:, None], periods)["m0"]
    return problem, -np.expm1(-1000 * np.exp(-18 / m0).sum(2)).mean()


def choose_at_random(monkeypatch, method):
    generator = np.random.default_rng(0)

    def any_allowed(values, allowed):
        return int(generator.choice(allowed.nonzero()[:, 0].tolist()))

    monkeypatch.setattr(choice, "best_allowed", any_allowed)
    monkeypatch.setattr(constraint, "best_allowed", any_allowed)
    if isinstance(method, methods.IndependentEGO):
        # Its anchors only fill the space. What it chooses with care is the instants.
        monkeypatch.setattr(extremes, "best_allowed", any_allowed)
    monkeypatch.setattr(constraint, "_CANDIDATES", 1024)


@pytest.mark.parametrize(
    ("method", "case", "start", "budget", "wanted"),
    [
        (methods.AKMCS(), four_branch, 12, 48, 0.1),
        (methods.EFF(), four_branch, 12, 48, 0.1),
        (methods.VoI(), four_branch, 12, 48, 0.1),
        (methods.EgraEgo(candidates=4000, shortlist=4000), four_branch, 12, 60, 0.06),
        (methods.MixedEGO(initial_runs=6, shortlist=10_000), wavy_peak, 6, 50, 0.15),
        (methods.IndependentEGO(initial_runs=4, epsilon_error=0.02), moving_peak, 4, 70, 0.4),
        (methods.AKECO(initial_runs=12, samples=256), resonance, 12, 40, 0.5),
    ],
    ids=["u", "eff", "voi", "egra-ego", "mixed-ego", "independent-ego", "ak-eco"],
)
def test_the_runs_are_well_chosen(monkeypatch, method, case, start, budget, wanted):
    problem, pf = case()

    def worst_error(calls):
        """The largest error that the interval allows, so a lucky estimate does not count."""
        result = tvbo.failure_probability(problem, method=method, max_calls=calls, seed=0)
        return max(abs(end / pf - 1) for end in result.interval)

    assert worst_error(start) > 3 * wanted
    chosen = worst_error(budget)
    assert chosen < wanted
    choose_at_random(monkeypatch, method)
    assert worst_error(budget) > 2 * chosen
