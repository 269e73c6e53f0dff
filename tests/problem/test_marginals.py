"""The map from a normal score to each kind of distribution, against scipy's own functions."""

import math
import pickle

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as td

import tvbo
from tvbo.problem.conversion import as_marginal
from tvbo.problem.tables import REACH
from tvbo.study.fingerprint import fingerprint

CPU = torch.device("cpu")
HELPERS = [tvbo.normal, tvbo.lognormal, tvbo.gumbel, tvbo.weibull]
FROZEN = [
    stats.norm(3, 2),
    stats.lognorm(0.5, scale=4),
    stats.lognorm(0.5, loc=2),
    stats.lognorm(0.5, loc=-1),  # its median is zero
    stats.gumbel_r(150, 15),
    stats.weibull_min(2.5, scale=3),
    stats.gamma(2),
    stats.expon(),
    stats.t(4),
    stats.genextreme(-0.2),
]
# A distribution, its twin in scipy, and the score up to which doubles resolve its values.
CASES = [
    *((frozen, frozen, 8) for frozen in FROZEN),
    (stats.uniform(2, 3), stats.uniform(2, 3), 6),
    (stats.beta(2, 5), stats.beta(2, 5), 8),
    (stats.truncnorm(-1, 2), stats.truncnorm(-1, 2), 6),
    (stats.triang(0.3), stats.triang(0.3), 6),
    (stats.Normal(mu=3, sigma=2), stats.norm(3, 2), 8),
    (stats.Normal(), stats.norm(), 8),
    (stats.Uniform(a=2, b=5), stats.uniform(2, 3), 6),
    (stats.exp(0.5 * stats.Normal()), stats.lognorm(0.5), 8),
    (td.Normal(3.0, 2.0), stats.norm(3, 2), 8),
    (td.LogNormal(0.0, 0.5), stats.lognorm(0.5), 8),
    (td.Uniform(2.0, 5.0), stats.uniform(2, 3), 6),
    (td.Gumbel(150.0, 15.0), stats.gumbel_r(150, 15), 8),
    (td.Gamma(2.0, 4.0), stats.gamma(2, scale=0.25), 8),
    (td.Beta(2.0, 5.0), stats.beta(2, 5), 8),
    (td.Chi2(3.0), stats.chi2(3), 8),
    (td.StudentT(4.0), stats.t(4), 8),
    (td.Weibull(3.0, 2.5), stats.weibull_min(2.5, scale=3), 7),
    (td.Exponential(torch.tensor([2.0])), stats.expon(scale=0.5), 7),
    (td.Laplace(0.0, 1.0), stats.laplace(), 7),
]


def name_of(case):
    return f"{type(case[0]).__name__}-{case[1].dist.name}"


@pytest.mark.parametrize(("given", "twin", "reach"), CASES, ids=map(name_of, CASES))
def test_values_have_the_right_tail_probability_and_invert(given, twin, reach):
    marginal = as_marginal(given, "x", CPU)
    z = torch.linspace(-reach, reach, 401, dtype=torch.float64)
    x = marginal.from_normal(z)
    true_z = np.where(z < 0, stats.norm.ppf(twin.cdf(x)), stats.norm.isf(twin.sf(x)))
    np.testing.assert_allclose(true_z, z, atol=5e-4)
    np.testing.assert_allclose(marginal.to_normal(x), z, atol=1e-4)


@pytest.mark.parametrize("given", [stats.uniform(2, 3), stats.expon(2), stats.lognorm(0.5)])
def test_a_value_below_the_support_has_a_remote_score(given):
    score = as_marginal(given, "x", CPU).to_normal(torch.tensor([-1.0], dtype=torch.float64))
    assert -math.inf < score < -REACH


@pytest.mark.parametrize("helper", HELPERS)
@pytest.mark.parametrize("cov", [0.01, 0.3, 2.0])
def test_helpers_have_the_mean_and_scatter_asked_for(helper, cov):
    for made in (helper(300, cov=cov), helper(300, std=300 * cov)):
        assert made.mean() == pytest.approx(300)
        assert made.std() == pytest.approx(300 * cov)


def test_gumbel_is_of_maxima_and_weibull_starts_at_zero():
    assert tvbo.gumbel(10, cov=0.1).stats("s") > 0
    assert tvbo.weibull(10, cov=0.1).support()[0] == 0


@pytest.mark.parametrize("helper", HELPERS)
@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_units_do_not_matter(helper, unit):
    z = torch.linspace(-8, 8, 33, dtype=torch.float64)
    plain, scaled = (as_marginal(helper(3 * k, cov=0.1), "x", CPU) for k in (1, unit))
    np.testing.assert_allclose(scaled.from_normal(z) / unit, plain.from_normal(z), rtol=1e-9)
    np.testing.assert_allclose(scaled.to_normal(plain.from_normal(z) * unit), z, atol=1e-7)


@pytest.mark.parametrize("helper", HELPERS)
def test_a_helper_gives_the_very_law_that_scipy_would_freeze(helper):
    law, other = helper(3, cov=0.2), helper(5, cov=0.1)
    twin = getattr(stats, law.dist.name)(*law.args, **law.kwds)
    assert type(law) is type(twin) and fingerprint(law) == fingerprint(twin)
    law.random_state, other.random_state, twin.random_state = 1, 2, 1
    np.testing.assert_array_equal(law.rvs(3), twin.rvs(3))
    assert pickle.loads(pickle.dumps(law)).mean() == pytest.approx(3)
