"""`history=True`, against plain Monte Carlo of the same simulators and against closed forms."""

from functools import cache

import numpy as np
import pytest
from scipy import stats

import tvbo

YEARS = np.arange(1.0, 13)


def worn(strength, load, size=1.0):
    """Each load costs a share of the strength, which grows as the strength falls."""
    margins, left = np.empty_like(load), strength * size
    for year, value in enumerate(load.T):
        margins[:, year] = left - value
        left = left * np.exp(-0.3 * np.minimum(value / left, 2) ** 3)
    return margins


INPUTS = {
    "strength": tvbo.lognormal(2.8, cov=0.1),
    "load": tvbo.PulseProcess(tvbo.lognormal(1, cov=0.2), period=1),
}
WEAR = tvbo.Problem(worn, INPUTS, time=YEARS, history=True, vectorized=True)


@cache
def sample():
    random = np.random.default_rng(1)
    strength = INPUTS["strength"].rvs(400_000, random_state=random)
    return strength, INPUTS["load"].marginal.rvs((len(strength), len(YEARS)), random_state=random)


def failed(size=1.0):
    return np.minimum.accumulate(worn(*sample(), size), 1) <= 0


@pytest.fixture(scope="module")
def solved():
    return tvbo.failure_probability(WEAR, seed=0, tolerance=0.1)


def test_damage_that_feeds_on_itself(solved):
    curve = failed().mean(0)
    assert solved.converged and solved.calls <= 80
    assert solved.pf == pytest.approx(curve[-1], rel=0.08)
    assert solved.pf_curve[7:] == pytest.approx(curve[7:], rel=0.2)
    assert solved.hazard()[-1] == pytest.approx(1 - (1 - curve[-1]) / (1 - curve[-2]), rel=0.15)
    # The past matters here: with no wear, failure would be a hundred times rarer.
    assert (sample()[0] <= sample()[1].max(1)).mean() < curve[-1] / 100


def test_runs_hold_whole_paths(solved):
    paths, margins = (np.stack(solved.runs[name]) for name in ("load", "margin"))
    assert paths.shape == (solved.calls, len(YEARS))
    assert margins == pytest.approx(worn(solved.runs["strength"], paths))
    with pytest.raises(ValueError, match="no fragility with history=True"):
        solved.fragility("strength", [2.0])


def test_evidence_reuses_the_runs(solved, tmp_path):
    given = [tvbo.Survived(until=9), tvbo.Measured("strength", 2.4, std=0.1)]
    result = tvbo.failure_probability(WEAR, given=given, data=solved.runs, seed=0, tolerance=0.15)
    weights = stats.norm.pdf(sample()[0], 2.4, 0.1) * ~(down := failed())[:, 8]
    assert result.pf == pytest.approx(np.average(down[:, -1], weights=weights), rel=0.12)
    assert result.converged and result.calls < solved.calls and result.pf_curve[8] == 0
    result.report(tmp_path / "page.html")
    assert "the whole life, so that" in (tmp_path / "page.html").read_text()


def test_the_cheapest_design():
    problem = tvbo.Problem(
        worn, INPUTS, time=YEARS, design={"size": (0.7, 2)}, history=True, vectorized=True
    )
    result = tvbo.optimize(problem, lambda size: size, max_pf=5e-3, seed=0, tolerance=0.15)
    assert result.converged and result.active == ["pf <= 0.005"]
    assert failed(result.design["size"])[:, -1].mean() == pytest.approx(5e-3, rel=0.2)


def test_an_oscillator_is_identified_from_the_size_of_its_response():
    """The response is normal, so the chance at one instant is known, and bounds the curve."""
    lags = np.arange(60)
    impulse = np.exp(-0.08 * lags) * np.sin(0.7 * lags)

    def margin(force):
        return 6 - np.abs(np.convolve(force, impulse)[: len(lags)])

    inputs = {"force": tvbo.PulseProcess(stats.norm(), period=1)}
    problem = tvbo.Problem(margin, inputs, time=lags, history=True)
    result = tvbo.failure_probability(problem, seed=0, tolerance=0.1)
    forces = np.random.default_rng(0).normal(size=(300_000, len(lags)))
    matrix = np.triu(impulse[lags - lags[:, None]])
    assert result.pf == pytest.approx((np.abs(forces @ matrix).max(1) >= 6).mean(), rel=0.08)
    assert result.converged and result.calls <= 50


