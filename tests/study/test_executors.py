import os
import signal
import threading
from concurrent.futures import Executor, Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import tvbo
from tvbo.storage.store import Store


def margin(a, b):
    return 3 - a - 0.1 * b**2


def dies_once(a, b, *, flag):
    if a > 2 and not flag.exists():
        flag.touch()
        os.kill(os.getpid(), signal.SIGKILL)
    return margin(a, b)


def dies_at(a, b, *, fatal):
    if a == fatal:
        os.kill(os.getpid(), signal.SIGKILL)
    return margin(a, b)


def test_a_batch_in_process_is_run_in_rounds(sim):
    result = sim.solve(batch=4)
    sim.check(result)
    assert len(set(sim.points)) == sim.calls == result.calls
    assert len({step["calls"] for step in result.history}) <= result.calls / 3


@pytest.mark.parametrize("named", [False, True])
def test_a_vectorized_batch_is_one_call(sim, named):
    sizes = []

    def model(a, b):
        assert a.dtype == float
        sizes.append(len(a))
        return {"bending": margin(a, b)} if named else margin(a, b)

    result = tvbo.failure_probability(sim.problem(model, vectorized=True), batch=5, seed=0)
    sim.check(result)
    assert sizes[0] == max(sizes) == 5
    assert sum(sizes) == result.calls


def test_nan_in_a_vectorized_batch_costs_only_its_own_run(sim):
    def model(a, b):
        return np.where(a < -3, np.nan, margin(a, b))

    runs = tvbo.failure_probability(sim.problem(model, vectorized=True), batch=5, seed=0).runs
    assert (runs["a"] < -3).any()
    assert np.array_equal(runs["error"] != "", runs["a"] < -3)


def test_threads_fill_the_batch_and_do_not_wait_for_the_slowest(sim):
    together, overtaken = threading.Barrier(4, timeout=60), threading.Event()
    lock, started, running = threading.Lock(), [], set()

    def model(a, b):
        with lock:
            started.append(a)
            running.add(a)
            number = len(started)
            assert len(running) <= 4
        if number <= 4:
            together.wait()
        if number == 1:
            assert overtaken.wait(60)
        if number == 9:
            overtaken.set()
        running.remove(a)
        return margin(a, b)

    with ThreadPoolExecutor(8) as pool:
        result = sim.solve(model, batch=4, executor=pool, on_error="raise")
        assert pool.submit(int).result() == 0  # the pool stays the user's
    sim.check(result)
    assert result.calls == len(started) == len(result.runs["a"])


def test_the_result_depends_on_the_order_of_runs_and_not_on_their_timing(sim):
    class Instant(Executor):
        def submit(self, function):
            future = Future()
            future.set_result(function())
            return future

    class InOrder(ThreadPoolExecutor):
        def submit(self, function):
            pause = threading.Event().wait
            return super().submit(lambda: pause(0.02) or function())

    with InOrder(1) as slow:
        results = [sim.solve(batch=3, executor=pool).to_dict() for pool in (Instant(), slow)]
    assert results[0] == results[1]


def test_a_dead_process_costs_no_result(sim, fork, tmp_path):
    model = partial(dies_once, flag=tmp_path / "died")
    with ProcessPoolExecutor(2, fork) as pool:
        result = sim.solve(model, batch=3, executor=pool)
    assert (tmp_path / "died").exists()
    sim.check(result)
    assert list(result.runs["error"]) == [""] * result.calls


def test_a_run_that_always_kills_its_worker_fails_alone(sim, fork):
    fatal = sim.study().ask(2)[1].inputs["a"]
    with ProcessPoolExecutor(2, fork) as pool:
        result = sim.solve(partial(dies_at, fatal=fatal), batch=3, executor=pool)
    sim.check(result)
    failed = result.runs["error"] != ""
    assert list(result.runs["a"][failed]) == [fatal]
    assert "terminated abruptly" in result.runs["error"][failed][0]


def test_a_model_that_cannot_be_sent_to_a_process_says_so(sim, fork):
    with ProcessPoolExecutor(1, fork) as pool, pytest.raises(RuntimeError, match="local object"):
        sim.solve(lambda a, b: a, executor=pool)


def test_a_dask_worker_killed_in_mid_run_costs_no_result(sim, store, tmp_path):
    distributed = pytest.importorskip("distributed")
    flag = str(tmp_path / "died")

    def model(a, b):  # local, so that it travels by value
        if a > 2 and not Path(flag).exists():
            Path(flag).touch()
            os.kill(os.getpid(), signal.SIGKILL)
        return 3 - a - 0.1 * b**2

    cluster = distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
        local_directory=str(tmp_path),
    )
    with cluster, distributed.Client(cluster) as client:
        result = sim.solve(model, batch=2, executor=client, store=store)
    assert Path(flag).exists()
    sim.check(result)
    assert [bool(run.outputs) for run in Store(store).runs()] == [True] * result.calls


def test_ctrl_c_leaves_with_the_runs(sim, ctrl_c):
    sim.on_call(5, lambda: signal.raise_signal(signal.SIGINT))
    with pytest.raises(KeyboardInterrupt) as caught:
        sim.solve()
    assert list(zip(*map(caught.value.runs.get, "ab"), strict=True)) == sim.points[:4]
    assert caught.value.__notes__ == ["tvbo kept the 4 finished runs in this exception's `runs`."]
    sim.check(sim.solve(data=caught.value.runs))


def test_a_run_that_outlives_ctrl_c_is_stored_and_does_not_upset_the_next_call(sim, store, ctrl_c):
    release = threading.Event()

    def straggle():
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        assert release.wait(60)

    class Patient(ThreadPoolExecutor):
        def submit(self, function):
            """Starts a run only once the study is listening for it."""
            listening = threading.Event()
            future = super().submit(lambda: listening.wait(60) and function())
            listen = future.add_done_callback
            future.add_done_callback = lambda callback: (listen(callback), listening.set())
            return future

    def let_it_finish():
        release.set()
        pool.shutdown()
        assert not Store(store).runs()[2].is_pending

    pool = Patient(1)
    sim.on_call(3, straggle)
    with pytest.raises(KeyboardInterrupt):
        sim.solve(executor=pool, store=store)
    sim.on_call(4, let_it_finish)
    sim.check(sim.solve(store=store, on_error="raise"))
