"""Study files, from the command line."""

import csv
import math
import os
import re
import shutil
import sys
import tomllib
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.storage.store import Store

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the stand-in solver is a shell script")

INPUTS = """
[inputs]
fy = { distribution = "normal", mean = 300, std = 30 }
P = { distribution = "normal", mean = 90, std = 15 }
double = "2 * P"
[margins]
yield = "fy - stress"
[outputs]
stress = { after = "STRESS" }
"""
STUDY = f"""{INPUTS}
[simulator]
command = ["sh", "solver.sh", "job.inp"]
templates = {{ "job.inp" = "job.tpl" }}
"""
EXACT = stats.norm.sf(120 / math.hypot(30, 30))


@pytest.fixture
def study(write):
    write('cat "$1"; echo >>"$(dirname "$0")/calls"', "solver.sh")
    write("STRESS {double}", "job.tpl")
    write("STRESS 0", "job.inp")  # left over from a run by hand
    write("", "calls")
    return write(STUDY)


def calls(study):
    return study.with_name("calls").stat().st_size


def test_the_calculix_example_goes_from_deck_to_report(solve, tmp_path):
    if not shutil.which("ccx"):
        pytest.skip("ccx is not installed")
    path = Path(__file__).parents[2] / "examples/cantilever/study.toml"
    result = solve(path, "--store", tmp_path / "beam.db", "--report", tmp_path / "beam.html")
    # The sag is 4 P L³ / E b h³, a product of lognormals, so its logarithm is normal.
    inputs = tomllib.loads(path.read_text("utf-8"))["inputs"]
    means, covs = np.array([[law["mean"], law["cov"]] for law in inputs.values()]).T
    powers, variances = np.array([1, -1, -1, -3]), np.log1p(covs**2)
    log_median = math.log(4 * 2**3) + powers @ (np.log(means) - variances / 2)
    theory = stats.norm.sf(math.log(0.015), log_median, math.sqrt(powers**2 @ variances))
    assert result["pf"] == pytest.approx(theory, rel=0.05)
    assert "0.015 - sag" in (tmp_path / "beam.html").read_text("utf-8")


def test_init_writes_a_study_that_check_can_run(cli, tmp_path):
    assert cli("init", tmp_path / "bar")[0] == 0
    written = {path: path.read_bytes() for path in (tmp_path / "bar").iterdir()}
    status, out, _ = cli("check", tmp_path / "bar/study.toml")
    assert status == 0
    stress = tvbo.gumbel(45e3, cov=0.15).median() / (100 * math.pi)
    margin = tvbo.lognormal(300, cov=0.1).median() - stress
    assert "DIAMETER 20.000000" in out
    shown = re.findall(r"(?:stress|yield) = (.*)", out)
    assert list(map(float, shown)) == pytest.approx([stress, margin], rel=1e-5)
    assert cli("init", tmp_path / "bar")[0] == 2
    assert {path: path.read_bytes() for path in (tmp_path / "bar").iterdir()} == written


def test_check_shows_why_a_run_failed(cli, study, write):
    write("echo no licence >&2", "solver.sh")
    write(STUDY + 'workdir = "runs"')
    status, out, err = cli("check", study)
    assert (status, "STRESS 180.0" in out) == (2, True)
    assert "for 'stress', stdout.txt is empty" in err
    assert f"kept in {study.parent / 'runs'}" in err
    assert err.endswith("\nno licence\n")


