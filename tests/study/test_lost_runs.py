"""A machine's failure is not the simulator's."""

import time
from concurrent.futures import BrokenExecutor, Future, ThreadPoolExecutor

import pytest

import tvbo
from tvbo.simulators import executors
from tvbo.storage.store import Store


def killed_worker():
    distributed = pytest.importorskip("distributed")
    worker = type("WorkerState", (), {"address": "a worker"})()
    return distributed.KilledWorker("task", worker, 3)


def test_the_bystanders_of_a_killed_worker_are_retried_alone(sim):
    fatal, running, crowded = sim.study().ask()[0].inputs["a"], [], []

    def model(a, b):
        running.append(a)
        time.sleep(0.1 * (sim.calls == 0))
        try:
            if fatal in running or a in crowded:
                crowded[:] = [other for other in running if other != a]
                raise killed_worker()
        finally:
            running.remove(a)
        return sim(a, b)

    with ThreadPoolExecutor(3) as pool:
        result = sim.solve(model, batch=3, executor=pool, on_error="failure")
    assert list(result.runs["a"][result.runs["error"] != ""]) == [fatal]
    sim.check(result)  # as a structural failure, that run would spoil the estimate


@pytest.mark.parametrize(
    ("fault", "expected"), [(killed_worker, 2), (BrokenExecutor, 3), (ArithmeticError, 1)]
)
def test_a_run_that_always_fails_is_tried_as_often_as_its_fault_deserves(sim, fault, expected):
    fatal, tries = sim.study().ask()[0].inputs["a"], []
    error = fault()

    def model(a, b):
        if a == fatal:
            tries.append(a)
            raise error
        return sim(a, b)

    sim.check(sim.solve(model))
    assert len(tries) == expected


def test_a_lost_run_is_made_again_on_resuming(sim, store):
    fatal, outage = sim.study().ask()[0].inputs["a"], []

    def model(a, b):
        if a == fatal and len(outage) < 3:
            outage.append(a)
            raise killed_worker()
        return sim(a, b)

    first = sim.solve(model, store=store)
    assert sum(map(bool, first.runs["error"])) == 1
    before = sim.calls
    sim.check(sim.solve(model, store=store))
    assert sim.points[before][0] == fatal
    assert not any(run.error for run in Store(store).runs())


def test_workers_that_all_die_are_not_blamed_on_the_model(sim):
    def model(a, b):
        raise killed_worker()

    with pytest.raises(RuntimeError, match="No worker lived to finish one"):
        sim.solve(model, on_error="failure")


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_cluster_without_workers_says_so(sim, monkeypatch):
    class EmptyCluster:
        nthreads = dict

        def get_executor(self, pure):
            return self

        def submit(self, call):
            return Future()

    monkeypatch.setattr(executors, "_LOOK_EVERY", 0.01)
    with pytest.raises(UserWarning, match="has no workers"):
        tvbo.failure_probability(sim.problem(), executor=EmptyCluster())
