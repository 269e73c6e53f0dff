import json
import math
import os
import shutil
import signal
import sqlite3
from contextlib import closing, contextmanager
from dataclasses import replace
from pathlib import Path, PureWindowsPath

import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.storage import inspection
from tvbo.storage.answers import recall
from tvbo.storage.database import sqlite_uri
from tvbo.storage.store import FORMAT_VERSION, Store

STORES = Path(__file__).parent / "stores"


def sql(path, statement):
    with closing(sqlite3.connect(path)) as db, db:
        return db.execute(statement).fetchall()


@contextmanager
def refused(path, match):
    before = path.read_bytes()
    with pytest.raises(tvbo.StoreError, match=match) as caught:
        yield
    assert path.name in str(caught.value)
    assert path.read_bytes() == before


@pytest.fixture
def started(sim, store):
    study = sim.study(store=store)
    for trial in study.ask(3)[:2]:
        study.tell(trial, 1.0)
    return store


def test_the_same_call_again_makes_no_run_and_writes_nothing(sim, store):
    first = sim.solve(store=store, seed=None)
    before = store.read_bytes()
    assert sim.solve(store=store, seed=None).to_dict() == first.to_dict()
    assert sim.calls == first.calls
    assert store.read_bytes() == before
    assert list(store.parent.iterdir()) == [store]


def test_a_store_does_not_change_the_result(sim, store):
    assert sim.solve(store=store).to_dict() == sim.solve().to_dict()


def test_a_larger_budget_goes_on(sim, store):
    for _ in range(2):
        with pytest.warns(tvbo.NotConvergedWarning):
            assert not sim.solve(store=store, max_calls=7).converged
        assert sim.calls == 7
    result = sim.solve(store=store)
    sim.check(result)
    assert result.calls == sim.calls == len(set(sim.points))


def test_a_tighter_tolerance_goes_on(sim, store):
    rough, fine = (sim.solve(store=store, tolerance=tolerance) for tolerance in (0.4, 0.02))
    sim.check(fine)
    assert fine.interval[1] - fine.interval[0] <= 2 * 0.02 * fine.pf
    assert rough.calls <= fine.calls == sim.calls


def test_another_design_is_another_question(store):
    problem = tvbo.Problem(lambda size, a: size - a, {"a": stats.norm()}, design={"size": (1, 4)})
    for size in (2, 3):
        result = tvbo.failure_probability(problem, at={"size": size}, store=store, seed=0)
        assert result.pf == pytest.approx(stats.norm.sf(size), rel=0.1)


def test_after_sigkill_only_the_run_in_flight_is_made_again(sim, store, in_processes):
    sim.on_call(6, lambda: os.kill(os.getpid(), signal.SIGKILL))
    assert in_processes(lambda: sim.solve(store=store)) == [-signal.SIGKILL]
    *stored, in_flight = Store(store).runs()
    assert len(stored) == 5
    assert "paused" in inspection.describe(Store(store))
    sim.actions.clear()
    result = sim.solve(store=store)
    sim.check(result)
    assert sim.points[0] == in_flight.point("ab")
    assert not {run.point("ab") for run in stored} & set(sim.points)
    assert result.calls == sim.calls + 5


def test_a_store_whose_creation_was_cut_short_is_made_afresh(sim, store):
    store.touch()
    assert len(sim.study(store=store).ask()) == 1


def test_a_store_of_runs_with_other_arguments_is_refused(started):
    with refused(started, r"another problem.*\['a', 'b'\], not \['a', 'c'\]"):
        tvbo.Study(tvbo.Problem(None, {"a": stats.norm(), "c": stats.norm()}), store=started)


def test_a_store_of_another_model_with_other_inputs_is_refused(started):
    problem = tvbo.Problem(lambda a, b: a - b, {"a": stats.norm(5), "b": stats.norm()})
    with refused(started, "another problem.*the source of the model"):
        tvbo.Study(problem, store=started)


def test_the_order_of_inputs_does_not_make_another_problem(sim, started):
    problem = tvbo.Problem(None, {"b": stats.norm(), "a": stats.norm()})
    assert tvbo.Study(problem, store=started).pending == sim.study(store=started).pending


