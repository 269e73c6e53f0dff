"""Margins that jump, or are clipped, rounded or only a verdict."""

import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.models import CensoredKriging, IntervalKriging, KrigingEnsemble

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
