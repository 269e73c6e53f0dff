"""Margins of a form that the default recognises, and learns in fewer runs."""

import math

import pytest
from scipy import stats

import tvbo
from tvbo.models import PowerLawKriging

RESISTANCE, LOAD = [0.12, 0.03, 0.11, 0.06], [0.34, 0.1, 0.12, 0.05]


def test_a_simulator_that_exponentiates_its_own_normal_scores():
    def margin(**u):
        scores = list(u.values())
        resistance, load = (
            math.exp(sum(s * z for s, z in zip(stds, part, strict=True)))
            for stds, part in [(RESISTANCE, scores[:4]), (LOAD, scores[4:])]
        )
        return 3.5 * resistance - load

    problem = tvbo.Problem(margin, {name: stats.norm() for name in "abcdefgh"})
    result = tvbo.failure_probability(problem, max_calls=36, seed=0)
    assert result.converged and isinstance(result.surrogate, PowerLawKriging)
    exact = stats.norm.sf(math.log(3.5) / math.hypot(*RESISTANCE, *LOAD))
    assert result.pf == pytest.approx(exact, rel=0.05)
    assert result.interval[0] < exact < result.interval[1]
    assert len(result._explanation["leave_one_out"]["margin"]["std"]) == result.calls


@pytest.mark.parametrize(
    ("margin", "first_runs"),
    [
        (lambda x, y: 9 - x**2 - y**2 + x * y, 7),
        (lambda x, y: 9 - x**2 - y**2 + 1e-3 * x**3, 10),
        (lambda x, y: min(30 - x - y, 3), 10),  # equal values prove no polynomial
    ],
    ids=["quadratic", "nearly", "constant"],
)
def test_the_first_runs_end_early_only_on_an_exact_polynomial(margin, first_runs):
    """A first design does not depend on the margin, and the runs after it do."""
    inputs = {"x": stats.norm(), "y": stats.norm()}

    def asked(method):
        study, points = tvbo.Study(tvbo.Problem(margin, inputs), method=method, seed=0), []
        while len(points) < 10:
            (trial,) = study.ask()
            study.tell(trial, margin(**trial.inputs))
            points.append(trial.inputs)
        return points

    pairs = zip(asked("auto"), asked(tvbo.methods.Auto(initial_runs=10)), strict=True)
    assert sum(first == second for first, second in pairs) == first_runs
