"""A study learns from what the solver read, and a deck's faults are not the structure's."""

import os

import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.simulators.faults import is_machines_fault, is_simulators_fault, message_of

pytestmark = pytest.mark.skipif(os.name != "posix", reason="the stand-in solvers are POSIX tools")


def difference(deck, **options):
    """A solver that subtracts the second number of its deck from the first."""
    program = '{ printf "%.17g", $1 - $2 }'
    return tvbo.Command(["awk", program, "deck"], {"deck": deck + "\n"}, **options)


@pytest.mark.parametrize(
    ("field", "given", "message"),
    [
        ("{x:10.3f}", stats.norm(0.0024, 3e-5), "rounds away the scatter of 'x'"),
        ("{x:.2e}", stats.norm(1000, 1), "rounds away the scatter of 'x'"),
        ("{x} {x:.0f}", stats.norm(), "rounds away the scatter of 'x'"),
        ("{x:.3f}", 0.0024, "rounds away the value of 'x'"),
        ("{x:8.2e}", stats.norm(), "'x' ranges from -4 to 4, but .* too wide .* line 1 of deck"),
        ("{x:6.2f}", stats.norm(900, 30), "too wide"),
    ],
)
def test_an_unfit_field_is_refused_before_anything_is_written(tmp_path, field, given, message):
    solver = difference(field + " {y}", workdir=tmp_path)
    problem = tvbo.Problem(solver, {"x": given, "y": stats.norm()})
    with pytest.raises(ValueError, match=message):
        tvbo.failure_probability(problem, on_error="failure", store=tmp_path / "study.db")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("deck", ["{r:4.1f} {s:5.1f}", "{r:fit8} {s:fit5}"])
def test_the_study_learns_from_the_values_that_were_read(deck):
    solver = difference(deck + " {c:.4f}")
    inputs = {"r": stats.norm(20, 0.6), "s": stats.norm(17, 0.8), "c": 1 / 3}
    result = tvbo.failure_probability(tvbo.Problem(solver, inputs), seed=0)
    assert np.array_equal(result.runs["margin"], result.runs["r"] - result.runs["s"])
    assert result.converged
    assert result.pf == pytest.approx(stats.norm.sf(3), rel=0.05)


def test_a_coarse_field_inside_the_users_function_is_warned_of():
    solver = difference("{thick:.3f} {loss:.6f}")
    inputs = {"thick": stats.norm(0.0024, 3e-5), "loss": stats.norm(0.0016, 2.5e-4)}
    problem = tvbo.Problem(lambda thick, loss: solver(thick=thick, loss=loss), inputs)
    with pytest.warns(UserWarning) as caught:
        tvbo.failure_probability(problem, seed=0, max_calls=6)
    assert "rounds away the scatter of 'thick'" in str(caught[0].message)
    assert caught[1].category is tvbo.NotConvergedWarning


def test_a_fault_of_the_reader_is_never_a_failure_of_the_structure(tmp_path):
    def read(folder):
        margin = float((folder / "stdout.txt").read_text())
        return float("****") if margin > 4 else margin

    solver = difference("{r} {s}", read=read, workdir=tmp_path)
    problem = tvbo.Problem(solver, {"r": stats.norm(3, 0.6), "s": stats.norm(0, 0.8)})
    with pytest.warns(tvbo.NotConvergedWarning):
        result = tvbo.failure_probability(problem, seed=0, on_error="failure", max_calls=14)
    assert any(result.runs["error"])
    assert result.pf == pytest.approx(stats.norm.sf(3), rel=0.2)


@pytest.mark.parametrize(
    ("script", "whose"),
    [
        ("exit 3", "simulator"),
        ("echo nan", "simulator"),
        ("ulimit -c 0; kill -SEGV $$", "simulator"),
        ("echo was killed by signal 9\\; >&2; exit 1", "simulator"),
        ("kill -TERM $$", "machine"),
        ("sh -c 'kill -KILL $$'; exit $?", "machine"),
        ("trap 'exit 1' TERM; kill -TERM $PPID; sleep 5", "machine"),
        ("echo '*****'", "deck"),
        ("echo {x:2.3f}", "deck"),
    ],
)
def test_each_fault_is_put_down_to_its_cause(tmp_path, script, whose):
    with pytest.raises((tvbo.CommandError, ValueError)) as caught:
        tvbo.Command(["sh", "-c", script, "{x}"], workdir=tmp_path)(x=1.0)
    message = message_of(caught.value)
    assert is_machines_fault(message) == (whose == "machine")
    assert is_simulators_fault(message) == (whose == "simulator")


def test_the_default_reader_takes_fortrans_exponents():
    assert tvbo.Command(["echo", "-2.5D+03"])() == -2500


@pytest.mark.parametrize(
    "near", ["{E:F10.3}", "{E:%10.3f}", "{E:1PE12.4}", "{E:10,3f}", "{E:fit}", "{ x }", "{x :.3f}"]
)
def test_a_near_field_is_warned_of(near):
    with pytest.warns(UserWarning, match="line 2 of deck is not a field") as caught:
        tvbo.Command(["true"], {"deck": "{x}\n" + near})
    assert near in str(caught[0].message)


@pytest.mark.filterwarnings("error")
def test_other_braces_are_not_warned_of():
    assert tvbo.Command(["awk", "{ print }"], {"deck": "{x:fit8} {color:red} {{E:F10.3}}"}).fields


@pytest.mark.parametrize("method", ["u", "mixed-ego"])
def test_methods_that_pick_from_a_population_know_their_rounded_runs(method):
    def margin(r, s, t):
        return r - s * (1 + 0.3 * np.sin(t))

    margin.fields = tvbo.Command(["true", "{r:.2f} {s:.2f} {t:.2f}"]).fields
    inputs = {"r": stats.norm(3.5, 0.5), "s": stats.norm(2, 0.4)}
    problem = tvbo.Problem(margin, inputs, time=np.linspace(0, np.pi, 7))
    result = tvbo.failure_probability(problem, method=method, seed=0, tolerance=0.2, max_calls=60)
    assert result.converged, result.reason
    assert result.pf == pytest.approx(stats.norm.sf(0.9 / np.hypot(0.5, 0.52)), rel=0.15)
