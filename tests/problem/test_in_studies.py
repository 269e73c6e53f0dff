"""Counts, labels and fields on their way to the model, into a store, and back as data."""

import io
import json
import math
import shutil

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import tvbo
from tvbo.storage import inspection
from tvbo.storage.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::tvbo.NotConvergedWarning")

FACTOR = {"clay": 1.0, "=void": 2.0, "peat": 1.4}
SOIL = tvbo.Choice({"clay": 0.7, "=void": 1e-5, "peat": 0.29999})
POINTS = np.linspace(0, 1, 40)
FIELD = tvbo.RandomField(tvbo.lognormal(20, cov=0.3), POINTS, 0.7)


def margin(c, soil, trucks):
    assert (c.shape, type(soil), type(trucks)) == ((40,), str, int)
    return c.mean() - FACTOR[soil] * trucks


def mixed(**changes):
    return tvbo.Problem(margin, {"c": FIELD, "soil": SOIL, "trucks": stats.poisson(3)} | changes)


def first_runs(problem, **options):
    return tvbo.failure_probability(problem, max_calls=6, seed=0, **options)


def same_runs(a, b):
    np.testing.assert_allclose(np.stack(a["c"]), np.stack(b["c"]), rtol=1e-9)
    np.testing.assert_allclose(a["margin"], b["margin"], rtol=1e-12)
    return all(list(a[name]) == list(b[name]) for name in ("soil", "trucks"))


def test_a_results_runs_are_what_the_model_got():
    result = first_runs(mixed())
    table = pd.DataFrame(result.runs)
    assert list(table) == ["c", "soil", "trucks", "margin", "error"]
    again = [margin(row.c, row.soil, row.trucks) for row in table.itertuples()]
    assert again == pytest.approx(list(table.margin))
    assert json.loads(json.dumps(result.to_dict()))["runs"]["soil"] == list(table.soil)


def test_trials_carry_them_from_one_process_to_the_next(tmp_path):
    trials = tvbo.Study(mixed(), store=tmp_path / "s.db").ask(3)
    study = tvbo.Study(mixed(), store=tmp_path / "s.db")
    with pytest.raises(ValueError, match="other inputs"):
        study.tell(tvbo.Trial(trials[0].id, trials[0].inputs | {"c": trials[1].inputs["c"]}), 1.0)
    for trial in trials:
        study.tell(trial, margin(**trial.inputs))
    assert not study.pending


def test_runs_come_back_as_data(tmp_path):
    runs = first_runs(mixed(), store=tmp_path / "s.db").runs
    store = Store(tmp_path / "s.db")
    exported = pd.read_csv(io.StringIO(inspection.as_csv(store)))
    reordered = mixed(soil=tvbo.Choice({"peat": 0.5, "clay": 0.4, "=void": 0.1}))
    for data in (runs, pd.DataFrame(runs), exported, json.loads(inspection.as_json(store))):
        assert same_runs(tvbo.Study(reordered, data=data).result().runs, runs)
    with pytest.raises(ValueError, match="'soil' in data is 'sand', which is none of its labels"):
        tvbo.Study(mixed(), data=runs | {"soil": ["sand"] * 6})


@pytest.mark.parametrize(
    "field",
    [
        tvbo.RandomField(tvbo.lognormal(20, cov=0.3), POINTS, 0.71),
        tvbo.RandomField(tvbo.lognormal(20, cov=0.3), POINTS**1.2, 0.7),
        tvbo.RandomField(tvbo.normal(20, cov=0.3), POINTS, 0.7),
    ],
)
def test_runs_are_never_read_under_another_expansion(tmp_path, field):
    runs = first_runs(mixed(), store=tmp_path / "s.db").runs
    with pytest.raises(tvbo.StoreError, match="the field 'c' had other"):
        tvbo.Study(mixed(c=field), store=tmp_path / "s.db")
    with pytest.raises(ValueError, match="another field than 'c'"):
        tvbo.Study(mixed(c=field), data=json.loads(inspection.as_json(Store(tmp_path / "s.db"))))
    with pytest.warns(UserWarning, match="6 rows of data"):
        assert not len(tvbo.Study(mixed(c=field), data=runs).result().runs["c"])


def test_a_store_keeps_its_labels_but_not_their_probabilities(tmp_path):
    runs = first_runs(mixed(), store=tmp_path / "s.db").runs
    likelier = mixed(soil=tvbo.Choice({"clay": 0.1, "=void": 0.6, "peat": 0.3}))
    assert same_runs(tvbo.Study(likelier, store=tmp_path / "s.db").result().runs, runs)
    with pytest.raises(tvbo.StoreError, match="its runs have the labels"):
        tvbo.Study(mixed(soil=tvbo.Choice({"peat": 0.5, "clay": 0.5})), store=tmp_path / "s.db")