def test_a_past_that_cannot_be_learnt_widens_the_interval():
    def margin(load):  # a standard normal at the last instant, through a scrambling of the path
        return np.r_[np.full(5, 9.0), 1.5 - stats.norm.ppf(1e4 * np.abs(load).sum() % 1)]

    inputs = {"load": tvbo.PulseProcess(stats.norm(), period=1)}
    problem = tvbo.Problem(margin, inputs, time=np.arange(6), history=True)
    with pytest.warns(tvbo.NotConvergedWarning):
        result = tvbo.failure_probability(problem, seed=0, max_calls=40)
    lower, upper = result.interval
    assert lower < stats.norm.sf(1.5) < upper and upper > 2 * lower


def test_what_changes_arrives_as_arrays():
    inputs = INPUTS | {"rust": tvbo.Accumulated(0.5)}
    (trial,) = tvbo.Study(tvbo.Problem(None, inputs, time=YEARS, history=True), seed=0).ask()
    assert trial.inputs["t"].tolist() == YEARS.tolist()
    assert trial.inputs["rust"] == pytest.approx(0.5 * (YEARS - 1))
    assert np.ndim(trial.inputs["strength"]) == 0 and len(set(trial.inputs["load"])) == len(YEARS)


def test_plain_monte_carlo_takes_a_history():
    found = tvbo.estimators.monte_carlo(WEAR, samples=100_000, seed=0)
    assert found.pf == pytest.approx(failed()[:, -1].mean(), abs=4 * found.std_error)


@pytest.mark.parametrize("returned", [1.0, np.ones(11), np.ones((12, 2))])
def test_a_history_of_the_wrong_length_is_refused(returned):
    problem = tvbo.Problem(lambda strength, load: returned, INPUTS, time=YEARS, history=True)
    with pytest.raises(ValueError, match="'margin' at each of the 12 instants, not"):
        tvbo.failure_probability(problem)


def test_a_history_that_ends_early_is_a_failed_run():
    lengths = iter([12, 12, 7, 12])
    problem = tvbo.Problem(
        lambda strength, load: (strength - load)[: next(lengths)], INPUTS, time=YEARS, history=True
    )
    with pytest.warns(UserWarning) as caught:
        result = tvbo.failure_probability(problem, max_calls=4)
    assert "shape (7,) for 'margin', but earlier shape (12,)" in str(caught[0].message)
    assert [bool(error) for error in result.runs["error"]] == [False, False, True, False]


def test_runs_at_other_instants_are_not_used(solved):
    times = 2 * YEARS
    problem = tvbo.Problem(None, INPUTS, time=times, history=True)
    for t, calls in ((times, 0), (YEARS, 1)):
        data = solved.runs | {"t": [t] * solved.calls}
        study = tvbo.Study(problem, data=data, seed=0, tolerance=0.5)
        assert (study.result().reason.count("too few runs")) == calls


@pytest.mark.parametrize(
    ("problem", "options", "message"),
    [
        ({"time": (0, 12)}, {}, "needs the model's own instants"),
        ({"time": np.arange(10_001)}, {}, "at most 10,000 instants of a history"),
        ({}, {"method": "mixed-ego"}, "takes no history=True"),
        ({}, {"surrogate": lambda X, Y: None}, "Leave out surrogate="),
        ({}, {"data": {"strength": [1], "load": [[1, 2]], "margin": [[1, 2]]}}, "array of 12"),
    ],
)
def test_refusals(problem, options, message):
    with pytest.raises(ValueError, match=message):
        tvbo.Study(tvbo.Problem(worn, INPUTS, history=True, **{"time": YEARS} | problem), **options)


def test_a_history_that_only_its_seed_moves_beside_a_load_that_never_came():
    def margin(t, seed, impact):
        return 2 - 0.2 * t - impact + np.random.default_rng(seed).normal()

    inputs = {"seed": tvbo.Seed(), "impact": tvbo.PulseProcess(stats.bernoulli(1e-9), period=1)}
    problem = tvbo.Problem(margin, inputs, time=[1, 2, 5], history=True)
    with pytest.warns(tvbo.NotConvergedWarning):
        result = tvbo.failure_probability(problem, seed=0, max_calls=30)
    assert result.interval[0] < stats.norm.sf(1) < result.interval[1] < 0.6
