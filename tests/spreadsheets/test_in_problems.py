"""Files as `data=` and as `states=`."""

import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.storage import inspection
from tvbo.storage.store import Store

INPUTS = {"a": stats.norm(), "soil": tvbo.Choice({"Löss": 0.5, "=clay": 0.3, 2: 0.1, None: 0.1})}
PEAK = {"peak": tvbo.Extreme(m0="m0", m2="m2", limit=4.0)}
STATES = "Site 14\nNo;Hs [m];Tp [s];Hours;Note\n1;1,5;7;6.570;calm\n\n2;6;12,5;2.190;2\n"


@pytest.fixture
def file(tmp_path):
    def write(text):
        (path := tmp_path / "table.csv").write_text(text, "cp1252")
        return path

    return write


def test_labels_failed_runs_and_true_or_false(file):
    text = (
        "Tests of May\nA;Soil;Margin;Error;Who\n0,5;LÖSS;WAHR;-;Ada\n1,5;'=clay;FALSE;0\n"
        "2;2,0;crashed;out of memory\n3;;TRUE\n4;Löss;\n"
    )
    with pytest.warns(UserWarning, match=r"1 of the 5 rows .* left out \(7\)"):
        runs = tvbo.Study(tvbo.Problem(None, INPUTS), data=str(file(text))).result().runs
    expected = {
        "a": [0.5, 1.5, 2, 3],
        "soil": ["Löss", "=clay", 2, None],
        "margin": [1, 0, np.nan, 1],
        "error": ["", "", "out of memory", ""],
    }
    np.testing.assert_equal({name: list(column) for name, column in runs.items()}, expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("a,soil,margin\n1,sand,1", r"row 2, column B \('soil'\): 'sand' is none of its labels"),
        ("a,soil,margin\n1,2,failed", "row 2, column C .* 'failed' is no number"),
        ("a,soil,margin\n", "no runs"),
        ("a,soil,who\n1,2,Ada", "no column of outputs"),
    ],
)
def test_a_bad_file_of_runs_is_refused(file, text, cause):
    with pytest.raises(ValueError, match=cause):
        tvbo.Study(tvbo.Problem(None, INPUTS), data=file(text))


def test_an_export_reads_back_exactly(tmp_path):
    field = tvbo.RandomField(stats.norm(), np.linspace(0, 1, 9), 2.0)
    problem = tvbo.Problem(None, INPUTS | {"c": field, "k": 2.0})
    study = tvbo.Study(problem, store=tmp_path / "s.db", seed=0)
    for trial in study.ask(4):
        study.tell(trial, trial.inputs["a"] / 3)
    (path := tmp_path / "runs.csv").write_text(inspection.as_csv(Store(tmp_path / "s.db")), "utf-8")
    again = tvbo.Study(problem, data=path)
    assert again.result().to_dict()["runs"] == study.result().to_dict()["runs"]


def test_outputs_take_the_names_that_the_model_gives_them(file, tmp_path):
    problem, store = tvbo.Problem(None, {"a": stats.norm()}), tmp_path / "s.db"
    data = file("a,SHEAR [kN]\n1,2\n2,1")
    study = tvbo.Study(problem, store=store, data=data, seed=0)
    study.tell(study.ask()[0], {"shear": 3.0})
    for each in (study, tvbo.Study(problem, store=store, data=data)):
        assert each.result().runs["shear"].tolist() == [3, 2, 1]
    with pytest.raises(ValueError, match=r"row 3, column C \('shear'\): '#REF!'"):
        tvbo.Study(problem, store=store, data=file("job,a,Shear\n1,1,2\n2,2,#REF!"))


def spectral(simulator=lambda a, hs, tp: {}, constraints=PEAK, **table):
    inputs = {"a": stats.norm()}
    return tvbo.SpectralProblem(simulator, inputs, constraints=constraints, duration=9, **table)


def test_states_from_a_file_are_those_typed_in(file):
    typed = spectral(states={"hs": [1.5, 6], "tp": [7, 12.5]}, weights=[0.75, 0.25])
    assert spectral(states=file(STATES), weights="hours").description() == typed.description()
    named = spectral(states={"hs": [1.5, 6], "tp": [7, 12.5], "n": [3, 1]}, weights="n")
    assert named.description() == typed.description()
    wear = {"wear": tvbo.Integral(rate=lambda m0, tp: m0 / tp, limit=1.0)}
    assert list(spectral(lambda a, hs: {}, wear, states=file(STATES)).states) == ["hs", "tp"]
    assert list(spectral(None, states=file(STATES), weights="hours").states) == ["No", "Hs", "Tp"]


@pytest.mark.parametrize(
    ("text", "weights", "cause"),
    [
        (STATES.replace(";7;", ";;"), "hours", r"row 3, column C \('tp'\): A state needs"),
        (STATES, "hour", "no column 'hour'. Did you mean 'Hours'"),
        (STATES.replace("Hours", "Weight"), None, "Pass weights='Weight'"),
        (STATES.replace("2.190", "-1"), "hours", "must not be negative"),
        ("hs,tp\n", None, "no states"),
    ],
)
def test_a_bad_file_of_states_is_refused(file, text, weights, cause):
    with pytest.raises(ValueError, match=cause):
        spectral(states=file(text), weights=weights)
