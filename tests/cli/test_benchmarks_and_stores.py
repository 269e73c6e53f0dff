import csv
import json

import pandas as pd
import pytest
from scipy import stats

import tvbo

INPUTS = {"a": stats.norm(), "b": stats.norm()}
HOSTILE = '=HYPERLINK("x")\n\x1b[2J, σ'


@pytest.fixture
def store(tmp_path):
    """Two runs that worked, one that failed and one pending."""
    study = tvbo.Study(tvbo.Problem(None, INPUTS), store=tmp_path / "study.db", seed=0)
    trials = study.ask(4)
    study.tell(trials[0], {"@mode": -0.1})
    study.tell(trials[1], {"@mode": 1 / 3})
    study.tell(trials[2], error=HOSTILE)
    return tmp_path / "study.db"


def test_list(cli):
    status, out, _ = cli("list")
    assert status == 0
    assert [line.split()[0] for line in out.splitlines()] == list(tvbo.benchmarks.names())


def test_run_then_show(cli, tmp_path):
    options = ["correlated-lognormals", "--seed", 0, "--store", tmp_path / "study.db"]
    status, out, _ = cli("run", *options, "--plot", tmp_path / "plot.png")
    assert status == 0
    assert (tmp_path / "plot.png").exists()
    summary, reference = out.split("Reference ")
    pf = json.loads(cli("run", *options, "--json")[1])["pf"]
    assert pf == pytest.approx(float(reference.split("=")[1]), rel=0.1)
    shown = cli("show", tmp_path / "study.db")[1]
    assert "study.db: finished" in shown
    assert shown.endswith(summary)


@pytest.mark.filterwarnings("error")
def test_a_run_out_of_budget_exits_with_1(cli):
    status, out, err = cli("run", "short-column", "--at", "b=8", "h=25", "--max-calls", 2)
    assert (status, err) == (1, "")
    assert "NOT CONVERGED        the budget of 2 calls" in out


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "four-brunch"], "Did you mean 'four-branch'"),
        (["run", "four-branch", "--tolerance", 5], "tolerance is a share"),
        (["run", "four-branch", "--plot", "missing/plot.png"], "no folder missing"),
        (["run", "short-column", "--at", "b=8"], "lacks the design variable 'h'"),
        (["show", "missing.db"], "no store at"),
        (["show", __file__], "not a tvbo store"),
    ],
)
def test_bad_input_exits_with_2_and_one_line(cli, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    status, out, err = cli(*arguments)
    assert (status, out, err.count("\n")) == (2, "", 1)
    assert message in err
    assert not list(tmp_path.iterdir())


def test_ctrl_c_exits_with_130(cli, monkeypatch):
    def interrupt(name):
        raise KeyboardInterrupt

    monkeypatch.setattr(tvbo.benchmarks, "load", interrupt)
    assert cli("run", "four-branch") == (130, "", "tvbo: interrupted.\n")


def test_show_a_paused_study(cli, store):
    before = store.read_bytes()
    assert cli("show", store)[1].splitlines() == [
        "Study                study.db: paused",
        "Runs                 3 finished (1 failed), 1 pending",
        'Last error           =HYPERLINK("x")\\n\\x1b[2J, σ',
    ]
    assert store.read_bytes() == before


def test_show_a_live_study(cli, tmp_path):
    seen = []

    def model(a, b):
        seen.append(cli("show", tmp_path / "live.db")[1])
        return 3 - a - 0.1 * b**2

    tvbo.failure_probability(tvbo.Problem(model, INPUTS), store=tmp_path / "live.db", seed=0)
    assert all("live.db: running" in text for text in seen)
    assert "4 finished (0 failed), 1 pending" in seen[4]
    assert "Estimate so far" in seen[-1]


def test_csv_is_exact_and_safe_in_a_spreadsheet(cli, store, tmp_path):
    assert cli("show", store, "--csv", tmp_path / "runs.csv") == (0, "", "")
    with (tmp_path / "runs.csv").open(encoding="utf-8-sig", newline="") as file:
        rows = list(csv.reader(file))
    assert [row[2:] for row in rows] == [
        ["'@mode", "error"],
        ["-0.1", ""],
        [repr(1 / 3), ""],
        ["", '\'=HYPERLINK("x")\\n\\x1b[2J, σ'],
    ]
    assert list(csv.reader(cli("show", store, "--csv")[1].splitlines())) == rows
    assert list(pd.read_csv(tmp_path / "runs.csv"))[:2] == ["a", "b"]


def test_json_is_what_data_reads(cli, store):
    table = json.loads(cli("show", store, "--json")[1], parse_constant=pytest.fail)
    assert table["error"] == ["", "", HOSTILE]
    study = tvbo.Study(tvbo.Problem(None, INPUTS, system=[["@mode"]]), data=table)
    assert study.result().to_dict()["runs"] == table


def test_an_export_never_overwrites_the_store(cli, store):
    before = store.read_bytes()
    assert cli("show", store, "--csv", store)[0] == 2
    assert store.read_bytes() == before


def test_a_stored_seed_is_reported_with_all_its_digits(cli, tmp_path):
    store, inputs = tmp_path / "storm.db", {"x": tvbo.normal(3, std=1), "seed": tvbo.Seed()}
    study = tvbo.Study(tvbo.Problem(None, inputs), store=store, seed=0)
    (trial,) = study.ask()
    study.tell(trial, 1.0)
    assert cli("report", store)[0] == 0
    assert f">{trial.inputs['seed']}<" in store.with_suffix(".html").read_text("utf-8")