def test_running_again_resumes_but_never_from_other_margins(cli, solve, study, tmp_path):
    assert cli("run", study, "--max-calls", 3, "--batch", 3)[0] == 1
    study = study.parent.rename(tmp_path / "moved") / study.name
    result = solve(study)
    assert result["pf"] == pytest.approx(EXACT, rel=0.05)
    assert solve(study) == result
    assert calls(study) == result["calls"]

    for path, old, new, change in [
        (study, "fy - stress", "fy - 2 * stress", "the margin yield"),
        (study, "2 * P", "3 * P", "the formula double"),
        (study, '"STRESS"', '"STRESS", skip = 1', "the output stress"),
        (study.with_name("job.tpl"), "STRESS", "STRESS 1", "the template job.inp"),
    ]:
        text = path.read_text()
        path.write_text(text.replace(old, new))
        status, _, err = cli("run", study)
        assert (status, f"before a change to {change}." in err) == (2, True)
        path.write_text(text)

    assert cli("report", study.with_suffix(".db"))[0] == 0
    assert "fy - stress" in study.with_suffix(".html").read_text("utf-8")


def test_a_broken_study_can_be_mended(cli, study, write):
    write(STUDY.replace('"STRESS"', '"STRAIN"') + 'workdir = "runs"')
    status, _, err = cli("run", study, "--max-calls", 2)
    assert (status, "does not hold the text 'STRAIN'" in err) == (2, True)
    assert cli("run", write(STUDY), "--max-calls", 2)[0] == 1
    assert all(run.outputs for run in Store(study.with_suffix(".db")).runs())


@pytest.mark.filterwarnings("always")
def test_earlier_runs_need_only_the_solvers_own_columns(cli, study, write):
    table = write(
        "Runs of May\n\np;Stress;error\n80,5;161;\n100;200;\n140;;diverged\n9;;", "may.csv"
    )
    for _ in range(2):
        status, _, err = cli("run", study, "--data", table, "--max-calls", 0)
        assert (status, f"Row 7 of {table} has no value for 'stress'" in err) == (1, True)
    first, second, failed = Store(study.with_suffix(".db")).runs()
    assert first.outputs == {"yield": first.inputs["fy"] - 161}
    assert (second.inputs["P"], failed.error) == (100, "diverged")
    assert first.inputs["fy"] != second.inputs["fy"]

    exported = study.with_name("export.csv")
    cli("show", study.with_suffix(".db"), "--csv", exported)
    assert cli("run", study, "--data", exported, "--max-calls", 0, "--store", "new.db")[0] == 1
    assert Store("new.db").runs() == [first, second, failed]
    assert "no column 'stress'" in cli("run", study, "--data", write("P,s\n1,2", "bad.csv"))[2]


def test_a_column_that_could_be_an_output_or_its_margin_is_refused(cli, study, write):
    write(STUDY.replace("yield =", "stress ="))
    assert cli("check", study)[0] == 0
    assert "could be either" in cli("run", study, "--data", write("P,stress\n1,2", "old.csv"))[2]


def test_a_laboratory_answers_through_tables(cli, write):
    study = write(INPUTS.replace('double = "2 * P"', ""))
    assert "tvbo ask" in cli("run", study)[2]
    for _ in range(10):
        _, out, err = cli("ask", study, "--count", 12, "--seed", 0)
        if not out:
            break
        lines = [
            f"{row['trial']};{float(row['P']):.2f};{2 * float(row['P'])}".replace(".", ",")
            for row in csv.DictReader(out.splitlines())
        ]
        assert cli("tell", study, write("\r\n".join(["Trial;P;stress", *lines]), "lab.csv"))[0] == 0
    assert float(err.split("Failure probability")[1].split()[0]) == pytest.approx(EXACT, rel=0.05)


def test_tell_takes_all_of_a_table_or_nothing(cli, study, write):
    def tell(*rows):
        status, _, err = cli("tell", study, write("\n".join([header, *rows]), "told.csv"))
        runs = Store(study.with_suffix(".db")).runs()
        return status, sorted(run.id for run in runs if not run.is_pending), err

    table = study.with_name("asked.csv")
    assert cli("ask", study, table, "-n", 3)[0] == 0
    header, one, two, three = table.read_text("utf-8-sig").splitlines()
    assert header == "trial,fy,P,double,stress,error"
    assert cli("ask", study, table)[0] == 2
    good = one[:-1] + "150.5,"
    for bad, message in [
        (good, "two rows"),
        ("9" + good[1:], "no such trial"),
        ("2" + good[1:], "Trial 2 has"),
        (two[:-1] + "high,", "no number"),
    ]:
        status, told, err = tell(good, bad)
        assert (status, told, message in err) == (2, [], True)
    assert tell(good, two, three + "cracked")[:2] == (0, [1, 3])
    assert tell(good, two, three + "cracked")[:2] == (0, [1, 3])
    assert "told already" in tell(one[:-1] + "15.5,")[2]
    assert cli("ask", study)[1].splitlines() == [header, two]


