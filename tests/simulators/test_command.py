"""External programs as models: what is written, what is read, and what is left behind."""

import inspect
import os
import pickle
import shutil
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest

from tvbo.simulators.command import Command, CommandError

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the stand-in solvers are POSIX tools")


def written(template, **values):
    """The bytes that a program would find in its input file."""
    command = Command(["true"], {"deck": template}, lambda folder: (folder / "deck").read_bytes())
    return command(**values)


def test_the_signature_names_the_fields_of_templates_and_arguments():
    command = Command(["echo", "-t{t}"], {"a": "{load} {σ:.3f}", "b/c": "{load} {{kept}} {self}"})
    assert list(inspect.signature(command).parameters) == ["load", "σ", "self", "t"]
    with pytest.raises(TypeError, match="σ"):
        command(load=1.0, self=1.0, t=0.0)


@pytest.mark.parametrize("x", [0.1 + 0.2, -1.2345678901234567e-300, np.float64(1 / 3), 2e22])
def test_values_survive_the_round_trip_exactly(x):
    assert Command(["cat", "in/deck"], {"in/deck": "title\n{x}\n"})(x=x) == x
    assert Command(["echo", "{x}"])(x=x) == x


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        ('{"a": {"b": {x}}}', '{"a": {"b": 1.5}}'),
        ("wall { type fixed; } {} {0} {a.b} {color:red} {", None),
        ("${{HOME}} {{x:.3f}} {x}", "${HOME} {x:.3f} 1.5"),
        ("{{x}, {x}}", "{1.5, 1.5}"),
        ("|{x:8.2f}|{x:<6}|{x:+.2E}|", "|    1.50|1.5   |+1.50E+00|"),
    ],
)
def test_only_fields_are_filled(template, expected):
    values = {"x": 1.5} if expected else {}
    assert written(template, **values).decode() == (expected or template)


def test_a_value_that_overflows_its_column_is_refused():
    with pytest.raises(ValueError, match=r"123456\.00 is too wide"):
        written("{x:8.2f}", x=123456.0)


@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le"])
def test_unicode_template_files_become_plain_utf8(tmp_path, encoding, line_end):
    path = tmp_path / "deck"
    path.write_bytes(f"\ufeff** N/mm²{line_end}{{x}}{line_end}".encode(encoding))
    assert written(path, x=2.0) == "** N/mm²\n2.0\n".encode()


@pytest.mark.parametrize(("encoding", "comment"), [("cp1252", "Träger"), ("shift_jis", "荷重")])
def test_legacy_code_pages_pass_through(tmp_path, encoding, comment):
    path = tmp_path / "deck"
    path.write_bytes(f"** {comment}\n{{x}}".encode(encoding))
    assert written(path, x=2.0) == f"** {comment}\n2.0".encode(encoding)


@pytest.mark.parametrize("data", ["{x}".encode("utf-16-le"), "{länge}".encode("cp1252")])
def test_template_files_whose_fields_would_be_missed_are_refused(tmp_path, data):
    (tmp_path / "deck").write_bytes(data)
    with pytest.raises(ValueError, match=r"deck.*UTF-8"):
        Command(["true"], {"deck": tmp_path / "deck"})


def test_an_empty_template_file_is_refused(tmp_path):
    (tmp_path / "deck").touch()
    with pytest.raises(ValueError, match="empty file"):
        Command(["true"], {"deck": tmp_path / "deck"})


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"argv": "ccx job"}, "argv must be a list"),
        ({"argv": []}, "argv must be a list"),
        ({"timeout": 0}, "timeout"),
        ({"read": "job.dat"}, "read must be a function"),
        ({"templates": {"../deck": "{x}"}}, "inside the run's folder"),
        ({"templates": {"stdout.txt": "{x}"}}, "a file of its own"),
        ({"templates": {"deck": b"{x}"}}, "must be text"),
        ({"templates": {"deck": "\n{lambda}"}}, "line 2 of deck"),
        ({"templates": {"deck": "{n:d}"}}, "format for floats"),
    ],
)
def test_bad_arguments_are_refused_at_once(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        Command(**{"argv": ["true"], **arguments})


def test_a_file_name_given_as_text_is_refused(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("beam.inp").write_text("{x}")
    with pytest.raises(ValueError, match="use Path"):
        Command(["true"], {"deck": "beam.inp"})


def test_relative_paths_mean_the_callers_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("solver").write_text('#!/bin/sh\ncat "$1"\n')
    Path("solver").chmod(0o755)
    Path("answer").write_text("42")
    assert Command(["./solver", Path("answer")])() == 42


def test_no_shell_reads_the_arguments():
    command = Command(["echo", "$HOME; *"], read=lambda folder: (folder / "stdout.txt").read_text())
    assert command() == "$HOME; *\n"


def test_runs_in_parallel_do_not_mix_and_leave_nothing(tmp_path):
    command = Command(["sh", "-c", "sleep 0.05; cat deck"], {"deck": "{x}"}, workdir=tmp_path)
    command = pickle.loads(pickle.dumps(command))
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(lambda x: command(x=x), range(8))) == list(range(8))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("script", "message"),
    [
        ("seq 100000; echo diverged >&2; exit 3", r"status 3.*\n100000\n.*diverged"),
        ("echo no licence", r"no readable result.*no licence"),
        ("echo nan", "gave the result nan"),
        ("kill -9 $$", "signal 9"),
    ],
)
def test_a_failed_run_keeps_its_folder_and_says_why(tmp_path, script, message):
    with pytest.raises(CommandError, match=f"(?s){message}") as caught:
        Command(["sh", "-c", script], {"deck": "{x}"}, workdir=tmp_path)(x=1.0)
    error = pickle.loads(pickle.dumps(caught.value))  # as it would come back from a worker
    assert (error.folder / "deck").read_text() == "1.0"
    assert str(error.folder) in str(error)
    assert len(str(error)) < 1000


