"""Samples of each kind of input, held to its own marginals and dependence."""

import math
import pickle

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import special, stats

import tvbo
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.conversion import as_marginal

CPU = torch.device("cpu")
SEEDS = range(3)
SAMPLES = 20_000


def is_uniform(shares):
    return stats.kstest(np.ravel(shares), "uniform").pvalue > 1e-3


def has_masses(values, support, masses):
    counts = (np.ravel(values)[:, None] == support).sum(0)
    expected = np.size(values) * np.asarray(masses)
    return counts.sum() == np.size(values) and np.all(
        abs(counts - expected) < 4 * expected**0.5 + 3
    )


def arguments(problem, count=SAMPLES, design=None, instant=0):
    """What a vectorized model would get."""
    latent = problem.latent_space(CPU, 0.05)
    u = torch.randn(count, latent.dim, generator=torch.Generator().manual_seed(0)).double()
    values = latent.values(latent.draw(u), design or {})
    table = {n: x.expand(count, latent.instants)[:, instant].numpy() for n, x in values.items()}
    return problem.columns.arrays(table)


def drawn(inputs, count=SAMPLES, **options):
    return arguments(tvbo.Problem(None, inputs, **options), count)


@pytest.mark.parametrize("seed", SEEDS)
def test_discrete_laws(seed):
    random = np.random.default_rng(seed)
    n, p, shift = random.integers(2, 30), random.uniform(0.1, 0.9), random.uniform(0, 1)
    listed = stats.rv_discrete(values=(np.sort(random.normal(size=4)), random.dirichlet([1] * 4)))
    whole = np.arange(-50, 400)
    cases = [
        (stats.poisson(n * p), whole, stats.poisson.pmf(whole, n * p)),
        (stats.geom(p, loc=shift), whole + shift, stats.geom.pmf(whole, p)),
        (stats.skellam(p, 2 * p), whole, stats.skellam.pmf(whole, p, 2 * p)),
        (stats.Binomial(n=n, p=p), whole, stats.binom.pmf(whole, n, p)),
        (torch.distributions.Poisson(float(n)), whole, stats.poisson.pmf(whole, n)),
        (torch.distributions.Bernoulli(p), [0, 1], [1 - p, p]),
        (listed, listed.xk, listed.pk),
    ]
    for law, support, masses in cases:
        assert has_masses(drawn({"x": law}, 5000)["x"], support, masses), law


def test_a_discrete_law_keeps_its_far_tail():
    law, counts = stats.poisson(3), np.arange(26)
    edges = torch.from_numpy(-special.ndtri(law.sf(counts)))
    marginal = as_marginal(law, "x", CPU)
    assert marginal.from_normal(edges - 1e-6).tolist() == counts.tolist()
    assert marginal.from_normal(edges + 1e-6).tolist() == (counts + 1).tolist()


@pytest.mark.parametrize("seed", SEEDS)
def test_choices_as_variables_and_as_pulses(seed):
    labels, masses = ["clay", "peat", None, 7], np.random.default_rng(seed).dirichlet([1] * 4)
    choice = tvbo.Choice(dict(zip(labels, masses, strict=True)))
    problem = tvbo.Problem(None, {"a": choice, "b": tvbo.PulseProcess(choice, 1)}, time=[0, 1])
    first, second = (arguments(problem, instant=i) for i in (0, 1))
    for values in (first["a"], first["b"], second["b"]):
        assert has_masses(values, np.array(labels), masses)
    assert np.all(first["a"] == second["a"])
    assert np.mean(first["b"] == second["b"]) == pytest.approx(masses @ masses, abs=0.015)


