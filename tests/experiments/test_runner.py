"""Keeping, resuming and reporting, on rows that cost nothing."""

import json
import os
import textwrap
from dataclasses import replace
from importlib import import_module

import pytest

from experiments import columns
from experiments.__main__ import main
from experiments.runner import Experiment, Quoted, Row, Settings, Table, run
from tvbo.comparison.records import Records


def experiment_of(*rows):
    return Experiment("toy", "A toy", [Table("Calls", {"calls": columns.mean("calls")}, rows)])


@pytest.fixture
def settings(tmp_path):
    return Settings(out=tmp_path, workers=0)


@pytest.fixture
def log():
    return []


@pytest.fixture
def toy(log):
    def row(label, seeds):
        def measure(replication):
            log.append((label, replication.seed))
            return {"calls": 10 + 2 * replication.seed}

        return Row(label, measure, seeds, quick=label == "p/b")

    return experiment_of(row("p/a", 3), row("p/b", 2), Quoted("published: a", {"calls": "7"}))


def page(settings):
    return (settings.out / "toy" / "table.md").read_text(encoding="utf-8")


def test_runs_seed_by_seed_and_reports(toy, log, settings):
    assert run([toy], settings) == 0
    assert log == [("p/a", 0), ("p/b", 0), ("p/a", 1), ("p/b", 1), ("p/a", 2)]
    for text in ("python -m experiments toy", "one thread of", "| p/a | 3 | 12 ± 2 |"):
        assert text in page(settings)
    assert "| *published: a* |  | 7 |" in page(settings)
    record = Records(settings.out / "toy").read()["p/a"][0]
    assert {"seconds", "cpu_seconds", "memory"} <= record.keys()


def test_resumes_after_an_interruption(toy, log, settings):
    def interrupt(replication):
        raise KeyboardInterrupt

    first, second = toy.rows
    with pytest.raises(KeyboardInterrupt):
        run([experiment_of(first, replace(second, measure=interrupt))], settings)
    assert "| p/a | 1 | 10 |" in page(settings)
    run([toy], settings)
    run([toy], settings)
    assert len(log) == len(set(log)) == 5


def test_a_torn_line_is_run_again(toy, log, settings):
    run([toy], replace(settings, only="p/a"))
    (path,) = settings.out.glob("toy/records/*")
    path.write_text(path.read_text()[:-20])
    run([toy], replace(settings, only="p/a"))
    assert [seed for _, seed in log] == [0, 1, 2, 2]
    assert json.loads(path.read_text().splitlines()[-1])["seed"] == 2


def test_redo_forgets_only_the_picked_rows_and_report_runs_nothing(toy, log, settings):
    run([toy], settings)
    log.clear()
    run([toy], replace(settings, only="a$", redo=True, seeds=1))
    run([toy], replace(settings, report=True))
    assert log == [("p/a", 0)]
    assert "| p/a | 1 |" in page(settings)
    assert "| p/b | 2 |" in page(settings)


def test_quick_runs_are_kept_apart(toy, log, settings):
    run([toy], replace(settings, quick=True))
    assert log == [("p/b", 0)]
    assert [folder.name for folder in settings.out.iterdir()] == ["toy-quick"]


def test_an_error_is_kept_and_shown(settings):
    broken = experiment_of(Row("p/a", lambda replication: {"calls": 1 / replication.seed}, 2))
    assert run([broken], settings) == 1
    assert "| p/a | 2 (1 raised) | 1 |" in page(settings)
    assert "p/a, seed 0: `ZeroDivisionError" in page(settings)


@pytest.mark.skipif(os.uname().sysname != "Linux", reason="only Linux enforces the cap")
def test_workers_are_capped_kept_and_replaced(settings, tmp_path, monkeypatch):
    source = """
        import os, numpy, torch

        def identify(replication):
            return {"pid": os.getpid(), "threads": torch.get_num_threads()}

        def fill(replication):
            return {"sum": numpy.ones(50_000_000).sum()}

        def overreach(replication):
            return {"size": numpy.empty(500_000_000).size}

        def die(replication):
            os._exit(3)
    """
    (tmp_path / "toy_rows.py").write_text(textwrap.dedent(source))
    monkeypatch.syspath_prepend(tmp_path)
    module = import_module("toy_rows")
    order = ["identify", "fill", "overreach", "identify", "die", "identify"]
    rows = [Row(str(index), getattr(module, name)) for index, name in enumerate(order)]
    assert run([experiment_of(*rows)], replace(settings, workers=1, memory=3)) == 2

    kept = Records(settings.out / "toy").read()
    first, filled, refused, second, died, third = (kept[row.label][0] for row in rows)
    assert first["threads"] == 1
    assert first["pid"] == second["pid"] != third["pid"]
    assert filled["memory"] > second["memory"] + 0.3  # the peak is each replication's own
    assert "MemoryError" in refused["raised"]
    assert "exit code 3" in died["raised"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nothing"], "invalid choice"),
        (["batch", "--only", "("], "no regular expression"),
        (["batch", "--only", "nothing"], "four-branch/batch=8"),
        (["batch", "--seeds", "-1"], "not a whole number"),
        (["batch", "--redo", "--report"], "not allowed with"),
    ],
)
def test_bad_arguments_are_explained(arguments, message, capsys, tmp_path):
    with pytest.raises(SystemExit):
        main([*arguments, "--out", str(tmp_path)])
    assert message in capsys.readouterr().err
