"""A study on a real Slurm cluster. `.ci/run slurm` starts one, and runs these tests on it."""

import json
import os
import subprocess
import sys
import time

import pytest
from scipy import stats

from tvbo.cli import main
from tvbo.storage.store import Store

pytestmark = pytest.mark.skipif(
    "TVBO_TEST_CLUSTER" not in os.environ, reason="it needs the cluster of .ci/slurm"
)

STUDY = """
[inputs]
a = { distribution = "normal", mean = 0, std = 1 }
b = { distribution = "normal", mean = 0, std = 1 }
c = { distribution = "normal", mean = 0, std = 1 }

[simulator]
command = ["sh", "solver.sh", "{a}", "{b}", "{c}"]

[outputs]
total = { after = "sum" }

[margins]
strength = "5 - total"

[options]
seed = 0

[cluster]
jobs = 4
cores = 2
memory = "1GB"
walltime = "00:10:00"
interface = "lo"
"""
# It waits for leave to finish. Like many solvers, it turns SIGTERM into an error of its own.
SOLVER = """
trap 'exit 1' TERM
here=$(dirname "$0")
echo "$SLURM_JOB_ID $1" >>"$here/started"
until [ -e "$here/finish-all" ] || [ -e "$here/finish-$1" ]; do sleep 0.5 & wait; done
awk "BEGIN { printf \\"sum %.17g\\", $1 + $2 + $3 }"
"""


def shell(*command):
    return subprocess.run(command, capture_output=True, text=True, check=True, timeout=30).stdout


def wait_for(condition):
    deadline = time.monotonic() + 120
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.5)


@pytest.fixture
def study(tmp_path):
    (tmp_path / "solver.sh").write_text(SOLVER)
    (tmp_path / "started").touch()
    (tmp_path / "study.toml").write_text(STUDY)
    return tmp_path / "study.toml"


def test_a_study_survives_a_cancelled_job_a_time_limit_and_a_killed_driver(study, capsys):
    def started():
        return [line.split() for line in study.with_name("started").read_text().splitlines()]

    def runs():
        return Store(study.with_suffix(".db")).runs()

    driver = subprocess.Popen([sys.executable, "-m", "tvbo", "run", study])
    try:
        wait_for(lambda: started() or driver.poll())
        # Slurm looks at time limits only twice a minute, so this one is set early.
        overdue = started()[0][0]
        shell("scontrol", "update", f"JobId={overdue}", "EndTime=now+8")
        wait_for(lambda: len({a for _, a in started()}) == 8)
        first = {a for _, a in started()}
        cancelled = next(job for job, _ in started() if job != overdue)
        shell("scancel", cancelled)

        # No solver has finished, so eight are at work at once, four of them in new jobs.
        wait_for(lambda: {a for j, a in started() if j not in (overdue, cancelled)} == first)
        assert "JobState=TIMEOUT" in shell("scontrol", "show", "job", overdue)
        assert "JobState=CANCELLED" in shell("scontrol", "show", "job", cancelled)
        assert all(run.is_pending for run in runs())

        for a in first:
            study.with_name(f"finish-{a}").touch()
        wait_for(lambda: sum(not run.is_pending for run in runs()) == 8)
        wait_for(lambda: started()[-1][1] not in first)
    finally:
        driver.kill()
        driver.wait()
    wait_for(lambda: not shell("squeue", "--noheader"))  # the jobs end with their driver

    before, in_flight = len(started()), [run.id for run in runs() if run.is_pending]
    study.with_name("finish-all").touch()
    assert main(["run", str(study), "--json"]) == 0
    result = json.loads(capsys.readouterr().out)
    assert result["pf"] == pytest.approx(stats.norm.sf(5 / 3**0.5), rel=0.05)
    assert in_flight
    assert first.isdisjoint(a for _, a in started()[before:])
    assert {run.inputs["a"] for run in runs()} == {float(a) for _, a in started()}
    for run in runs():
        assert run.outputs == {"strength": pytest.approx(5 - sum(run.inputs.values()))}
    wait_for(lambda: not shell("squeue", "--noheader"))


def test_a_job_that_slurm_refuses_stops_the_study_with_its_reason(study, capsys):
    study.write_text(STUDY + 'queue = "missing"')
    assert main(["run", str(study)]) == 2
    assert "nvalid partition" in capsys.readouterr().err


def test_jobs_that_cannot_start_a_worker_are_not_submitted_for_ever(study, capsys, monkeypatch):
    monkeypatch.setattr("tvbo.simulators.executors._LOOK_EVERY", 0.2)
    study.write_text(STUDY.replace("jobs = 4", "jobs = 1") + 'python = "/bin/false"')
    assert main(["run", str(study)]) == 2
    assert "in a row have ended without finishing a run" in capsys.readouterr().err
