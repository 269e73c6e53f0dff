import json

import pytest

from tvbo.cli import main
from tvbo.studyfile.loading import StudyFile


@pytest.fixture
def write(tmp_path, monkeypatch):
    """Writes files into a folder, which is not the working one, and returns the first."""
    monkeypatch.chdir(tmp_path)
    (folder := tmp_path / "my study").mkdir()

    def write(text, name="study.toml"):
        (folder / name).write_bytes(text if isinstance(text, bytes) else text.encode())
        return folder / name

    return write


@pytest.fixture
def load(write):
    return lambda text, **flags: StudyFile(write(text), **flags)


@pytest.fixture
def cli(capsys):
    def run(*arguments):
        status = main([str(argument) for argument in arguments])
        return status, *capsys.readouterr()

    return run


@pytest.fixture
def solve(cli):
    def solve(*arguments):
        status, out, err = cli("run", *arguments, "--seed", 0, "--json")
        assert status == 0, err
        return json.loads(out)

    return solve
