import io
import json
import math
import sys
from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.results.progress import progress_line
from tvbo.results.result import result_from_dict

STEP = {"calls": 10, "pf": 2e-3, "lower": 1e-3, "upper": 4e-3}
STATIC = tvbo.Result(
    pf=1.35e-3,
    interval=(1.3e-3, 1.4e-3),
    converged=True,
    reason="the interval is tight",
    calls=12,
    method="auto",
    importance={"load": 0.75, "strength": 0.25},
    runs={"margin": np.array([1.0, np.nan]), "error": np.array(["", "diverged"], dtype=object)},
    history=[STEP],
)
EMPTY = tvbo.Result(pf=math.nan, interval=(0.0, 1.0), reason="too few runs")
NEVER = replace(STATIC, pf=0.0, interval=(0.0, 1e-12))


@pytest.fixture(scope="module")
def designed():
    problem = tvbo.Problem(
        lambda size, load, t: size - load - 0.1 * t,
        {"load": stats.norm()},
        time=np.linspace(0, 10, 11),
        design={"size": (2, 6)},
    )
    return tvbo.optimize(problem, lambda size: size, failure_cost=100, seed=0)


class Terminal(io.StringIO):
    def isatty(self):
        return True


def test_summary():
    assert str(STATIC).splitlines() == [
        "Failure probability  1.350e-03  (95 %: 1.300e-03 to 1.400e-03)",
        "Reliability index    3.000",
        "Inputs that matter   load = 75%, strength = 25%",
        "Simulator calls      12 (auto)",
        "Failed runs          1, the last with diverged",
        "Converged            the interval is tight",
    ]


def test_summary_without_an_estimate():
    assert "nan" not in str(EMPTY)
    assert "NOT CONVERGED        too few runs" in str(EMPTY)


def test_summary_of_a_design_over_time(designed):
    for label in ("Design ", "Total cost", "Cost parts", "Over time"):
        assert label in str(designed)


def test_a_summary_cannot_steer_the_terminal():
    text = str(replace(STATIC, reason="\x1b[2J\nConverged", importance={"\x07": 1, "σ": 0}))
    assert "\\x1b[2J\\nConverged" in text
    assert "\\x07 = 100%, σ" in text


def test_to_dict_is_strict_json_and_can_be_read_back(designed):
    unbounded = replace(designed, cost_interval=(1.0, math.inf))
    for result in (STATIC, EMPTY, NEVER, designed, unbounded):
        data = json.loads(json.dumps(result.to_dict(), allow_nan=False))
        assert data == result.to_dict()
        restored = result_from_dict(data | {"runs": {}})
        assert restored.to_dict() == data | {"runs": {}}
        assert "Failure probability" in str(restored)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("result", [STATIC, EMPTY, NEVER], ids=["static", "empty", "never"])
def test_plot_of_convergence(result, tmp_path):
    (axes,) = result.plot(tmp_path / "plot.svg").axes
    assert axes.get_title() == "Convergence"


def test_plot_of_a_design_over_time(designed, tmp_path):
    name = r"$\size$"  # not to be read as TeX
    result = replace(
        designed,
        design={name: designed.design["size"]},
        landscape={name: designed.landscape["size"]},
    )
    figure = result.plot(tmp_path / "plot.png", max_pf=1e-3, max_hazard=1e-4)
    _, curve, landscape, hazard, check = figure.axes
    assert curve.get_yscale() == hazard.get_yscale() == "log"
    assert [ax.lines[-1].get_ydata()[0] for ax in (curve, hazard)] == [1e-3, 1e-4]
    assert len(check.lines[0].get_xdata()) == result.calls
    assert np.array_equal(curve.lines[0].get_ydata(), result.pf_curve)
    assert landscape.get_xlabel() == name
    assert (tmp_path / "plot.png").read_bytes().startswith(b"\x89PNG")


def test_a_study_is_silent_off_a_terminal(capfd, monkeypatch):
    monkeypatch.setenv("FORCE_COLOR", "1")
    tvbo.failure_probability(tvbo.Problem(lambda a: 3 - a, {"a": stats.norm()}), seed=0)
    assert capfd.readouterr() == ("", "")


def test_progress_in_a_log_is_a_line_per_run(capsys):
    problem = tvbo.Problem(lambda a: 3 - a, {"a": stats.norm()})
    result = tvbo.failure_probability(problem, seed=0, progress=True)
    lines = capsys.readouterr().err.splitlines()
    assert len(lines) == result.calls
    assert lines[0] == "0 runs done, 1 running"
    assert " pf 1." in lines[-1]


@pytest.mark.parametrize("wanted", [None, False])
def test_progress_on_a_terminal_leaves_piped_output_alone(wanted, capsys, monkeypatch):
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", Terminal())
    with progress_line(wanted) as show:
        show(10, 2, STEP)
        print("from the model")
    assert ("10 runs done, 2 running   pf 2.00e-03" in sys.stderr.getvalue()) == (wanted is None)
    assert capsys.readouterr().out == "from the model\n"