@pytest.mark.parametrize("absent", [0.1, 0.9, 0.99])
def test_a_law_with_an_atom(absent):
    present = tvbo.gumbel(50, cov=0.2)

    class Sometimes:
        def isf(self, p):
            return np.where(p < 1 - absent, present.isf(np.minimum(p / (1 - absent), 1)), 0.0)

        def ppf(self, p):
            return self.isf(1 - p)

    x = drawn({"x": Sometimes()}, 100_000)["x"]
    assert has_masses(x == 0, [True, False], [absent, 1 - absent])
    assert is_uniform(present.cdf(x[x != 0]))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_kernel_density(seed):
    random = np.random.default_rng(seed)
    data = random.gumbel(4, 1, 60)
    kde = stats.gaussian_kde(data, weights=random.uniform(size=60))
    z = np.linspace(-6, 6, 49)
    x = as_marginal(kde, "x", CPU).from_normal(torch.from_numpy(z)).numpy()
    distances = np.where(z > 0, -1, 1)[:, None] * (x[:, None] - data) / kde.covariance.item() ** 0.5
    np.testing.assert_allclose(special.ndtr(distances) @ kde.weights, special.ndtr(-abs(z)), 2e-3)


GIVEN = {
    "arrays": lambda a: tvbo.lognormal(5 + np.sqrt(a), cov=0.1),
    "a changing shape": lambda a: tvbo.weibull(1 + a, std=1),
    "single numbers": lambda a: tvbo.lognormal(5 + math.sqrt(a), cov=0.2),
    "a jump": lambda a: stats.norm(1, 1) if a < 2 else stats.norm(9, 3),
    "arrays misread": lambda a: stats.norm(np.mean([np.max(a), 1]), 1),
}


@pytest.mark.parametrize("function", GIVEN.values(), ids=GIVEN)
def test_an_input_given_another(function):
    x = drawn({"b": function, "a": tvbo.weibull(3, cov=0.5)}, 300)
    shares = np.array([function(a).cdf(b) for a, b in zip(x["a"], x["b"], strict=True)])
    # The same latent vectors give b's own score, so the match must be exact.
    own = drawn({"b": stats.norm(), "a": stats.norm()}, 300)["b"]
    np.testing.assert_allclose(special.ndtri(shares), own, atol=2e-3)


def test_a_chain_of_labels_counts_and_numbers():
    inputs = {
        "site": tvbo.Choice({"north": 0.3, "south": 0.7}),
        "wind": lambda site, d: tvbo.lognormal({"north": 2, "south": 1}[site] * d, cov=0.2),
        "storms": lambda wind: stats.poisson(wind),
        "load": lambda storms, wind: tvbo.normal(storms * wind, std=1) if storms else 0,
        "ice": lambda wind: tvbo.Choice({True: wind / (1 + wind), False: 1 / (1 + wind)}),
    }
    x = arguments(tvbo.Problem(None, inputs, design={"d": (1, 2)}), design={"d": 1.25})
    wind, storms = x["wind"], x["storms"]
    assert is_uniform(
        tvbo.lognormal(1.25, cov=0.2).cdf(wind / np.where(x["site"] == "north", 2, 1))
    )
    assert storms.dtype.kind == "i"
    between = np.random.default_rng(0).uniform(size=SAMPLES) * stats.poisson.pmf(storms, wind)
    assert is_uniform(stats.poisson.cdf(storms - 1, wind) + between)
    assert np.all(x["load"][storms == 0] == 0)
    assert is_uniform(special.ndtr(x["load"] - storms * wind)[storms > 0])
    for rows in (wind < 1.5, wind > 1.5):
        assert x["ice"][rows].mean() == pytest.approx((wind / (1 + wind))[rows].mean(), abs=0.02)


@pytest.mark.parametrize(
    ("b", "memory"),
    [
        (lambda a: stats.norm(a), 0),
        (lambda a: tvbo.PulseProcess(stats.norm(a), 2), 1),
        (tvbo.PulseProcess(lambda a: stats.norm(a), 2), 1),
    ],
)
def test_an_input_given_pulses_is_drawn_with_them_unless_told_otherwise(b, memory):
    inputs = {"a": tvbo.PulseProcess(stats.norm(), 1), "b": b}
    problem = tvbo.Problem(None, inputs, time=[0, 0.5, 1.5])
    rests = [(x := arguments(problem, instant=i))["b"] - x["a"] for i in (1, 2)]
    assert is_uniform(special.ndtr(rests[1]))
    assert np.corrcoef(*rests)[0, 1] == pytest.approx(memory, abs=0.03)


