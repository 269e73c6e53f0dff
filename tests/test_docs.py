"""Every Python block of the README and the docs runs, and so does every example."""

import re
import runpy
import shutil
import sys
import textwrap
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parents[1]
BLOCK = re.compile(r"^( *)```python\n(.*?)^\1```", re.DOTALL | re.MULTILINE)
PROGRAMS = {"calculix_cantilever.py": "ccx", "calculix_stresses.py": "ccx"}


def script_of(page):
    """The page's blocks in order, on the lines where they stand, so that tracebacks match it."""
    text, script = page.read_text(encoding="utf-8"), ""
    for block in BLOCK.finditer(text):
        script += "\n" * (text.count("\n", 0, block.start(2)) - script.count("\n"))
        script += textwrap.dedent(block[2])
    return script


PAGES = [page for page in [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))] if script_of(page)]


@pytest.fixture
def run(tmp_path, monkeypatch):
    def run(script):
        monkeypatch.chdir(tmp_path)
        monkeypatch.setattr(sys, "argv", [str(script)])
        with torch.random.fork_rng():
            torch.manual_seed(0)
            runpy.run_path(str(script), run_name="__main__")

    return run


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page_runs(page, run, tmp_path):
    script = tmp_path / f"{page.stem}.py"
    script.write_text(script_of(page), encoding="utf-8")
    run(script)


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
def test_example_runs(script, run):
    program = PROGRAMS.get(script.name)
    if program and not shutil.which(program):
        pytest.skip(f"{program} is not installed")
    run(script)