@pytest.mark.parametrize(
    ("statement", "match"),
    [
        (f"PRAGMA user_version = {FORMAT_VERSION + 1}", "newer than this tvbo"),
        ("PRAGMA application_id = 0", "not a tvbo store"),
        ("DROP TABLE history", "damaged"),
        ("DELETE FROM meta WHERE key = 'problem'", "damaged"),
        ("UPDATE runs SET inputs = '{\"a\": 1' WHERE id = 1", "damaged"),
        ("UPDATE runs SET inputs = '{\"a\": 1}' WHERE id = 1", "damaged"),
        ('UPDATE runs SET outputs = \'{"margin": "x"}\' WHERE id = 1', "damaged"),
    ],
)
def test_an_altered_store_is_refused(sim, started, statement, match):
    sql(started, statement)
    with refused(started, match):
        sim.solve(store=started, data=sim.table(3))
    assert sim.calls == 0


@pytest.mark.parametrize(
    "damage",
    [
        lambda content: content[: len(content) // 2],
        lambda content: content[:-4096] + b"\xff" * 4096,
        lambda content: b"a,b,margin\n" * 100,
        lambda content: b"\n",
    ],
    ids=["truncated", "overwritten", "text", "one byte"],
)
def test_a_damaged_file_is_refused(sim, started, damage):
    started.write_bytes(damage(started.read_bytes()))
    with refused(started, "damaged|not a tvbo store"):
        sim.solve(store=started)


def test_a_path_that_cannot_be_a_store_is_refused(sim, tmp_path):
    with pytest.raises(tvbo.StoreError, match="there is no folder"):
        sim.solve(store=tmp_path / "missing" / "study.db")
    with pytest.raises(tvbo.StoreError, match="cannot be opened"):
        sim.solve(store=tmp_path)


def test_a_running_study_keeps_others_out(sim, store):
    earlier = sim.study(store=store)

    def intrude():
        for attempt in (lambda: sim.solve(store=store), earlier.ask, lambda: earlier.tell(3, 1.0)):
            with refused(store, "in use by another live study"):
                attempt()

    sim.on_call(3, intrude)
    result = sim.solve(store=store, on_error="raise")
    assert earlier.pending == []
    assert earlier.result().calls == result.calls


def test_a_study_in_another_process_keeps_this_one_out(sim, store, fork):
    running, release = fork.Event(), fork.Event()

    def hold():
        with Store(store).driven():
            running.set()
            release.wait(60)

    sim.study(store=store)
    holder = fork.Process(target=hold)
    holder.start()
    try:
        assert running.wait(60)
        with refused(store, "in use by another live study"):
            sim.solve(store=store)
        with refused(store, "in use"), Store(store).driven():
            pass
    finally:
        release.set()
        holder.join()


def test_a_model_that_copies_the_folder_keeps_the_lock(sim, store, tmp_path_factory, in_processes):
    seen = []

    def copy_and_look():
        shutil.copytree(store.parent, tmp_path_factory.mktemp("copy") / "run")
        seen.extend(in_processes(lambda: os._exit(Store(store).is_driven_elsewhere)))

    sim.on_call(2, copy_and_look)
    with pytest.warns(tvbo.NotConvergedWarning):
        sim.solve(store=store, max_calls=2, on_error="raise")
    assert seen == [True]


def test_a_forked_worker_does_not_keep_a_dead_studys_lock(started, fork, in_processes):
    started_worker, release = fork.Event(), fork.Event()

    def die_and_leave_a_worker():
        with Store(started).driven():
            if os.fork() == 0:
                started_worker.set()
                release.wait(60)
            os._exit(0)

    try:
        in_processes(die_and_leave_a_worker)
        assert started_worker.wait(60)
        assert not Store(started).is_driven_elsewhere
    finally:
        release.set()


def test_windows_paths_give_uris_that_sqlite_takes(started):
    assert sqlite_uri(PureWindowsPath(r"C:\a b\s?.db")) == "file:///C:/a%20b/s%3F.db"
    assert sqlite_uri(PureWindowsPath(r"\\host\share\s.db")) == "file:////host/share/s.db"
    if os.name == "posix":  # where //tmp/x is /tmp/x, so a local file can pose as a network one
        uri = sqlite_uri(PureWindowsPath(f"/{started}"))
        with closing(sqlite3.connect(f"{uri}?mode=ro", uri=True)) as db:
            assert db.execute("SELECT count(*) FROM runs").fetchone() == (3,)


def test_a_full_disk_loses_nothing(sim, store):
    resource = pytest.importorskip("resource")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    sim.on_call(5, lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1024, limits[1])))
    try:
        with pytest.raises(tvbo.StoreError, match="is the disk full") as caught:
            sim.solve(store=store)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [run.is_pending for run in Store(store).runs()] == [False] * 4 + [True]
    assert len(caught.value.runs["a"]) == 5
    assert "this exception's `runs`" in caught.value.__notes__[0]
    sim.check(sim.solve(store=store))


