"""What mixed and independent EGO do about extremes that are easy to miss."""

import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.methods import IndependentEGO, MixedEGO

PF = stats.norm.sf(2)


def peak(width, offset=0.0):
    """The peak lies midway between two of the 481 instants, and fails where the load passes 12."""
    return tvbo.Problem(
        lambda load, t: offset + 12 - load / (1 + ((t - 200.5) / width) ** 2),
        {"load": stats.norm(10, 1)},
        time=(0, 480),
    )


def test_a_peak_between_the_instants_is_found():
    """On the instants alone the probability would be 15 % low."""
    result = tvbo.failure_probability(peak(6), method=MixedEGO(initial_runs=5), seed=0)
    assert result.converged and result.pf == pytest.approx(PF, rel=0.05)


def test_the_interval_allows_for_searches_that_stop_short():
    method = IndependentEGO(initial_runs=6, epsilon_improvement=0.3, epsilon_error=10)
    result = tvbo.failure_probability(peak(200), method=method, seed=0)
    assert result.converged and result.pf < 0.8 * PF and result.interval[1] > PF


def test_a_search_goes_on_although_the_margin_is_far_above_its_scatter():
    problem = peak(20, offset=1000)
    study = tvbo.Study(problem, method=IndependentEGO(initial_runs=2), seed=0)
    least = {}
    for _ in range(30):
        (trial,) = study.ask()
        margin = problem.model(**trial.inputs)
        study.tell(trial, margin)
        least[trial.inputs["load"]] = min(margin, least.get(trial.inputs["load"], np.inf))
    for load, margin in list(least.items())[:2]:
        assert margin == pytest.approx(1012 - load, abs=0.1)


def test_the_papers_random_first_instant(bump):
    method = MixedEGO(first_instant="random")
    result = tvbo.failure_probability(bump.problem, method=method, seed=0)
    assert result.converged and result.pf == pytest.approx(bump.pf, rel=0.05)
