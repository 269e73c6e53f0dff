"""No solver outlives its study."""

import multiprocessing
import os
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pytest

from tvbo import Command, CommandError

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")

# A solver with a plain child, one in another process group, and one that has left its family.
SCRIPT = """
sleep 30 & echo $! >> ../pids
timeout 30 sh -c 'echo $$ >> ../pids; exec sleep 30' &
(setsid sh -c 'trap "" TERM; echo $$ >> ../pids; exec sleep 30' &)
echo $$ >> ../pids
wait
"""


def is_alive(pid):
    with suppress(OSError):
        return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
    return False


def soon(condition):
    deadline = time.monotonic() + 15
    while not condition() and time.monotonic() < deadline:
        time.sleep(0.02)
    return condition()


@pytest.fixture
def pids(tmp_path):
    file = tmp_path / "pids"
    file.touch()
    return lambda: [int(pid) for pid in file.read_text().split()]


def in_threads(solver):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(solver).result()


def in_processes(solver):
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as pool:
        pool.submit(solver).result()


@pytest.mark.parametrize(
    ("run", "ending", "send"),
    [
        (Command.__call__, "SIGTERM", "kill"),
        (Command.__call__, "SIGHUP", "killpg"),
        (Command.__call__, "SIGKILL", "killpg"),
        (in_threads, "SIGINT", "killpg"),
        (in_processes, "SIGKILL", "kill"),
    ],
)
def test_solvers_end_with_the_process_that_wanted_them(tmp_path, pids, run, ending, send):
    def study():
        os.setsid()
        signal.signal(signal.SIGINT, signal.default_int_handler)
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        run(Command(["sh", "-c", SCRIPT], workdir=tmp_path))

    process = multiprocessing.get_context("fork").Process(target=study)
    process.start()
    try:
        assert soon(lambda: len(pids()) == 4)
        while is_alive(process.pid):  # under a thread pool, Python needs several Ctrl-Cs
            getattr(os, send)(process.pid, getattr(signal, ending))
            time.sleep(0.2)
        assert soon(lambda: not any(map(is_alive, pids())))
    finally:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)  # a pool's idle workers
        process.join()


def test_a_second_ctrl_c_ends_the_solvers_of_other_threads(tmp_path, pids, monkeypatch):
    second = KeyboardInterrupt()
    second.__context__ = KeyboardInterrupt()
    with ThreadPoolExecutor(1) as pool:
        run = pool.submit(Command(["sh", "-c", SCRIPT], workdir=tmp_path))
        assert soon(lambda: len(pids()) == 4)
        monkeypatch.setattr(sys, "last_value", second, raising=False)  # as when it goes uncaught
        assert "killed by signal" in str(run.exception(15))
    assert not any(map(is_alive, pids()))


def test_a_timeout_ends_every_descendant(tmp_path, pids):
    with pytest.raises(CommandError, match="timed out"):
        Command(["sh", "-c", SCRIPT], timeout=1.5, workdir=tmp_path)()
    assert len(pids()) == 4
    assert not any(map(is_alive, pids()))


def test_a_detached_job_runs_until_its_result_is_read(tmp_path, pids):
    def read(folder):
        return float(soon((folder / "done").exists))

    script = "(sleep 0.2; touch done; exec sleep 30) & echo $! >> ../pids"
    assert Command(["sh", "-c", script], read=read, workdir=tmp_path)() == 1
    assert not is_alive(*pids())
