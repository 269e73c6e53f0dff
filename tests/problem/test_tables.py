"""Tables of awkward distributions, against each law's own probabilities."""

import numpy as np
import pytest
import torch
from scipy import special, stats

import tvbo
from tvbo.problem.conversion import as_marginal

CPU = torch.device("cpu")
SCORES = np.linspace(-6, 6, 97) + 0.0123
# The range of each shape parameter.
FAMILIES = {
    "invgauss": [(0.02, 3)],
    "gamma": [(0.05, 50)],
    "beta": [(0.3, 9), (0.5, 9)],
    "t": [(1, 30)],
    "f": [(1, 30), (1, 30)],
    "ncf": [(3, 30), (3, 30), (0.2, 3)],
    "genextreme": [(0.05, 0.9)],
    "genpareto": [(0.01, 2)],
    "burr": [(1, 12), (0.5, 5)],
    "dweibull": [(0.5, 5)],
    "fatiguelife": [(0.1, 30)],
    "pearson3": [(0.1, 3)],
    "triang": [(0.01, 0.99)],
    "rice": [(0.1, 5)],
}


def values_at(marginal, z):
    return marginal.from_normal(torch.as_tensor(z, dtype=torch.float64)).numpy()


def probability_above(value_at, level):
    low, high = -9.0, 9.0
    for _ in range(50):
        middle = (low + high) / 2
        low, high = (low, middle) if value_at([middle])[0] > level else (middle, high)
    return special.ndtr(-high)


def above(law, level):
    marginal = as_marginal(law, "x", CPU)
    return probability_above(lambda z: values_at(marginal, z), level)


class Accident:
    """A load with a separate high mode, as a user might write it."""

    def __init__(self, weight):
        self.weight = weight

    def isf(self, p):
        usual = 100 - 5 * special.ndtri((p - self.weight) / (1 - self.weight))
        return np.where(p < self.weight, 400 - 5 * special.ndtri(p / self.weight), usual)

    def ppf(self, p):
        return self.isf(1 - p)


@pytest.mark.parametrize("name", FAMILIES)
def test_scipys_laws_keep_their_tails_and_their_support(name):
    random = np.random.default_rng(0)
    for _ in range(3):
        law = getattr(stats, name)(*(np.exp(random.uniform(*np.log(r))) for r in FAMILIES[name]))
        marginal = as_marginal(law, "x", CPU)
        x = values_at(marginal, SCORES)
        # Near a bound, a double cannot tell probabilities apart that differ by 0.5 %.
        near = [x + side * 1e-14 * np.abs(x) for side in (-1, 1)]
        tails = np.sort([np.where(SCORES < 0, law.cdf(y), law.sf(y)) for y in near], 0)
        wanted = special.ndtr(-np.abs(SCORES))
        assert np.all((tails[0] < 1.005 * wanted) & (tails[1] > 0.995 * wanted)), law.args
        low, high = values_at(marginal, [-20, 20])
        assert law.support()[0] <= low < high <= law.support()[1]


@pytest.mark.parametrize("law", [stats.levy_l(), torch.distributions.Pareto(1.0, 0.7)])
def test_rounding_in_a_heavy_tail_makes_no_gap(law):
    assert as_marginal(law, "x", CPU).is_continuous


def test_wild_quantiles_in_a_tail_do_not_spread():
    load = stats.invgauss(0.25, scale=400)
    assert above(load, 350) == pytest.approx(load.sf(350), rel=1e-3)
    assert values_at(as_marginal(load, "x", CPU), [9])[0] < 3000


@pytest.mark.parametrize("has_cdf", [False, True])
@pytest.mark.parametrize("wild", [1e9, -1e9, np.nan, np.inf])
@pytest.mark.parametrize("where", [(1e-3, 1.2e-3), (0, 1e-16)])
def test_a_law_with_faulty_quantiles(has_cdf, wild, where):
    class Faulty:
        def ppf(self, p):
            return np.where((where[0] < p) & (p < where[1]), wild, stats.norm.ppf(p))

        def isf(self, p):
            return -self.ppf(p)

        if has_cdf:
            cdf, sf = stats.norm.cdf, stats.norm.sf

    marginal = as_marginal(Faulty(), "x", CPU)
    np.testing.assert_allclose(values_at(marginal, SCORES), SCORES, atol=1e-4)
    assert np.abs(values_at(marginal, [-9, 9])).max() < 9.01