def test_sums_are_given_other_inputs_and_are_given_to_them():
    inputs = {
        "heat": tvbo.PulseProcess(stats.norm(2, 3), 1),
        "loss": lambda heat, d: tvbo.Accumulated(stats.norm(d * heat, 4)),
        "left": lambda loss: stats.norm(100 - loss, 1),
    }
    problem = tvbo.Problem(None, inputs, time=[0, 4], design={"d": (0, 1)})
    x = arguments(problem, design={"d": 1.0}, instant=1)
    assert is_uniform(stats.norm(8, 10).cdf(x["loss"]))
    assert is_uniform(special.ndtr(x["left"] + x["loss"] - 100))


@pytest.mark.parametrize("seed", SEEDS)
def test_a_field_has_its_marginal_and_its_correlation(seed):
    random, axes = np.random.default_rng(seed), seed + 1
    points, lengths = random.uniform(0, 3, (400, axes)), random.uniform(1.5, 3, axes)
    kernel = [lambda r: np.exp(-r), lambda r: (1 + r) * np.exp(-r), None][seed]
    law = [tvbo.lognormal, tvbo.gumbel, tvbo.weibull][seed](20, cov=0.3)
    field = tvbo.RandomField(law, points, lengths, kernel=kernel, truncation=0.003)
    problem = tvbo.Problem(None, {"c": field})
    assert is_uniform(law.cdf(arguments(problem, 2000)["c"][:, 17]))
    names = problem.columns.names
    at_axes = problem.columns.arrays(dict(zip(names, np.eye(len(names)), strict=True)))["c"]
    modes = special.ndtri(law.cdf(at_axes))
    r = np.linalg.norm((points[:, None] - points) / lengths, axis=-1)
    error = modes.T @ modes - (kernel(r) if kernel else np.exp(-(r**2)))
    assert np.abs(error.diagonal()).max() < 1e-4
    assert np.abs(error).mean() < 0.003
    assert np.abs(error).max() < 0.03


def test_a_field_follows_the_design_another_input_and_time():
    def load(d, level):
        return tvbo.PulseProcess(tvbo.RandomField(tvbo.normal(level, std=d), [0, 1, 9], 2), 1)

    inputs = {"c": load, "level": stats.binom(4, 0.5)}
    problem = tvbo.Problem(lambda c: 0, inputs, design={"d": (1, 3)}, time=[0, 1])
    first, second = (arguments(problem, design={"d": 3.0}, instant=i)["c"] for i in (0, 1))
    within = np.exp(-(np.subtract.outer([0, 1, 9], [0, 1, 9]) ** 2) / 4)
    exact = 1 + 9 * np.kron(np.eye(2), within)
    np.testing.assert_allclose(np.cov(first.T, second.T), exact, atol=0.3)


def test_a_fields_terms_never_change_their_meaning():
    # Stores hold terms under these names. If the values change, then so must the digest.
    square = np.stack(np.meshgrid(*[np.linspace(0, 1, 20)] * 2), -1).reshape(-1, 2)
    problem = tvbo.Problem(None, {"c": tvbo.RandomField(stats.norm(), square, 0.7)})
    columns = pickle.loads(pickle.dumps(problem)).columns
    field = columns.arguments(dict.fromkeys(columns.names, 1.0))["c"]
    assert columns.names[-1] == "c[12]@9ac5beb4"
    assert field[[0, 57, 399]] == pytest.approx([-0.217805, -0.024833, -0.51088], abs=1e-5)


@pytest.mark.parametrize("law", [tvbo.normal(10, std=1), tvbo.lognormal(10, cov=0.3)])
@pytest.mark.parametrize("decimals", [3, 16])
def test_a_labelled_matrix_that_is_nearly_singular(law, decimals):
    names, x = [f"c{i}" for i in range(20)], np.linspace(0, 1, 20)
    matrix = np.exp(-(((x[:, None] - x) / 0.3) ** 2)).round(decimals)
    shuffled = pd.DataFrame(matrix, names, names).sample(frac=1, random_state=0)
    values = drawn(dict.fromkeys(names, law), 100_000, correlation=shuffled)
    np.testing.assert_allclose(np.corrcoef([values[name] for name in names]), matrix, atol=0.015)
    assert is_uniform(law.cdf(values["c3"]))