def test_hostile_text_stays_text(sim, tmp_path):
    store = tmp_path / "it's a study?mode=ro#%41.db"
    name, message = "'); DROP TABLE runs; --", "\x00\x1b[2J\udcff'\"\n; DELETE FROM runs"
    study = sim.study(store=store)
    first, second = study.ask(2)
    study.tell(first, {name: 1.0})
    study.tell(second, error=message)
    runs = sim.study(store=store).result().runs
    assert runs[name][0] == 1.0
    assert runs["error"][1] == message
    assert list(tmp_path.iterdir()) == [store]


def test_every_value_is_strict_json(store):
    constraints = {"peak": tvbo.Extreme(m0="m0", m2="m2", limit=4.0)}
    problem = tvbo.SpectralProblem(None, {"a": stats.norm()}, constraints=constraints, duration=9)
    study = tvbo.Study(problem, store=store, max_calls=2)
    first, second = study.ask(2)
    study.tell(first, {"m0": 1.0, "m2": 1.0, "residual": math.nan})
    study.tell(second, {"m0": -1.0, "m2": 1.0, "residual": 0.0})
    with pytest.warns(tvbo.NotConvergedWarning):
        runs = study.result().runs
    assert runs["error"][0] == ""
    assert "must be positive" in runs["error"][1]
    for (text,) in sql(store, "SELECT value FROM meta UNION SELECT outputs FROM runs"):
        json.loads(text or "null", parse_constant=pytest.fail)
    assert math.isnan(Store(store).runs()[0].outputs["residual"])


def test_a_store_of_format_1_opens_whole_and_resumes(sim, store):
    """The file was written by tvbo 0.1.0. Never write it again: users have files like it."""
    shutil.copy(STORES / "format-1.db", store)
    old = Store(store)
    runs = old.runs()
    assert (old.seed, old.arguments) == (7, ["a", "b"])
    assert [run.imported for run in runs] == [True] * 2 + [False] * 13
    assert [run.error for run in runs if run.error] == ["ArithmeticError: diverged"]
    assert [run.is_pending for run in runs] == [False] * 13 + [True] * 2
    for run in runs:
        assert run.outputs in (None, {"margin": pytest.approx(sim.margin(**run.inputs))})
    assert old.history()[-1]["calls"] == 11
    answer = recall(old)
    assert (answer.runs, answer.out_of_budget, answer.result.calls) == (13, True, 11)
    assert answer.result.interval[0] < answer.result.pf < answer.result.interval[1]
    assert "paused" in inspection.describe(old)

    result = sim.solve(store=store, seed=None)
    sim.check(result)
    assert sim.points[:2] == [run.point("ab") for run in runs[-2:]]
    assert result.calls == 11 + sim.calls
    assert Store(store).runs()[:13] == runs[:13]


def margins(a, b):
    return {"stress": np.array([[3 - a, 3 - b], [4 - a, 4 - b]]), "sag": 9 - a}


def test_a_store_of_format_2_opens_whole_and_resumes(sim, store):
    """Never write the file again: users have files like it."""
    shutil.copy(STORES / "format-2.db", store)
    runs = Store(store).runs()
    assert [(run.imported, run.error, run.is_pending) for run in runs] == [
        (True, None, False),
        *[(False, None, False)] * 4,
        (False, "diverged", False),
        (False, None, True),
    ]
    for run in runs[:5]:
        np.testing.assert_equal(run.outputs, margins(**run.inputs))
    result = sim.solve(margins, store=store)
    assert result.pf == pytest.approx(2 * 1.35e-3, rel=0.05)


def test_a_store_of_format_1_moves_to_format_2_whole(store):
    shutil.copy(STORES / "format-1.db", store)
    old = Store(store)
    runs, history = old.runs(), old.history()
    assert old.finish(replace(runs[-2], outputs={"margin": np.arange(3.0)}))
    new = Store(store)
    assert sql(store, "PRAGMA user_version") == [(2,)]
    assert (new.runs()[:13], new.runs()[-1], new.history()) == (runs[:13], runs[-1], history)
    assert new.runs()[13].outputs["margin"].tolist() == [0, 1, 2]
