"""`tvbo.compare`, on problems with closed forms and mostly on baselines that cost nothing."""

import multiprocessing
import os
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.benchmarks import Benchmark, Reference

PF = float(stats.norm.cdf(-2))


def plane(model=lambda x: 2 - x):
    problem = tvbo.Problem(model, {"x": stats.norm()}, vectorized=True)
    return Benchmark(problem=problem, reference=Reference(pf=PF))


def guess(benchmark, replication):
    """At seed s, it makes 10 + 2s calls and is 10s % too high."""
    benchmark.problem.model(x=np.zeros(10 + 2 * replication.seed))
    pf = PF * (1 + replication.seed / 10)
    return {"pf": pf, "interval": (0.85 * pf, 1.15 * pf), "run": os.urandom(8).hex()}


def column(comparison, key):
    return [record.get(key) for record in comparison.records]


def test_the_table_has_calls_error_coverage_and_time():
    table = tvbo.compare({"a|b": guess}, [plane()], seeds=3).table()
    headings, _, cells = (
        [cell.strip() for cell in line[1:-1].split(" | ")] for line in table.splitlines()
    )
    line = dict(zip(headings, cells, strict=True))
    assert line.pop("seconds")
    assert line == {
        "problem": "problem 1",
        "method": "a\\|b",
        "seeds": "3",
        "calls": "12 ± 2",
        "median error": "10.0 %",
        "worst error": "20.0 %",
        "coverage": "2/3",
    }


def test_a_record_is_the_study_of_its_seed_and_options(tmp_path):
    comparison = tvbo.compare({"_mine $": "auto", "guess": guess}, [plane()], [7], tolerance=0.2)
    alone, record = plane().solve(seed=7, tolerance=0.2), comparison.records[0]
    assert (record["pf"], record["calls"]) == (alone.pf, alone.calls)
    assert record["error"] == pytest.approx(alone.pf / PF - 1)

    figure = comparison.plot(tmp_path / "plot.png")
    assert [text.get_text().strip() for text in figure.legends[0].texts] == ["_mine $", "guess"]
    assert figure.axes[0].lines[-1].get_xydata().tolist() == [[24, pytest.approx(70)]]


@contextmanager
def dask_client(folder):
    distributed = pytest.importorskip("distributed")
    cluster = distributed.LocalCluster(
        n_workers=1,
        processes=False,
        protocol="tcp://",
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(folder),
    )
    with cluster, distributed.Client(cluster) as client:
        yield client


EXECUTORS = {
    "threads": lambda folder: ThreadPoolExecutor(2),
    "processes": lambda folder: ProcessPoolExecutor(1, multiprocessing.get_context("spawn")),
    "dask": dask_client,
}


@pytest.mark.parametrize("kind", EXECUTORS)
def test_executors_take_lambdas_and_survive_an_error(kind, tmp_path):
    methods = {"auto": "auto", "odd": lambda benchmark, replication: {"pf": PF / replication.seed}}
    limit = 2
    problems = [plane(lambda x: limit - x)]
    with EXECUTORS[kind](tmp_path) as executor, pytest.warns(UserWarning, match="1 of 4"):
        comparison = tvbo.compare(methods, problems, 2, executor=executor, tolerance=0.2)
    alone = plane().solve(seed=1, tolerance=0.2).pf
    assert column(comparison, "pf")[1:] == [pytest.approx(alone), None, PF]
    assert "problem 1/odd, seed 0: `ZeroDivisionError" in comparison.table()


def test_what_cannot_be_sent_is_refused_before_any_run():
    lock = threading.Lock()
    with ProcessPoolExecutor(1) as pool, pytest.raises(TypeError, match="cannot be sent"):
        tvbo.compare(["auto"], [plane(lambda x: lock and 2 - x)], executor=pool)


def test_resumes_after_an_interruption_and_runs_again_what_raised(tmp_path):
    trouble = tmp_path / "trouble"

    def fragile(benchmark, replication):
        if trouble.exists() and replication.seed:
            raise OSError if replication.seed == 1 else KeyboardInterrupt
        (tmp_path / f"ran-{replication.seed}").touch(exist_ok=False)
        return guess(benchmark, replication)

    trouble.touch()
    with pytest.raises(KeyboardInterrupt):
        tvbo.compare([fragile], [plane()], 3, store=tmp_path)
    trouble.unlink()
    resumed = tvbo.compare([fragile], [plane()], 3, store=tmp_path)
    assert column(resumed, "calls") == [10, 12, 14]
    fewer = tvbo.compare({"renamed": fragile}, [plane()], [2, 0], store=tmp_path)
    assert column(fewer, "run") == column(resumed, "run")[::-2]


def test_a_change_under_the_same_label_is_run_again(tmp_path):
    def runs(benchmark, method=guess):
        return column(tvbo.compare({"m": method}, {"p": benchmark}, 1, store=tmp_path), "run")

    first = runs(plane())
    assert runs(plane(lambda x: 3 - x)) != first
    assert runs(replace(plane(), reference=Reference(pf=0.1))) != first
    assert runs(plane(), lambda *given: guess(*given)) != first
    assert runs(plane()) == first


