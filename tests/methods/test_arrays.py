"""Simulators that return arrays of margins, against closed forms."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.storage.inspection import as_csv
from tvbo.storage.store import Store

INPUTS = {"a": stats.norm(), "b": stats.norm(), "c": stats.norm()}
BETAS = np.array([3.0, 3.2, 3.6])
ALONE = stats.norm.sf(BETAS)
EXACT = 1 - np.prod(1 - ALONE)


def members(a, b, c):
    """Three members of 400 points, in other units each. The worst of each is its point 7."""
    slack = np.abs(np.arange(400) - 7) / 20
    return np.array([[1], [1e6], [1e-3]]) * ((BETAS - [a, b, c])[:, None] + slack)


def few(a, b, c):
    return BETAS - [a, b, c]


@pytest.fixture(scope="module")
def solved(tmp_path_factory):
    store = tmp_path_factory.mktemp("arrays") / "runs.db"
    problem = tvbo.Problem(lambda a, b, c: {"stress": members(a, b, c), "sag": 9 - a}, INPUTS)
    return tvbo.failure_probability(problem, seed=0, store=store), problem, store


def test_the_entries_that_govern_are_found_and_named(solved):
    result, names = solved[0], [f"stress[{i}, 7]" for i in range(3)]
    assert result.converged and result.calls < 30
    assert result.pf == pytest.approx(EXACT, rel=0.03)
    assert [result.pf_by_mode[name] for name in names] == pytest.approx(ALONE, rel=0.15)
    assert [name for name, p in result.pf_first_by_mode.items() if p > 1e-9] == names
    assert "By mode              stress[0, 7] = " in str(result)


def test_a_store_keeps_arrays_exactly_and_compactly(solved):
    result, problem, store = solved
    again = tvbo.failure_probability(problem, seed=0, store=store)
    assert np.array_equal(np.stack(again.runs["stress"]), np.stack(result.runs["stress"]))
    assert list(again.runs) == ["a", "b", "c", "stress", "sag", "error"]
    assert again.pf_by_mode == result.pf_by_mode
    assert store.stat().st_size < 1.2 * 8 * 1200 * result.calls + 50_000


def test_only_arrays_change_the_format_of_a_store(solved, tmp_path):
    tvbo.Study(tvbo.Problem(None, INPUTS), store=tmp_path / "plain.db").ask()
    for path, version in ((solved[2], 2), (tmp_path / "plain.db", 1)):
        with closing(sqlite3.connect(path)) as db:
            assert db.execute("PRAGMA user_version").fetchone() == (version,)


@pytest.mark.parametrize("form", ["frame", "file"])
def test_earlier_arrays_serve_again(solved, form, tmp_path):
    result, problem, store = solved
    (file := tmp_path / "runs.csv").write_text(as_csv(Store(store)))
    study = tvbo.Study(problem, data=pd.DataFrame(result.runs) if form == "frame" else file, seed=1)
    (trial,) = study.ask()
    study.tell(trial, problem.model(**trial.inputs))
    assert study.result().pf == pytest.approx(EXACT, rel=0.05)


def test_a_report_stays_small(solved, tmp_path):
    solved[0].report(tmp_path / "page.html")
    page = (tmp_path / "page.html").read_text()
    assert "stress[0, 7]" in page and len(page) < 500_000


def test_an_entry_that_comes_to_govern_is_taken_up():
    """It is the safest of all, but for beyond three standard deviations of one input."""

    def margins(a, b):
        return np.r_[3.5 - a + np.arange(99) / 10, 20 - 20 * np.exp(b - 3)]

    result = tvbo.failure_probability(
        tvbo.Problem(margins, {n: stats.norm() for n in "ab"}), seed=0
    )
    assert result.pf == pytest.approx(stats.norm.sf([3, 3.5]).sum(), rel=0.05)
    assert next(iter(result.pf_by_mode)) == "margin[99]"


def test_many_named_modes_keep_their_names_and_outputs():
    def margins(a, b, c):
        return {f"m{i}": BETAS[i % 3] + i // 3 - (a, b, c)[i % 3] for i in range(15)}

    result = tvbo.failure_probability(tvbo.Problem(margins, INPUTS), seed=0)
    assert result.pf == pytest.approx(EXACT, rel=0.03)
    assert result.pf_by_mode.keys() == margins(0, 0, 0).keys()
    means = result.surrogate.posterior(torch.tensor([[3.0, 3.2, 3.6]]).double()).mean
    assert means.flatten().tolist() == pytest.approx([i // 3 for i in range(15)], abs=0.02)


@pytest.mark.parametrize(
    ("shapes", "system", "bounded"),
    [
        ({"first": (), "grid": (2, 6), "last": ()}, "series", None),
        ({"grid": (3,), "last": ()}, "series", "grid[1]"),
        ({"grid": (2,), "last": ()}, "parallel", None),
        ({"grid": (2,), "other": (2,), "last": ()}, "series", "other"),
        ({f"m{i}": () for i in range(14)}, "series", "m5"),
    ],
)
def test_the_surrogate_has_each_mode_once_and_in_the_order_of_the_runs(shapes, system, bounded):
    sizes = [int(np.prod(shape)) for shape in shapes.values()]
    levels = 1.0 + np.arange(sum(sizes))

    def margins(a, size):
        parts = zip(shapes, np.split(levels + size - a, np.cumsum(sizes)[:-1]), strict=True)
        return {name: part.reshape(shapes[name]) for name, part in parts}

    problem = tvbo.Problem(margins, {"a": stats.norm()}, design={"size": (-1, 1)}, system=system)
    study = tvbo.Study(problem, cost=lambda size: size, max_pf={bounded: 0.1}, seed=0)
    for trial in study.ask(8):
        study.tell(trial, margins(**trial.inputs))
    means = study.surrogate.posterior(torch.zeros(1, 2).double()).mean
    assert means.flatten().tolist() == pytest.approx(levels, abs=0.3)


@pytest.mark.parametrize(
    ("system", "exact"),
    [
        ("parallel", stats.norm.sf(1) ** 3),
        ([["margin[0]", "margin[2]"]], stats.norm.sf(1) ** 2),
    ],
)
def test_systems_of_entries(system, exact):
    problem = tvbo.Problem(lambda a, b, c: 1 - np.array([a, b, c]), INPUTS, system=system)
    assert tvbo.failure_probability(problem, seed=0).pf == pytest.approx(exact, rel=0.05)


def test_a_design_over_time():
    def margins(size, load):
        return {"stress": size * np.linspace(1, 3, 80) - load[:, None], "mass": 2 * size[:, 0:1]}

    def model(size, load):
        return margins(size[:, None], load)

    load = tvbo.PulseProcess(stats.norm(), period=1)
    problem = tvbo.Problem(
        model, {"load": load}, time=np.arange(5), design={"size": (1, 6)}, vectorized=True
    )
    result = tvbo.optimize(problem, lambda mass: mass, max_pf={"stress": 1e-3}, seed=0)
    assert result.design["size"] == pytest.approx(stats.norm.ppf(0.999**0.2), rel=0.01)
    assert result.pf_by_mode["stress[0]"] == pytest.approx(result.pf_by_mode["stress"])


def test_other_methods_and_estimators_take_the_least():
    problem = tvbo.Problem(lambda a: np.array([2 - a, 5 - 2 * a]), {"a": stats.norm()})
    assert tvbo.failure_probability(problem, method="u", seed=0).pf == pytest.approx(
        0.0228, rel=0.05
    )
    found = tvbo.estimators.monte_carlo(problem, mode="margin[1]", samples=20_000, seed=0)
    assert found.pf == pytest.approx(stats.norm.sf(2.5), abs=4 * found.std_error)


def test_bad_arrays_lose_no_run():
    study = tvbo.Study(tvbo.Problem(None, INPUTS), seed=0)
    trials, buffer = study.ask(4), np.ones(3)
    study.tell(trials[0], buffer)
    buffer[1:] = np.nan
    study.tell(trials[1], buffer)
    study.tell(trials[2], np.ma.array([1, 2, 3], mask=[0, 0, 1]))
    with pytest.raises(ValueError, match=r"shape \(4,\) for 'margin', but earlier shape \(3,\)"):
        study.tell(trials[3], np.ones(4))
    with pytest.raises(ValueError, match="at most 100,000 entries"):
        study.tell(trials[3], np.ones(100_001))
    runs = study.result().runs
    assert runs["margin"][0].tolist() == [1, 1, 1] and study.pending == [trials[3]]
    assert "nan for 'margin[1]' and 1 more" in runs["error"][1] and "[2]" in runs["error"][2]


def test_refusals():
    with pytest.raises(ValueError, match=r"no mode 'margin\[3\]': the output 'margin' has shape"):
        tvbo.failure_probability(tvbo.Problem(few, INPUTS, system=[["margin[3]"]]))
    table = {name: [0.0, 1.0] for name in INPUTS}
    with pytest.raises(ValueError, match=r"row 0 has \(2,\) and row 1 has \(3,\)"):
        tvbo.Study(tvbo.Problem(few, INPUTS), data=table | {"margin": [[1, 2], [1, 2, 3]]})
    with pytest.raises(ValueError, match=r"'margin' has shape \(2,\), but the model returns"):
        tvbo.failure_probability(tvbo.Problem(few, INPUTS), data=table | {"margin": [[1, 2]] * 2})


def test_a_margin_of_zero_fails_in_an_array_of_counts():
    inputs = {"a": stats.poisson(2), "b": stats.poisson(1)}
    problem = tvbo.Problem(lambda a, b: np.array([6 - a - b, 9 - b]), inputs)
    result = tvbo.failure_probability(problem, seed=0)
    assert result.pf == pytest.approx(stats.poisson(3).sf(5), rel=0.05)


def test_a_pool_that_cannot_be_split_blames_none_of_its_arrays_alone():
    problem = tvbo.Problem(lambda a: {"safe": [9, 9], "weak": [2 - a, 3]}, {"a": stats.norm()})
    assert list(tvbo.failure_probability(problem, method="u", seed=0).pf_by_mode) == [
        "safe or weak"
    ]


def test_an_entry_that_a_measurement_rules_out_is_not_blamed():
    problem = tvbo.Problem(few, INPUTS)
    result = tvbo.failure_probability(problem, given=[tvbo.Measured("a", -1, std=0.1)], seed=0)
    assert result.pf_by_mode == {"margin": pytest.approx(ALONE[1:].sum(), rel=0.05)}