def test_a_missing_program_is_named(tmp_path):
    with pytest.raises(FileNotFoundError, match="'no-such-solver' was not found"):
        Command(["no-such-solver"], workdir=tmp_path)()
    assert not list(tmp_path.iterdir())


# A launcher whose child ignores a polite request to stop.
STUBBORN = ["sh", "-c", "(trap '' TERM; exec sleep 30) & echo $! > child; wait"]


def assert_the_child_has_ended(workdir):
    (path,) = workdir.glob("*/child")
    stat = Path(f"/proc/{int(path.read_text())}/stat")
    if not Path("/proc/self").exists():
        pytest.skip("needs /proc to tell a running process from one that awaits collection")
    for _ in range(100):
        try:
            if stat.read_text().split()[2] == "Z":
                return
        except OSError:
            return
        time.sleep(0.02)
    pytest.fail("the child is still running")


def test_a_timeout_kills_the_whole_group(tmp_path):
    with pytest.raises(CommandError, match=r"timed out after 0\.5 s"):
        Command(STUBBORN, timeout=0.5, workdir=tmp_path)()
    assert_the_child_has_ended(tmp_path)


def test_an_interrupt_kills_the_whole_group(tmp_path):
    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    ctrl_c = threading.Timer(0.5, signal.pthread_kill, [threading.get_ident(), signal.SIGINT])
    try:
        ctrl_c.start()
        with pytest.raises(KeyboardInterrupt):
            Command(STUBBORN, workdir=tmp_path)()
    finally:
        ctrl_c.cancel()
        signal.signal(signal.SIGINT, previous)
    assert_the_child_has_ended(tmp_path)


BAR = """\
*NODE, NSET=NODES
1, 0, 0, 0
2, {length:.13e}, 0, 0
*NSET, NSET=TIP
2
*ELEMENT, TYPE=T3D2, ELSET=BAR
1, 1, 2
*MATERIAL, NAME=STEEL
*ELASTIC
{modulus:.13e}, 0.0
*SOLID SECTION, ELSET=BAR, MATERIAL=STEEL
{area:.13e}
*BOUNDARY
1, 1, 3
2, 2, 3
*STEP
*STATIC
*CLOAD
2, 1, {load:.13e}
*NODE PRINT, NSET=TIP
U
*END STEP
"""


def read_stretch(folder):
    return {"stretch": float((folder / "bar.dat").read_text().split()[-3])}


@pytest.mark.skipif(shutil.which("ccx") is None, reason="needs CalculiX")
def test_calculix_stretches_a_bar_by_hookes_law(tmp_path):
    command = Command(["ccx", "-i", "bar"], {"bar.inp": BAR}, read_stretch, 60, workdir=tmp_path)
    x = {"length": 7 / 3, "modulus": 2e11 / 3, "area": 1e-4 / 7, "load": -1e3 / 9}
    expected = x["load"] * x["length"] / (x["modulus"] * x["area"])
    assert command(**x) == {"stretch": pytest.approx(expected, rel=1e-5)}
    with pytest.raises(CommandError, match="ERROR"):
        command(**x | {"modulus": -1.0})


def test_files_and_folders_are_copied_unchanged(tmp_path):
    (tmp_path / "parts").mkdir()
    (tmp_path / "parts" / "load").write_text("2")
    (tmp_path / "mesh").write_bytes(b"\0{x}\r\n")

    def read(folder):
        return (folder / "mesh").read_bytes(), (folder / "parts" / "load").read_text()

    command = Command(["true"], read=read, files=[tmp_path / "mesh", tmp_path / "parts"])
    assert command() == (b"\0{x}\r\n", "2")
    with pytest.raises(FileNotFoundError, match="missing"):
        Command(["true"], files=[tmp_path / "missing"])


def test_nan_in_an_array_keeps_the_folder_too(tmp_path):
    def read(folder):
        return {"stress": [float(x) for x in (folder / "stdout.txt").read_text().split()]}

    command = Command(["echo", "1", "{x}"], read=read, workdir=tmp_path)
    assert command(x=2.0) == {"stress": [1, 2]}
    with pytest.raises(CommandError, match="gave the result") as caught:
        command(x=float("nan"))
    assert list(tmp_path.iterdir()) == [caught.value.folder]
