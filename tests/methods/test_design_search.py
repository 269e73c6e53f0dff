"""The search over designs on plain functions, and the slopes that it is given."""

import itertools
import math
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.estimators.response import Response, Setting
from tvbo.learning.estimate import Estimator
from tvbo.learning.search.descent import Objective, descend
from tvbo.learning.search.pieces import any_allowed, best_pieces
from tvbo.learning.search.roughness import along_kinks, has_kink, split_at_steps
from tvbo.learning.search.space import DesignSpace
from tvbo.learning.surrogates import Surrogates
from tvbo.methods.auto.influence import Influence


def objective(space, cost, excess):
    def evaluate(design):
        return np.array([cost(design), 0.0, excess(design)])

    return Objective(space, evaluate, lambda design, steps: space.slopes(evaluate, design, steps))


def test_cutting_planes_follow_a_ridge_on_which_a_descent_stalls():
    def cost(d):
        return d["x"] + d["y"] + d["z"] + 300 * (abs(d["y"] - 2 * d["x"]) + abs(d["z"] - d["y"]))

    space = DesignSpace(dict.fromkeys("xyz", (0.1, 4)), {}, None)
    goal = objective(space, cost, lambda d: 4 - d["x"] * d["y"] * d["z"])
    start = {"x": 1.5, "y": 3.0, "z": 3.0}
    assert has_kink(space, cost, start) and not has_kink(space, lambda d: d["x"] ** 2, start)
    found, is_optimal = along_kinks(goal, cost, start, 0.5, 10)
    assert is_optimal and list(found.values()) == pytest.approx([1, 2, 2], abs=0.003)


def test_a_ratio_under_wide_bounds_is_no_kink():
    space = DesignSpace({"t": (0.5, 200)}, {}, None)
    assert not has_kink(space, lambda d: 10 / d["t"], {"t": 2.0})
    for corner in np.linspace(1.85, 2.15, 14):
        assert has_kink(space, lambda d, t=corner: 10 / min(d["t"], t), {"t": 2.0})


def test_steps_in_a_cost_are_located():
    space = DesignSpace({"n": (3, 6), "x": (0, 1)}, {}, None)
    split, irregular = split_at_steps(space, lambda d: round(d["n"]) + abs(d["x"] - 0.3) ** 0.5)
    assert not irregular and len(split.pieces[1]) == 1
    assert 3 + 3 * split.pieces[0][1:, 0] == pytest.approx([3.5, 4.5, 5.5])
    assert split_at_steps(space, lambda d: round(d["n"] * (1 + d["x"])))[1] == ["n", "x"]


def test_noise_in_a_cost_is_not_taken_for_steps():
    space = DesignSpace({"x": (1, 2)}, {}, None)
    split, irregular = split_at_steps(space, lambda d: d["x"] + 1e-6 * math.sin(1e12 * d["x"]))
    assert not irregular and not split.has_pieces


def test_catalogues_beside_a_continuous_variable_against_enumeration():
    prices = dict(zip(range(1, 9), [1, 2.4, 2.6, 4.5, 4.6, 7, 6.5, 9], strict=True))
    listed = {"a": tvbo.Catalogue(list(prices)), "b": tvbo.Catalogue(range(1, 7))}
    space = DesignSpace({"a": (1, 8), "b": (1, 6), "x": (1, 3)}, listed, None)

    def cost(d):
        return (prices[d["a"]] + 1.3 * d["b"] + 3 * d["x"]) / 15

    goal = objective(space, cost, lambda d: 3 * np.log(25 / (d["a"] * d["b"] * d["x"])))
    start = {"a": 8, "b": 6, "x": 2.0}
    found = best_pieces(goal, start, lambda design: descend(goal, design, 1.0, 20), 8, 0.005)
    pairs = [(a, b) for a, b in itertools.product(prices, range(1, 7)) if 25 / (a * b) <= 3]
    least = min(cost({"a": a, "b": b, "x": max(25 / (a * b), 1)}) for a, b in pairs)
    assert cost(found) == pytest.approx(least, rel=1e-3)


