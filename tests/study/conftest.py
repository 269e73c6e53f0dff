"""A two-input problem that takes half a second to solve, and ways to watch it being solved."""

import multiprocessing
import signal

import numpy as np
import pytest
import torch
from scipy import stats

import tvbo


class Simulator:
    """The margin 3 − a − b²/10 of two standard normals. It keeps the points it was called at."""

    pf = stats.norm.expect(lambda b: stats.norm.sf(3 - 0.1 * b**2))

    def __init__(self):
        self.points = []
        self.actions = {}  # by the number of the call

    @staticmethod
    def margin(a, b):
        return 3 - a - 0.1 * b**2

    def __call__(self, a, b):
        self.points.append((a, b))
        self.actions.get(self.calls, lambda: None)()
        return self.margin(a, b)

    @property
    def calls(self):
        return len(self.points)

    def problem(self, model=None, **settings):
        return tvbo.Problem(model or self, {"a": stats.norm(), "b": stats.norm()}, **settings)

    def solve(self, model=None, **options):
        return tvbo.failure_probability(self.problem(model), **{"seed": 0} | options)

    def study(self, **options):
        return tvbo.Study(self.problem(), **{"seed": 0} | options)

    def on_call(self, number, action):
        self.actions = {number: action}

    def raise_on_call(self, number, error):
        def action():
            raise error

        self.on_call(number, action)

    def table(self, rows):
        a, b = np.random.default_rng(0).uniform(-4, 4, (2, rows))
        return {"a": a, "b": b, "margin": self.margin(a, b)}

    def check(self, result):
        assert result.converged, result.reason
        assert result.pf == pytest.approx(self.pf, rel=0.1)


@pytest.fixture
def sim():
    return Simulator()


@pytest.fixture
def store(tmp_path):
    return tmp_path / "study.db"


@pytest.fixture
def ctrl_c():
    """Makes SIGINT raise KeyboardInterrupt. A shell's background job starts with it ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


@pytest.fixture
def fork():
    if "fork" not in multiprocessing.get_all_start_methods():
        pytest.skip("needs fork, which spares each process the import of torch")
    return multiprocessing.get_context("fork")


@pytest.fixture
def in_processes(fork):
    """Runs functions at once, each in a process of its own, and returns their exit codes."""

    def child(function):
        torch.set_num_threads(1)  # a thread pool does not survive a fork
        function()

    def run(*functions):
        processes = [fork.Process(target=child, args=[function]) for function in functions]
        for process in processes:
            process.start()
        for process in processes:
            process.join()
        return [process.exitcode for process in processes]

    return run