def test_each_run_gets_a_fresh_seed(cli, study, write):
    write("STRESS {double} {dice}", "job.tpl")
    write(STUDY.replace("[inputs]", '[inputs]\ndice = { distribution = "seed" }'))
    write(study.read_text().replace('"STRESS"', '"STRESS", skip = 1'))
    assert cli("check", study)[0] == 0
    assert cli("run", study, "--max-calls", 3)[0] == 1
    runs = Store(study.with_suffix(".db")).runs()
    assert len({run.inputs["dice"] for run in runs}) == 3
    assert all(run.outputs == {"yield": run.inputs["fy"] - run.inputs["dice"]} for run in runs)


def test_a_design_meets_its_bound(solve, write):
    study = write("""
        [inputs]
        strength = { distribution = "normal", mean = "10 * area", std = 1 }
        load = { distribution = "normal", mean = 20, std = 2 }
        [margins]
        yield = "strength - load"
        [design]
        area = [2, 4]
        [optimize]
        cost = "area"
        max_pf = 1e-3
    """)
    result = solve(study)
    assert result["design"]["area"] == pytest.approx(2 + stats.norm.isf(1e-3) * 5**0.5 / 10, 2e-3)
    assert solve(study) == result
    assessed = solve(study, "--at", "area=2.5")
    assert assessed["pf"] == pytest.approx(stats.norm.sf(5**0.5), rel=0.05)


def test_sea_states_come_from_a_table(solve, write):
    write("Hs;hours\n1,0;70\n2,5;30\n", "sea.csv")
    study = write("""
        states = "sea.csv"
        weights = "hours"
        duration = 1e3
        [inputs]
        k = { distribution = "lognormal", mean = 1, cov = 0.1 }
        [outputs]
        m0 = "(hs / k)^2"
        [constraints]
        fatigue = { rate = "1e-3 * sqrt(m0)", limit = 1.9 }
    """)
    exact = tvbo.lognormal(1, cov=0.1).cdf((0.7 + 0.3 * 2.5) / 1.9)
    assert solve(study)["pf"] == pytest.approx(exact, rel=0.05)


def test_a_script_may_hold_the_problem(cli, solve, write, monkeypatch):
    monkeypatch.setattr("sys.path", list(sys.path))
    write("LIMIT = 3", "limits_of_the_bar.py")
    script = write(
        "import tvbo\nfrom limits_of_the_bar import LIMIT\nprint('hello')\n"
        "bar = tvbo.Problem(lambda a: LIMIT - a, {'a': tvbo.normal(0, std=1)})\n"
        "if __name__ == '__main__':\n    raise SystemExit\n",
        "bar.py",
    )
    assert solve(f"{script}:bar")["pf"] == pytest.approx(stats.norm.sf(3), rel=0.05)
    assert "Did you mean 'bar'" in cli("run", f"{script}:bra")[2]
    assert "Name a tvbo.Problem" in cli("run", f"{script}:LIMIT")[2]
    assert "bar.py, line 2: ZeroDivisionError" in cli("run", write("\n1 / 0", "bar.py"))[2]


@pytest.mark.parametrize("flag", ["--report", "--plot"])
def test_a_file_that_must_not_be_written_is_refused_before_any_run(cli, study, flag):
    for target in (study, study.with_suffix(".db"), study.parent, "missing/page.html"):
        assert cli("run", study, flag, target)[0] == 2
    assert (study.read_text(), calls(study)) == (STUDY, 0)