def test_changed_options_are_run_again(tmp_path):
    for budget in (1, 2):
        found = tvbo.compare(["auto"], [plane()], 1, store=tmp_path, max_calls=budget)
        assert column(found, "calls") == [budget]


def test_a_model_that_counts_its_calls_is_still_the_same_model(tmp_path):
    log = []
    counting = plane(lambda x: log.append(x) or 2 - x)
    for seeds in (1, 2, 2):
        tvbo.compare([guess], [counting], seeds, store=tmp_path)
        assert len(log) == seeds


def test_damaged_records_are_run_again(tmp_path):
    first = tvbo.compare([guess], [plane()], 2, store=tmp_path)
    (path,) = tmp_path.glob("records/*.jsonl")
    path.write_bytes(b"[]\n{}\n\xff\n" + path.read_bytes()[:-9])
    again = tvbo.compare([guess], [plane()], 2, store=tmp_path)
    same = np.equal(column(again, "run"), column(first, "run"))
    assert same.tolist() == [True, False]


A, B = stats.norm.cdf(-2), stats.norm.cdf(-2.5)


@pytest.mark.parametrize(
    ("time", "goal", "loss", "over"),
    [
        (None, {"failure_cost": 100}, 100 * (A + B - A * B), 0),
        (None, {"failure_cost": {"b": 100}, "max_pf": {"a": 0.01}}, 100 * B, A / 0.01),
        ([0, 1, 2], {"failure_cost": {"a": 100}, "discount_rate": 1.0}, 100 * A / 2, 0),
        ([0, 1, 2], {"failure_cost": {"a": 100}, "charge": "cumulative"}, 200 * A, 0),
    ],
)
def test_a_design_is_judged_on_the_true_model(time, goal, loss, over):
    problem = tvbo.Problem(
        lambda d, x, y: {"a": d - x, "b": d + 0.5 - y},
        {"x": stats.norm(), "y": stats.norm()},
        design={"d": (1, 4)},
        time=time,
        vectorized=True,
    )
    reference = Reference(pf=0.001, cost=2.0)
    benchmark = Benchmark(problem=problem, reference=reference, cost=lambda d: d, **goal)
    methods = {
        name: lambda *_, pf=pf: {"design": {"d": 2.0}, "interval": (0.95 * pf, 1.05 * pf)}
        for name, pf in {"right": A + B - A * B, "wrong": A}.items()
    }
    comparison = tvbo.compare(methods, [benchmark], 1)
    assert column(comparison, "holds") == [True, False]
    assert comparison.records[0]["cost_error"] == pytest.approx(loss / 2, rel=0.03)
    assert comparison.records[0].get("pf_over_target", 0) == pytest.approx(over, rel=0.03)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"methods": ["atuo"]}, "auto"),
        ({"methods": [tvbo.methods.Auto]}, "is a class"),
        ({"methods": {}}, "no method"),
        ({"problems": ["four-brunch"]}, "four-branch"),
        ({"problems": [plane().problem]}, "right answer"),
        ({"problems": [replace(plane(), reference=Reference(pf=2))]}, "no probability"),
        ({"problems": [replace(tvbo.benchmarks.load("beam-fixed"), cost=None)]}, "needs a cost"),
        ({"seeds": [1, 1]}, "different seeds"),
        ({"seeds": [0.5]}, "Each seed"),
        ({"seed": 1}, "seeds="),
        ({"max_call": 1}, "max_calls"),
        ({"executor": 4}, "executor must"),
        ({"store": __file__}, "folder"),
    ],
)
def test_bad_input_is_refused(arguments, message):
    with pytest.raises((TypeError, ValueError), match=message):
        tvbo.compare(**{"methods": [guess], "problems": [plane()]} | arguments)


def test_a_path_or_a_field_counts_as_one_call_and_stays_out_of_the_records():
    def ten_runs(benchmark, replication):
        benchmark.problem.model(x=np.zeros(10), load=np.zeros((10, 4)))
        return {"pf": PF}

    def model(x, load):
        return 2 - x[:, None] - load

    def benchmark(load, **options):
        problem = tvbo.Problem(model, {"x": stats.norm(), "load": load}, vectorized=True, **options)
        return Benchmark(problem=problem, reference=Reference(pf=PF))

    problems = [
        benchmark(tvbo.PulseProcess(stats.norm(), 1), time=np.arange(4), history=True),
        benchmark(tvbo.RandomField(stats.norm(), np.arange(4), correlation_length=1)),
    ]
    comparison = tvbo.compare([ten_runs, "auto"], problems, seeds=1, max_calls=3)
    assert column(comparison, "calls") == [10, 3, 10, 3]
    assert column(comparison, "runs") == [None] * 4