@pytest.mark.skipif(not shutil.which("cat"), reason="needs cat")
def test_a_deck_gets_labels_counts_and_arrays():
    def read(folder):
        first, *values = (folder / "stdout.txt").read_text().splitlines()
        return margin(np.array(values, float), first[:6].strip(), int(first[6:]))

    def problem(deck):
        return tvbo.Problem(tvbo.Command(["cat", "deck"], {"deck": deck}, read), mixed().inputs)

    runs = first_runs(problem("{soil:6}{trucks:3.0f}\n{c:.9e}\n")).runs
    assert runs["margin"] == pytest.approx(first_runs(mixed()).runs["margin"], abs=1e-7)
    for deck, message in {
        "{soil:.1f} {trucks} {c}": "'clay' is text",
        "{soil:4} {trucks} {c}": "=void is too wide",
        "{soil} {trucks} {c:.0f}": "too few digits of the random field 'c'",
    }.items():
        with pytest.raises(ValueError, match=message):
            tvbo.Study(problem(deck))


def test_points_between_runs_move_to_values_that_can_occur():
    inputs = {"n": stats.poisson(3), "soil": SOIL, "k": lambda d: stats.poisson(d)}
    inputs |= {"gapped": stats.rv_histogram(([1, 0, 1], [0, 1, 2, 3]), density=True)}
    inputs |= {"below": lambda n: stats.uniform(0, 1 + n)}
    columns = tvbo.Problem(
        lambda n, soil, k, gapped, below: 0, inputs, design={"d": (1, 2)}
    ).columns
    asked = {"n": 2.4, "soil": 1.2, "k": 0.7, "gapped": 1.8, "below": 9}
    wanted = {"n": 2, "soil": 1, "k": 1, "gapped": 2, "below": 3}
    assert columns.possible(asked) == pytest.approx(wanted)
    fine = wanted | {"gapped": 0.4, "below": 2.5}
    assert columns.possible(fine) == fine


@pytest.mark.parametrize("method", ["auto", "u", "eff"])
def test_no_method_asks_for_half_a_truck(method):
    inputs = {"n": stats.poisson(3), "r": tvbo.normal(10, std=1)}
    study = tvbo.Study(tvbo.Problem(None, inputs), method=method, seed=0)
    assert {type(trial.inputs["n"]) for trial in study.ask(8)} == {int}


def test_runs_beside_a_crash_keep_to_values_that_can_occur():
    def load(t):  # its values change with time, so that no point tells which can occur
        return stats.rv_discrete(values=([0.5, 1.5, 2.5 + t / 10], [0.6, 0.3, 0.1]))

    def crashing(r, s):
        calls.append(s)
        return math.nan if s > 2 and sum(x > 2 for x in calls) <= 6 else r - s

    calls, inputs = [], {"r": tvbo.normal(5, std=1), "s": tvbo.PulseProcess(load, 1)}
    tvbo.failure_probability(tvbo.Problem(crashing, inputs, time=[0, 1]), seed=0, max_calls=22)
    assert len(calls) > 13
    assert set(calls) <= {0.5, 1.5, 2.5, 2.6}


def test_a_rare_label_that_decides_the_answer():
    inputs = {"soil": SOIL, "s": tvbo.normal(10, std=1)}
    problem = tvbo.Problem(lambda soil, s: 20 - FACTOR[soil] * s, inputs)
    exact = sum(p * special.ndtr(10 - 20 / FACTOR[k]) for k, p in SOIL.probabilities.items())
    result = tvbo.failure_probability(problem, seed=0, max_calls=40)
    assert result.converged
    assert result.pf == pytest.approx(exact, rel=0.06)


@pytest.mark.parametrize("capacity", [9.5, 10])
def test_only_discrete_inputs_and_a_margin_of_exactly_zero(capacity):
    problem = tvbo.Problem(lambda n: capacity - n, {"n": stats.poisson(3)})
    result = tvbo.failure_probability(problem, seed=0, max_calls=30)
    assert result.converged
    assert result.pf == pytest.approx(stats.poisson(3).sf(9), rel=0.06)


def test_a_field_with_a_cheap_vectorized_model():
    law = stats.lognorm(0.3, scale=10)
    inputs = {"c": tvbo.RandomField(law, POINTS, 0.3), "soil": tvbo.Choice({"a": 0.9, "b": 0.1})}
    problem = tvbo.Problem(
        lambda c, soil: np.log(c).mean(1) - np.where(soil == "b", math.log(5), 0),
        inputs,
        vectorized=True,
    )
    std = 0.3 * np.exp(-(((POINTS[:, None] - POINTS) / 0.3) ** 2)).mean() ** 0.5
    found = tvbo.estimators.rare_event(problem, seed=0)
    assert found.pf == pytest.approx(0.1 * special.ndtr(math.log(0.5) / std), rel=0.04)
