"""Margins that jump, or are clipped, rounded or only a verdict."""

import numpy as np
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.learning.margin_kinds import plateaus
from tvbo.models import CensoredKriging, Envelope, IntervalKriging, KrigingEnsemble, TwoRegimes

INPUTS = {"r": tvbo.normal(10, std=1), "s": tvbo.normal(4, std=2)}


@pytest.mark.parametrize(
    ("report", "level", "most_calls", "kind"),
    [
        (lambda g: g > 0, 0, 45, IntervalKriging),
        (lambda g: 2 + g / 20 if g > 0 else g / 20 - 5, 0, 55, IntervalKriging),
        (lambda g: max(g, 0), 0, 25, CensoredKriging),
        (round, 0.5, 35, IntervalKriging),
        (lambda g: 3 * np.floor(g) + 1, 0, 35, IntervalKriging),
        (lambda g: round(g, 4), 0, 25, KrigingEnsemble),
    ],
    ids=["verdict", "jump", "clipped", "rounded", "odd steps", "finely rounded"],
)
def test_failure_is_the_margin_as_returned(report, level, most_calls, kind):
    problem = tvbo.Problem(lambda r, s: report(r - s), INPUTS)
    result = tvbo.failure_probability(problem, max_calls=most_calls, seed=3)
    assert result.converged and type(result.surrogate) is kind
    assert result.pf == pytest.approx(stats.norm.cdf(level, 6, 5**0.5), rel=0.07)


def test_a_clipped_zero_is_not_taken_for_the_limit_state():
    """Failure is a small corner, so no safe run comes near the zeros. Its volume is 0.1⁴/4!."""
    inputs = {name: stats.uniform() for name in "abcd"}
    problem = tvbo.Problem(lambda a, b, c, d: max(3.9 - a - b - c - d, 0), inputs)
    for seed in range(2):
        result = tvbo.failure_probability(problem, seed=seed)
        assert result.pf == pytest.approx(0.1**4 / 24, rel=0.06)


@pytest.mark.filterwarnings("ignore::tvbo.NotConvergedWarning")
def test_a_jump_in_a_corner_is_found_though_the_margin_is_nowhere_near_zero():
    inputs = {name: stats.uniform() for name in "abcd"}
    problem = tvbo.Problem(lambda **x: 9 - s if (s := sum(x.values())) < 3.97 else -1.0, inputs)
    for seed in range(2):
        result = tvbo.failure_probability(problem, max_calls=30, seed=seed)
        assert result.runs["margin"].min() < 0


def test_a_design_from_verdicts_alone():
    problem = tvbo.Problem(lambda d, s: d > s, {"s": stats.norm()}, design={"d": (0, 4)})
    result = tvbo.optimize(problem, lambda d: d, max_pf=1e-2, max_calls=60, seed=0)
    assert result.converged and result.design["d"] == pytest.approx(2.326, abs=0.04)


def test_a_study_that_runs_out_says_what_would_help():
    problem = tvbo.Problem(lambda r, s: r > s, INPUTS)
    with pytest.warns(tvbo.NotConvergedWarning, match="continuous margin"):
        results = [tvbo.failure_probability(problem, max_calls=14, seed=seed) for seed in range(5)]
    ends = np.array([result.interval for result in results]) / stats.norm.cdf(0, 6, 5**0.5)
    assert ((ends[:, 0] < 1) & (ends[:, 1] > 1)).sum() >= 4


def weakest_of_three(a, b, c, d):
    return min(3 - (a + b) / 2**0.5, 2 * (3.1 - (a - b) / 2**0.5), 0.5 * (3.2 - (c + d) / 2**0.5))


def test_the_worst_of_several_members():
    problem = tvbo.Problem(weakest_of_three, dict.fromkeys("abcd", stats.norm()))
    result = tvbo.failure_probability(problem, max_calls=55, seed=0)
    assert result.converged and type(result.surrogate) is Envelope
    assert result.pf == pytest.approx(1 - stats.norm.cdf([3, 3.1, 3.2]).prod(), rel=0.05)


def test_an_envelope_that_runs_out_asks_for_its_members():
    problem = tvbo.Problem(weakest_of_three, dict.fromkeys("abcd", stats.norm()))
    with pytest.warns(tvbo.NotConvergedWarning, match="each member's margin"):
        lower, upper = tvbo.failure_probability(problem, max_calls=24, seed=0).interval
    assert lower < 1 - stats.norm.cdf([3, 3.1, 3.2]).prod() < upper


def test_a_jump_across_the_failure_surface():
    problem = tvbo.Problem(lambda a, b: 3 - a - 1.2 * (b > 1), dict.fromkeys("ab", stats.norm()))
    result = tvbo.failure_probability(problem, max_calls=45, seed=0)
    assert result.converged and type(result.surrogate) is TwoRegimes
    exact = stats.norm.cdf([1, -1]) @ stats.norm.sf([3, 1.8])
    assert result.pf == pytest.approx(exact, rel=0.06)


def test_verdicts_that_never_fail_bound_only_what_they_have_reached():
    problem = tvbo.Problem(lambda a, b: True, dict.fromkeys("ab", stats.norm()))
    result = tvbo.failure_probability(problem, seed=0)
    assert "continuous margin" in result.reason and not result.converged
    assert 2e-12 < result.interval[1] < 1e-4


def test_verdicts_do_not_rule_out_a_small_corner():
    inputs = {name: stats.uniform() for name in "abcd"}
    problem = tvbo.Problem(lambda a, b, c, d: a + b + c + d < 3.9, inputs)
    with pytest.warns(tvbo.NotConvergedWarning):
        lower, upper = tvbo.failure_probability(problem, max_calls=30, seed=2).interval
    assert lower < 0.1**4 / 24 < upper


def test_steps_along_idle_inputs_are_no_plateau():
    X = torch.cat([torch.zeros(1, 4), torch.eye(4), torch.ones(1, 4)]).double()
    steps, clipped = X.new_tensor([[2, 2, 2, 1, 0.5, -1], [2, 1.5, 1.2, 1, 0.5, 2]])
    assert plateaus(X, steps)[1] == np.inf and plateaus(X, clipped)[1] == 2