def test_an_equality_may_follow_from_the_others():
    sides = [lambda a, b: a - b, lambda b, c: b / c - 1, lambda a, c: a - c]
    rules = {str(i): tvbo.Equality(side) for i, side in enumerate(sides)}
    space = DesignSpace({"a": (0.1, 2), "b": (0.2, 1.5), "c": (0.3, 3)}, {}, rules)
    goal = objective(space, lambda d: d["a"] + 2 * d["b"] + d["c"], lambda d: 0.6 - d["c"])
    found = descend(goal, any_allowed(space, {"a": 1.0, "b": 0.8, "c": 1.6}), 1.0, 20)
    assert not goal.breakdown and list(found.values()) == pytest.approx([0.6] * 3, abs=1e-4)


def test_the_one_combination_that_meets_the_rules_is_found():
    listed = dict.fromkeys("ab", tvbo.Catalogue(range(1, 41)))
    rules = {"area": tvbo.Equality(lambda a, b: a * b - 13 * 31), "tall": lambda a, b: b - a}
    space = DesignSpace(dict.fromkeys("ab", (1, 40)), listed, rules)
    assert any_allowed(space, {"a": 20, "b": 20}) == {"a": 13, "b": 31}


def test_slopes_by_autograd_are_those_of_finite_differences():
    def margins(x, y, z, e):
        return {"first": x * y + e - 3, "second": z - x / 2 + e**2 - 1.5}

    inputs = {
        "x": lambda a: stats.norm(a, 0.3),
        "y": lambda b, c: tvbo.lognormal(b * c, std=0.2),
        "z": lambda d: tvbo.gumbel(d, std=0.3),
    }
    problem = tvbo.Problem(margins, inputs, design=dict.fromkeys("abcde", (1, 2)))
    study = tvbo.Study(problem, cost=lambda a: a, max_pf={"first": 0.1, "second": 0.1}, seed=0)
    for trial in study.ask(30):
        study.tell(trial, margins(**trial.inputs))
    assert not study.done
    task = study._task
    design, reach = task.design, Influence(task, task.goal.space).reach
    with torch.no_grad():
        estimate = Estimator(task, task.goal.events)(Surrogates(task)(), design)
        response = estimate.limit_state.response(estimate.population, 1024, optimism=1.5)
        setting = Setting(np.log([0.01, 0.01]), np.zeros(2))
        setting = replace(setting, held_scatter=response(design, setting).scatter)
        steps = dict.fromkeys(design, 1e-4)
        found = response.slopes(design, setting, steps, reach)
        expected = Response.slopes(response, design, setting, steps)
    assert (np.abs(found - expected) <= 0.02 * np.abs(expected).max(2, keepdims=True)).all()


def test_each_of_many_events_is_followed_on_its_own_few_samples():
    levels = np.array([2.0, 2.5, 3.0, 3.5, 4.0, 4.5])
    names = list("ABCDEF")

    def margins(shift, **x):
        return {
            name: level + shift - x[name.lower()] for name, level in zip(names, levels, strict=True)
        }

    problem = tvbo.Problem(
        margins, dict.fromkeys("abcdef", stats.norm()), design={"shift": (-1, 1)}
    )
    study = tvbo.Study(problem, cost=lambda shift: shift, max_pf=dict.fromkeys(names, 0.1), seed=0)
    for trial in study.ask(21):
        study.tell(trial, margins(**trial.inputs))
    assert not study.done
    task, setting = study._task, Setting(np.full(6, np.log(1e-3)), np.zeros(6))
    with torch.no_grad():
        estimate = Estimator(task, names)(Surrogates(task)(), {"shift": 0.0})
        response = estimate.limit_state.response(estimate.population, 3072, optimism=0.0)
        here, there = (response({"shift": shift}, setting) for shift in (0.0, 0.3))
        slopes = response.slopes({"shift": 0.0}, setting, {"shift": 1e-4})[1, :, 0]
    exact = stats.norm.logsf(levels + 0.3) - stats.norm.logsf(levels)
    np.testing.assert_allclose(there.log_pf - here.log_pf, exact, rtol=0.25)
    # The reserve over its slope is the shift that takes a mode to the level.
    np.testing.assert_allclose(here.reserve / slopes, levels - stats.norm.isf(1e-3), atol=0.2)
