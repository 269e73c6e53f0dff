"""A run that a scheduler ends is no failure, and holds up no other."""

import os
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
from scipy import stats

import tvbo
from tvbo.simulators.faults import is_eviction, message_of


def test_evicted_runs_are_made_again_side_by_side():
    tries, together = [], threading.Barrier(4, timeout=20)

    def model(a, b):
        tries.append(a)
        if len(tries) <= 16:  # four jobs meet their time limit at once, four times over
            together.wait()
            raise tvbo.CommandError("solver was killed by signal 15; its files are kept")
        return 3 - a - b

    problem = tvbo.Problem(model, {"a": stats.norm(), "b": stats.norm()})
    with ThreadPoolExecutor(4) as pool:
        result = tvbo.failure_probability(problem, batch=4, executor=pool, seed=0)
    assert not any(result.runs["error"])
    assert result.calls == len(tries) - 16


@pytest.mark.skipif(os.name != "posix", reason="the stand-in solver is a shell script")
def test_a_solver_that_slurm_reaches_before_its_guardian_is_not_blamed(monkeypatch, tmp_path):
    monkeypatch.setenv("SLURM_JOB_ID", "1")
    solver = tvbo.Command(["sh", "-c", "(sleep 0.02; kill $PPID) & exit 1"], workdir=tmp_path)
    with pytest.raises(tvbo.CommandError) as caught:
        solver()
    assert is_eviction(message_of(caught.value))
