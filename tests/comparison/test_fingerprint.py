"""A fingerprint changes with whatever can change a result, and with nothing else."""

import os
import subprocess
import sys
from pathlib import Path

import pytest

from tvbo.comparison.fingerprint import fingerprint

HELPER = "SHIFT = 0.25\n\ndef shift():\n    return SHIFT\n"
SCRIPT = """
import dataclasses, functools, threading
import numpy as np, torch, tvbo
from botorch.acquisition import AcquisitionFunction
from scipy import stats
import own_helper

LIMIT, TABLE, WEIGHTS = 3.5, np.arange(5000.0), torch.ones(2)
LOCK, NAMES = threading.Lock(), {"a", "b", "c", "d"}

@dataclasses.dataclass
class Steel:
    strength: float

    @property
    def reduced(self):
        return self.strength * 0.9

@functools.cache
def depth(n):
    return 7 if n == 0 else depth(n - 1)

def make(factor):
    def model(x, offset=0.125):
        with LOCK:
            parts = [TABLE[i] * LIMIT for i in range(len(NAMES))]
        return factor * np.sin(x) + sum(parts) + STEEL.reduced + depth(2) + own_helper.shift()
    return model

class Mine(AcquisitionFunction):
    @torch.no_grad()
    def forward(self, X):
        return -self.model.posterior(X).mean.abs() * WEIGHTS[0]

STEEL = Steel(355)
value = [
    tvbo.Problem(make(11), {"x": stats.norm(0, 1.5)}),
    tvbo.methods.AKMCS(acquisition=Mine, min_u=2.5),
    *map(tvbo.benchmarks.load, tvbo.benchmarks.names()),
]
"""
SMALL = SCRIPT.replace("*map(", "# ")


@pytest.fixture
def of(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def of(script, helper=HELPER):
        (tmp_path / "own_helper.py").write_text(helper)
        names = {"__name__": "__main__"}
        exec(script, names)
        found = fingerprint(names["value"])
        del sys.modules["own_helper"]
        return found

    return of


@pytest.mark.parametrize(
    "edit",
    [
        ("3.5", "3.6"),
        ("arange(5000.0)", "arange(5000.0) + (np.arange(5000) == 2500)"),
        ("ones(2)", "zeros(2)"),
        ("0.9", "0.8"),
        ("355", "235"),
        ("return 7", "return 8"),
        ("0.125", "0.5"),
        ("np.sin", "np.cos"),
        ("return -self", "return +self"),
        ("make(11)", "make(12)"),
        ("1.5", "1.6"),
        ("stats.norm", "stats.logistic"),
        ("2.5", "3"),
        ("0.25", "0.75"),
    ],
    ids=str,
)
def test_an_edit_changes_it(of, edit):
    assert of(SMALL.replace(*edit), HELPER.replace(*edit)) != of(SMALL)


def test_comments_and_line_numbers_do_not(of):
    assert of(SMALL.replace("\n\n", "\n\n# A remark.\n\n")) == of(SMALL)


def test_another_process_finds_the_same(of, tmp_path):
    here = of(SCRIPT)
    ending = "from tvbo.comparison.fingerprint import fingerprint; print(fingerprint(value))"
    path = os.pathsep.join(map(str, [tmp_path, Path(__file__).parents[2]]))
    there = subprocess.check_output(
        [sys.executable, "-c", SCRIPT + ending], env=os.environ | {"PYTHONPATH": path}, text=True
    )
    assert there.strip() == here