def test_a_matrix_that_is_exactly_singular():
    names, half = list("abcd"), 0.5**0.5
    matrix = [[1, 0, half, -1], [0, 1, half, 0], [half, half, 1, -half], [-1, 0, -half, 1]]
    x = drawn(dict.fromkeys(names, stats.norm()), correlation=pd.DataFrame(matrix, names, names))
    np.testing.assert_allclose([x["c"], x["d"]], [half * (x["a"] + x["b"]), -x["a"]], atol=1e-5)


@pytest.mark.parametrize("other", [stats.bernoulli(0.3), stats.poisson(2), stats.expon()])
def test_discrete_inputs_have_the_correlation_asked_for(other):
    x = drawn({"a": stats.bernoulli(0.2), "b": other}, 200_000, correlation={("a", "b"): 0.6})
    assert np.corrcoef(x["a"], x["b"])[0, 1] == pytest.approx(0.6, abs=0.006)


@pytest.mark.parametrize("seed", SEEDS)
def test_copulas(seed):
    pv = pytest.importorskip("pyvinecopulib")
    theta = np.random.default_rng(seed).uniform(1, 4)
    # A quarter turn makes the two inputs differ, so that their order is tested too.
    model = pv.Bicop(family=pv.BicopFamily.clayton, rotation=90, parameters=np.array([[theta]]))
    vine = pv.Vinecop.from_structure(pv.DVineStructure([1, 2]), pair_copulas=[[model]])
    laws = {"a": stats.expon(), "b": stats.norm(), "c": stats.norm(), "d": stats.uniform()}
    inputs = laws | {name: tvbo.PulseProcess(laws[name], 1) for name in "cd"}
    x = drawn(inputs, time=[0, 1], copula={("b", "a"): model, ("c", "d"): vine})
    u = {name: law.cdf(x[name]) for name, law in laws.items()}
    assert all(map(is_uniform, u.values()))
    for first, second in ("ba", "cd"):
        for p, q in [(0.9, 0.1), (0.1, 0.9), (0.6, 0.5)]:
            exact = q - ((1 - p) ** -theta + q**-theta - 1) ** (-1 / theta)
            found = np.mean((u[first] <= p) & (u[second] <= q))
            assert found == pytest.approx(exact, abs=4 * (exact / SAMPLES) ** 0.5)


@pytest.mark.parametrize("power", [1, -1])
def test_a_sum_over_a_field_is_linear_in_one_of_its_views(power):
    x = np.linspace(0, 1, 100)
    problem = tvbo.Problem(None, {"c": tvbo.RandomField(tvbo.lognormal(9, cov=0.3), x, 0.1)})
    space = ArgumentSpace(["c"], problem.latent_space(CPU, 0.05), [{}])
    terms = np.random.default_rng(0).normal(size=(300, space.dim))
    fields = problem.columns.arrays(dict(zip(space.names, terms.T, strict=True)))["c"]
    y = fields**power @ np.sin(np.pi * x)

    def unexplained(view):
        X = np.c_[view(torch.from_numpy(terms)).numpy(), np.ones(len(y))]
        return np.std(y - X @ np.linalg.lstsq(X, y)[0]) / y.std()

    assert unexplained(space.scores) > 0.1
    assert min(map(unexplained, pickle.loads(pickle.dumps(space.views())))) < 0.005
    point = torch.from_numpy(terms[:1]).requires_grad_()
    assert torch.autograd.gradcheck(space.views()[-1], point)


def test_views_have_gradients_and_survive_pickling(latent_of):
    inputs = {"a": stats.norm(-1), "b": tvbo.lognormal(2, cov=0.3), "c": tvbo.gumbel(5, cov=0.1)}
    inputs |= {"n": stats.poisson(3), "k": 4}
    space = pickle.loads(pickle.dumps(ArgumentSpace(list(inputs), latent_of(inputs), [{}])))
    point = torch.tensor([[-2, 2.5, 5.2, 3, 4]], dtype=torch.float64, requires_grad=True)
    exact = [special.ndtri(inputs[name].cdf(point[0, i].item())) for i, name in enumerate("abc")]
    assert space.scores(point)[0, :3].tolist() == pytest.approx(exact, abs=1e-5)
    assert all(torch.autograd.gradcheck(view, point) for view in space.views())