def test_a_tail_that_is_cut_short_is_reported():
    class Short:
        def ppf(self, p):
            return np.where(p < 1e-5, np.nan, stats.norm.ppf(p))

        isf = stats.norm.isf

    with pytest.warns(UserWarning, match="Input 's' has no sound quantiles.*1e-05"):
        tvbo.Problem(None, {"s": Short()})


@pytest.mark.parametrize("weight", [0.4, 1e-3, 1e-4, 1e-6, 3e-7])
def test_a_separate_mode_keeps_its_weight(weight):
    assert above(Accident(weight), 200) == pytest.approx(weight, rel=1e-4)


def test_so_does_one_of_scipys_mixture():
    modes = [stats.Normal(mu=100, sigma=5), stats.Normal(mu=400, sigma=5)]
    assert above(stats.Mixture(modes, weights=[0.999, 0.001]), 200) == pytest.approx(1e-3, rel=1e-4)


def test_an_atom_that_iteration_only_comes_near():
    class Sometimes(stats.rv_continuous):
        def _cdf(self, x):
            return 0.9 + 0.1 * special.ndtr(np.log(x / 50) / 0.3)

        def _ppf(self, p):
            missed = 1e-14 * np.abs(np.sin(1e9 * p))  # as by scipy's own search, which is slow
            return np.where(p > 0.9, 50 * np.exp(0.3 * special.ndtri((p - 0.9) / 0.1)), missed)

    marginal = as_marginal(Sometimes(a=0), "x", CPU)
    assert not values_at(marginal, np.linspace(-6, 1.28, 1000)).any()
    for level, exact in [(0, 0.1), (50 * np.exp(1.2), 0.1 * special.ndtr(-4))]:
        found = probability_above(lambda z: values_at(marginal, z), level)
        assert found == pytest.approx(exact, rel=1e-3)


def test_empty_bins_stay_empty():
    counts, edges = np.array([5e5, 0, 0, 5e5, 30, 0, 1, 0, 2]), np.arange(10.0)
    law = stats.rv_histogram((counts, edges))
    marginal = as_marginal(law, "x", CPU)
    for level in (0.5, 2, 4.5, 5.5, 6.5, 7.5, 8.9):
        found = probability_above(lambda z: values_at(marginal, z), level)
        assert found == pytest.approx(law.sf(level), rel=1e-3)
    x = values_at(marginal, np.linspace(-7, 7, 1_000_001))
    assert not np.any((counts[x.astype(int).clip(max=8)] == 0) & (np.abs(x - x.round()) > 1e-8))


@pytest.mark.parametrize(
    ("law_at", "level", "exact"),
    [
        (lambda t: Accident(1e-4 * (1 + t)), 200, lambda t: 1e-4 * (1 + t)),
        (lambda t: stats.poisson(1 + t), 9.5, lambda t: stats.poisson(1 + t).sf(9)),
        (
            lambda t: stats.invgauss(0.25, scale=400 + t) if t else stats.norm(300, 20),
            350,
            lambda t: stats.invgauss(0.25, scale=400 + t).sf(350) if t else special.ndtr(-2.5),
        ),
    ],
)
def test_a_marginal_that_changes_with_time(latent_of, sample, law_at, level, exact):
    latent = latent_of({"s": tvbo.PulseProcess(law_at, 1)}, time=[0, 1, 2])
    for t in range(3):

        def value_at(z, t=t):
            return sample(latent, torch.tensor(z, dtype=torch.float64).expand(1, 3))["s"][:, t]

        assert probability_above(value_at, level) == pytest.approx(exact(t), rel=2e-3)
