"""Constraints, catalogues, rough costs, costs of outputs, and starts far from the feasible set."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

import tvbo
from tvbo import methods

BETA = stats.norm.isf(1e-3)
LOADS = {"r": stats.norm(300, 30), "s": stats.norm(100, 20)}
BOX = {"b": (0.2, 2), "h": (0.2, 2)}


def beta(area):
    return (300 * area - 100) / np.hypot(30 * area, 20)


AREA = optimize.brentq(lambda area: beta(area) - BETA, 0.1, 2)
LEAST = 4 * np.sqrt(AREA / 1.5)  # of b + 2 h, where h is 1.5 b


def strength(b, h, r, s):
    return b * h * r - s


def cost(b, h):
    return b + 2 * h


def shape(b, h):
    return h - 1.5 * b


def never_run(b, h, r, s):
    pytest.fail("the simulator was called")


def test_no_run_breaks_a_constraint_even_beside_crashes():
    def sometimes_crashes(b, h, r, s):
        return np.nan if int(1e6 * r) % 5 == 0 else strength(b, h, r, s)

    problem = tvbo.Problem(sometimes_crashes, LOADS, design=BOX)
    rules = {"shape": shape, "hole": lambda b, h: np.hypot(b - 0.5, h - 1.5) - 0.25}
    result = tvbo.optimize(problem, cost, max_pf=1e-3, constraints=rules, seed=0)
    assert result.converged and result.active == ["shape", "pf <= 0.001"]
    assert result.cost == pytest.approx(LEAST, rel=0.005)
    assert any(result.runs["error"])
    for rule in rules.values():
        assert (rule(result.runs["b"], result.runs["h"]) >= 0).all()


def test_the_exact_entries_of_two_catalogues():
    prices = {10: 1.0, 12: 1.5, 16: 2.3, 20: 4.1, 25: 5.9}  # any other size is a KeyError

    def margin(bars, size, r, s):
        assert bars in range(2, 13) and type(bars) is int and size in prices and bars * size <= 90
        return bars * size**2 / 2000 * r - s

    def price(bars, size):
        return bars * prices[size]

    design = {"bars": tvbo.Catalogue(range(2, 13)), "size": tvbo.Catalogue(list(prices))}
    fit = {"fit": lambda bars, size: 90 - bars * size}
    problem = tvbo.Problem(margin, LOADS, design=design)
    result = tvbo.optimize(problem, price, max_pf=1e-3, constraints=fit, on_error="raise", seed=0)
    pairs = itertools.product(range(2, 13), prices)
    good = [(n, d) for n, d in pairs if n * d <= 90 and n * d**2 / 2000 > AREA]
    assert result.converged
    assert tuple(result.design.values()) == min(good, key=lambda pair: price(*pair))


@pytest.mark.parametrize(("share", "expected"), [(0.9, 6), (1.1, 7)])
def test_an_entry_near_the_bound_is_judged_precisely(share, expected):
    inputs = {"r": lambda n: stats.norm(30 * n, 3 * n), "s": LOADS["s"]}
    problem = tvbo.Problem(lambda r, s: r - s, inputs, design={"n": tvbo.Catalogue(range(3, 13))})
    result = tvbo.optimize(problem, lambda n: n, max_pf=stats.norm.sf(beta(0.6)) / share, seed=0)
    assert result.converged and result.design == {"n": expected}


def test_a_constant_cost_asks_for_any_design_that_meets_the_bound():
    design = {"n": tvbo.Catalogue(range(1, 8))}
    problem = tvbo.Problem(lambda n, r, s: n / 10 * r - s, LOADS, design=design)
    result = tvbo.optimize(problem, lambda n: 1.0, max_pf=1e-3, tolerance=0.2, seed=0)
    assert result.converged and result.design == {"n": np.ceil(10 * AREA)}


def test_a_life_in_seconds():
    problem = tvbo.Problem(
        lambda area, r, s, t: area * r - s * t / 1e12,
        LOADS,
        time=[0, 1e12],
        design={"area": (0.1, 2)},
    )
    options = {"cost": lambda area: area, "failure_cost": 100, "tolerance": 0.2, "seed": 0}
    least = optimize.minimize_scalar(lambda a: a + 100 * stats.norm.sf(beta(a)), bounds=(0.5, 2))
    assert tvbo.optimize(problem, **options).cost == pytest.approx(least.fun, rel=0.01)
    with pytest.raises(ValueError, match="Pass period="):
        tvbo.optimize(problem, charge="cumulative", **options)


def test_a_mode_without_scatter():
    def margins(b, h, r, s):
        return {"strength": strength(b, h, r, s), "shape": shape(b, h)}

    problem = tvbo.Problem(margins, LOADS, design=BOX)
    result = tvbo.optimize(problem, cost, max_pf={"strength": 1e-3, "shape": 1e-3}, seed=2)
    assert result.converged and shape(**result.design) > 0 and len(result.active) == 2
    assert result.cost == pytest.approx(LEAST, rel=0.005)


def test_a_mode_of_a_catalogue_alone_is_not_taken_for_rounded():
    def margins(n, area, r, s):
        return {"strength": n * area * r / 10 - s, "fit": 6.5 - n}

    design = {"n": tvbo.Catalogue(range(2, 10)), "area": (0.1, 2)}
    problem, options = tvbo.Problem(margins, LOADS, design=design), {"tolerance": 0.15, "seed": 0}
    result = tvbo.optimize(
        problem, lambda n, area: n / 20 + area, max_pf=1e-3, max_calls=45, **options
    )
    assert result.converged
    assert result.design == {"n": 6, "area": pytest.approx(10 * AREA / 6, rel=0.01)}


def test_steps_that_no_descent_can_follow_are_admitted():
    inputs = {"r": lambda n: stats.norm(30 * round(n), 3 * round(n)), "s": LOADS["s"]}
    problem = tvbo.Problem(lambda r, s: r - s, inputs, design={"n": (3, 12)})
    result = tvbo.optimize(problem, lambda n: n, max_pf=1e-3, tolerance=0.2, seed=0)
    assert not result.converged and "'n'" in result.reason and "Catalogue" in result.reason


def test_a_constraint_that_only_says_yes_or_no_is_admitted():
    rule = {"tall": lambda h: 1.0 if h >= 0.8 else -1.0}
    problem = tvbo.Problem(strength, LOADS, design=BOX)
    result = tvbo.optimize(problem, cost, max_pf=1e-3, constraints=rule, tolerance=0.2, seed=0)
    assert not result.converged and "'tall' has no slope" in result.reason
    assert result.design["h"] >= 0.8


def test_a_cost_that_names_an_output():
    """The mass is negative in places, so it would show if it were taken for a margin."""

    def model(b, h, r, s):
        return {"strength": strength(b, h, r, s), "mass": (b + 2 * h) * r / 300 - 3}

    rule = {"shape": tvbo.Equality(shape)}
    problem = tvbo.Problem(model, LOADS, design=BOX)
    result = tvbo.optimize(problem, lambda mass: mass + 3, max_pf=1e-3, constraints=rule, seed=0)
    assert result.converged and list(result.pf_by_mode) == ["strength"]
    assert cost(**result.design) == pytest.approx(LEAST, rel=0.005)
    assert result.cost == pytest.approx(LEAST, rel=0.005)
    assert shape(result.runs["b"], result.runs["h"]) == pytest.approx(0, abs=1e-6)


def fits(width):
    def margins(x, y):
        return {"fit of x": width - (x - 1) ** 2, "fit of y": width - (y - 8) ** 2}

    inputs = {"x": lambda a: stats.norm(a, 0.02), "y": lambda b: stats.norm(b, 0.02)}
    return tvbo.Problem(margins, inputs, design={"a": (0, 10), "b": (0, 10)})


def test_a_small_feasible_set_far_from_the_start():
    bounds = {"fit of x": 1e-3, "fit of y": 1e-3}
    result = tvbo.optimize(fits(0.01), lambda a, b: a + b, max_pf=bounds, seed=0)
    assert result.converged
    assert list(result.design.values()) == pytest.approx(np.r_[0.9, 7.9] + 0.02 * BETA, abs=0.002)


def test_where_every_design_fails_the_nearest_is_given():
    result = tvbo.optimize(fits(-0.5), lambda a, b: a + b, max_pf=1e-3, tolerance=0.2, seed=0)
    assert not result.converged and "no design meets max_pf" in result.reason
    assert result.calls >= 50
    assert list(result.design.values()) == pytest.approx([1, 8], abs=0.4)


def test_the_trade_off(tie, tmp_path):
    targets = [1e-3, 1e-5, 1e-2]
    found = tvbo.trade_off(tie.problem, lambda size: size, max_pf=targets, seed=0)
    assert found.table["max_pf"].tolist() == [1e-2, 1e-3, 1e-5] and found.table["converged"].all()
    exact = stats.norm.isf(found.max_pf, 3, 0.5)
    assert found.table["total cost"] == pytest.approx(exact, rel=0.003)
    assert found.calls == len(found.results[0].runs["margin"]) < 2 * found.results[-1].calls
    assert len(repr(found).splitlines()) == 5
    line = found.plot(tmp_path / "trade-off.png").axes[0].lines[0]
    assert line.get_ydata() == pytest.approx(exact, rel=0.003)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"constraints": {"a": shape, "b": lambda b, h: b - h}}, "No design within the bounds"),
        ({"constraints": {"far": tvbo.Equality(lambda b: b - 3)}}, "breaks 'far'"),
        ({"constraints": {"a": lambda depth: depth}}, "'depth'"),
        ({"constraints": {"a": lambda b: np.nan}}, "constraint 'a' at"),
        ({"constraints": {"a": lambda b, h: h > b}}, "finite number"),
        ({"constraints": [shape]}, "dict by name"),
        ({"constraints": {"a": shape}, "method": methods.EgraEgo()}, "takes no constraints"),
        ({"cost": lambda r: r}, "an input"),
        ({"cost": lambda mass: mass, "max_pf": {"mass": 0.1}}, "cannot be a failure mode"),
    ],
)
def test_bad_goals_are_refused_before_any_run(arguments, message):
    problem = tvbo.Problem(never_run, LOADS, design=BOX)
    with pytest.raises((ValueError, TypeError), match=message):
        tvbo.optimize(problem, **{"cost": cost, "max_pf": 1e-3} | arguments)


@pytest.mark.parametrize("max_pf", [1e-3, [], [1e-3, 2], [None]])
def test_bad_targets_are_refused_before_any_run(max_pf):
    with pytest.raises((ValueError, TypeError), match="max_pf"):
        tvbo.trade_off(tvbo.Problem(never_run, LOADS, design=BOX), cost, max_pf=max_pf)


@pytest.mark.parametrize("values", [[1], [1, 1.0], [1, np.nan], ["a", "b"], 3, itertools.count()])
def test_bad_catalogues(values):
    with pytest.raises((ValueError, TypeError), match=r"[Cc]atalogue"):
        tvbo.Catalogue(values)


def test_a_design_off_the_catalogue_is_refused():
    problem = tvbo.Problem(never_run, LOADS, design=BOX | {"b": tvbo.Catalogue([0.5, 1, 2])})
    with pytest.raises(ValueError, match="nearest entry is 1"):
        tvbo.failure_probability(problem, at={"b": 0.9, "h": 1})


def test_other_constraints_are_another_question(tie, tmp_path):
    def solve(least):
        rule = {"least": lambda size: size - least}
        options = {"max_pf": 1e-2, "tolerance": 0.3, "store": tmp_path / "runs.db", "seed": 0}
        return tvbo.optimize(tie.problem, lambda size: size, constraints=rule, **options)

    assert [solve(least).cost for least in (5, 6)] == pytest.approx([5, 6])
