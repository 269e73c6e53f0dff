import numpy as np
import pandas as pd
import pytest
from scipy import stats

import tvbo


@pytest.fixture(params=["in memory", "stored"])
def keep(request, store):
    return {"store": store} if request.param == "stored" else {}


def test_earlier_runs_spare_new_ones(sim, keep):
    first = sim.solve()
    second = sim.solve(data=first.runs, seed=1, **keep)
    sim.check(second)
    assert second.calls <= first.calls / 2
    assert len(second.runs["a"]) == first.calls + second.calls == sim.calls


def test_data_that_holds_the_first_planned_points(sim, store):
    a, b = np.array([list(trial.inputs.values()) for trial in sim.study().ask(4)]).T
    data = {"a": a, "b": b, "margin": sim.margin(a, b)}
    sim.raise_on_call(3, KeyboardInterrupt())
    with pytest.raises(KeyboardInterrupt):
        sim.solve(data=data, store=store)
    sim.check(sim.solve(data=data, store=store))
    assert not set(a) & {point[0] for point in sim.points}


def test_an_untidy_data_frame(sim, keep):
    clean = pd.DataFrame(sim.table(20))
    frame = pd.concat([clean, clean[:5]], ignore_index=True).astype({"b": "Float64"})
    frame.loc[5, "margin"], frame.loc[6, "b"] = np.nan, pd.NA
    frame = frame.assign(engineer="Ada", job=range(25))[["job", "margin", "b", "engineer", "a"]]
    with pytest.warns(UserWarning, match="2 of the 25 rows") as caught:
        result = sim.solve(data=frame, **keep)
    assert [warning.filename.startswith(tvbo.__path__[0]) for warning in caught] == [False]
    sim.check(result)
    assert list(result.runs) == ["a", "b", "margin", "error"]
    assert len(result.runs["a"]) == 18 + result.calls


@pytest.mark.parametrize(
    "form",
    [
        lambda table: pd.DataFrame(table).to_dict(),
        lambda table: {name: list(map(str, column)) for name, column in table.items()},
        lambda table: tvbo.Result(pf=0.1, interval=(0, 1), runs=table),
    ],
    ids=["dicts by row", "text", "a result"],
)
def test_other_forms_of_a_table(sim, form):
    table = sim.table(3)
    runs = sim.study(data=form(table)).result().runs
    assert all(np.array_equal(runs[name], table[name]) for name in table)


def test_repeats_that_disagree_are_averaged(sim):
    table = {"a": [1, 1, 2], "b": [0, 0, 0], "margin": [1.0, 3.0, 1.0]}
    study = sim.study(data=table)
    assert not study.done
    assert study._task.observed.outputs["margin"].tolist() == [2.0, 1.0]


def test_a_budget_of_nothing_gives_the_estimate_from_the_data(sim):
    with pytest.warns(tvbo.NotConvergedWarning):
        result = sim.solve(data=sim.table(30), max_calls=0)
    assert sim.calls == 0
    assert result.pf == pytest.approx(sim.pf, rel=0.1)


def test_the_same_data_again_adds_nothing_to_a_store(sim, store):
    table = sim.table(12) | {"job": range(12), "error": ["diverged"] + [""] * 11}
    first = sim.solve(data=table, store=store)
    before = store.read_bytes()
    for data in (table, first.runs, None):
        assert sim.solve(data=data, store=store).to_dict() == first.to_dict()
    assert store.read_bytes() == before
    assert first.runs["error"][0] == "diverged"


@pytest.mark.parametrize(("system", "stored"), [("series", True), ([["right"], ["left"]], False)])
def test_several_modes(sim, store, system, stored):
    def modes(a, b):
        return {"right": sim.margin(a, b), "left": sim.margin(-a, b)}

    table = sim.table(30)
    table = {
        "hours": -np.ones(30),
        **modes(table["a"], table["b"]),
        "b": table["b"],
        "a": table["a"],
    }
    table["left"][0] = np.nan
    with pytest.warns(UserWarning, match="1 of the 30 rows"):
        result = tvbo.failure_probability(
            sim.problem(modes, system=system), data=table, seed=0, store=store if stored else None
        )
    assert result.pf == pytest.approx(2 * sim.pf, rel=0.1)
    assert result.calls < 10
    assert list(result.runs) == ["a", "b", "right", "left", "error"]
    assert len(result.runs["a"]) == 29 + result.calls


def test_a_constant_needs_no_column_and_rows_at_another_value_are_not_learnt_from(sim):
    problem = tvbo.Problem(None, {"a": stats.norm(), "b": 1.0})
    for table, used in [({}, 2), ({"b": [1.0, 2.0]}, 1)]:
        study = tvbo.Study(problem, data={"a": [0, 1], "margin": [3, 2]} | table)
        assert not study.done
        assert len(study._task.observed) == used


@pytest.mark.parametrize(
    ("data", "error", "match"),
    [
        ({"a": [0], "b": [0]}, ValueError, "no column of outputs"),
        ({"a": [0], "b": [0], "engineer": ["Ada"]}, ValueError, "no column of outputs"),
        ({"a": [0], "B": [0], "margin": [1]}, ValueError, "no column 'b'"),
        ({"a": [0], "b": [0, 1], "margin": [1]}, ValueError, "'b' has 2"),
        ({"a": [0], "b": ["1,5"], "margin": [1]}, ValueError, "Row 0 of the column 'b'"),
        ({"a": 0, "b": 0, "margin": 1}, TypeError, "must be a list"),
        (pd.DataFrame([[0, 0, 0]], columns=["a", "a", "b"]), ValueError, "two columns named 'a'"),
        ([0, 0, 1], TypeError, "not a list"),
        ("no-such-runs.csv", FileNotFoundError, "no-such-runs.csv"),
    ],
)
def test_bad_data_is_refused_before_any_run_or_file(sim, store, data, error, match):
    with pytest.raises(error, match=match):
        sim.solve(data=data, store=store)
    assert sim.calls == 0
    assert not store.exists()


def test_data_without_an_output_that_the_problem_names_is_refused_before_any_run(sim):
    table = {"a": [0], "b": [0], "m0": [1], "sheer": [1]}
    with pytest.raises(ValueError, match=r"output 'shear'\. Did you mean 'sheer'"):
        tvbo.Study(sim.problem(system=[["shear"]]), data=table)
    constraints = {"peak": tvbo.Extreme(m0="m0", m2="m2", limit=4.0)}
    spectral = tvbo.SpectralProblem(None, sim.problem().inputs, constraints=constraints, duration=9)
    with pytest.raises(ValueError, match="output 'm2'"):
        tvbo.Study(spectral, data=table)


def test_a_misnamed_output_is_refused_as_soon_as_the_model_has_run(sim, store):
    table = sim.table(20)
    misnamed = {"a": table["a"], "b": table["b"], "g": table["margin"]}
    for _ in range(2):  # the second time, the store knows
        with pytest.raises(ValueError, match="no column for the output 'margin'"):
            sim.solve(data=misnamed, store=store)
        assert sim.calls == 1
    result = sim.solve(data=table, store=store)
    assert len(result.runs["a"]) == 20 + result.calls
