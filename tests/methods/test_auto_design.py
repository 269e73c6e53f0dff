import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo import benchmarks


def size(size):
    return size


def test_failure_priced(tie):
    result = tvbo.optimize(tie.problem, size, failure_cost=500, seed=0)
    best = tie.best(lambda size: size + 500 * tie.pf(size))
    assert result.converged and result.active == []
    assert result.design["size"] == pytest.approx(best.x, abs=0.05)
    assert result.cost == pytest.approx(best.fun, rel=0.005)
    assert sum(result.cost_parts.values()) == pytest.approx(result.cost)
    assert result.cost_interval[0] < result.cost < result.cost_interval[1]


def test_failure_bounded(tie):
    result = tvbo.optimize(tie.problem, size, max_pf=1e-6, seed=0)
    assert 0.9e-6 < tie.pf(result.design["size"]) < 1.05e-6
    assert result.active == ["pf <= 1e-06"]


def test_a_bound_that_no_design_meets(tie):
    problem = tvbo.Problem(tie.problem.model, tie.problem.inputs, design={"size": (3, 4)})
    result = tvbo.optimize(problem, size, max_pf=1e-6, seed=0)
    assert not result.converged and "no design meets max_pf" in result.reason
    assert result.design["size"] == pytest.approx(4)


def test_earlier_runs_serve_other_prices(tie):
    first = tvbo.optimize(tie.problem, size, failure_cost=500, seed=0)
    second = tvbo.optimize(tie.problem, size, failure_cost=5000, data=first.runs, seed=1)
    assert second.calls <= first.calls / 2
    assert second.cost == pytest.approx(tie.best(lambda s: s + 5000 * tie.pf(s)).fun, rel=0.005)


@pytest.mark.parametrize("charge", ["first-failure", "cumulative"])
def test_discounting_by_mode(tie, charge):
    def margins(size, a, b, t):
        return {"worn": size - 0.2 * t - a, "sudden": size - 1 - b}

    inputs = dict.fromkeys("ab", stats.norm())
    problem = tvbo.Problem(margins, inputs, time=np.arange(11.0), design={"size": (3, 7)})
    years = np.arange(1, 11)

    def total(size):
        by_year = 100 * stats.norm.sf(size - 0.2 * years) + 30 * stats.norm.sf(size - 1)
        charged = by_year if charge == "cumulative" else np.diff(by_year, prepend=0)
        return size + charged @ 1.1**-years

    prices = {"worn": 100, "sudden": lambda: 30}
    result = tvbo.optimize(
        problem, size, failure_cost=prices, discount_rate=0.1, charge=charge, seed=0
    )
    assert total(result.design["size"]) == pytest.approx(tie.best(total).fun, rel=0.005)
    assert result.cost == pytest.approx(total(result.design["size"]), rel=0.01)
    assert set(result.cost_parts) == {"design", "failure by worn", "failure by sudden"}


def test_the_cheaper_of_two_basins_wins_from_a_start_in_the_other():
    def margin(x, load):
        return 1 + 4 * np.exp(-((x - 2) ** 2)) + 4 * np.exp(-((x - 8) ** 2)) - load

    problem = tvbo.Problem(margin, {"load": stats.norm()}, design={"x": (0, 10)})
    result = tvbo.optimize(problem, lambda x: 10 + x, max_pf=1e-3, start={"x": 8}, seed=0)
    edge = 2 - np.sqrt(-np.log((stats.norm.isf(1e-3) - 1) / 4))
    assert result.design["x"] == pytest.approx(edge, abs=0.02)


def test_the_short_column_stays_within_its_bounds():
    benchmark = benchmarks.load("short-column")
    result = benchmark.solve(seed=0)
    assert result.cost == pytest.approx(benchmark.reference.cost, rel=0.005)
    assert result.calls <= 60
    for name, (low, high) in benchmark.problem.design.items():
        assert low <= result.runs[name].min() and result.runs[name].max() <= high


def test_a_spectral_design(buoy):
    result = tvbo.optimize(buoy.problem, lambda mass: mass, max_pf=1e-4, seed=0)
    assert result.converged and result.calls <= 30
    assert buoy.pf(result.design["mass"]) == pytest.approx(0.98e-4, rel=0.06)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"cost": lambda size: np.nan, "failure_cost": 1}, "cost at"),
        ({"cost": size, "failure_cost": lambda size: 5 - size}, "must not be negative"),
        ({"cost": size}, "neither priced nor bounded"),
        ({"cost": size, "max_pf": 2}, "below 1"),
        ({"cost": size, "max_pf": 0.1, "charge": "twice"}, "charge"),
        ({"cost": size, "max_pf": 0.1, "start": {"size": 9}}, "outside its bounds"),
        ({"cost": size, "max_pf": 0.1, "method": "u"}, "does not optimize"),
    ],
)
def test_bad_goals_are_refused_before_any_run(tie, arguments, message):
    def never_run(strength, load):
        pytest.fail("the simulator was called")

    problem = tvbo.Problem(never_run, tie.problem.inputs, design=tie.problem.design)
    with pytest.raises(ValueError, match=message):
        tvbo.optimize(problem, **arguments)


def test_no_design_variables(parabola):
    with pytest.raises(ValueError, match="no design variables"):
        tvbo.optimize(parabola.problem, lambda: 1, max_pf=0.1)


def test_an_unknown_mode_is_named_at_the_first_run(tie):
    with pytest.raises(ValueError, match="'buckling'"):
        tvbo.optimize(tie.problem, size, failure_cost={"buckling": 1}, seed=0)


def test_an_unknown_argument_of_the_cost_is_named_at_the_first_run(tie):
    with pytest.raises(ValueError, match="'width', which is neither"):
        tvbo.optimize(tie.problem, lambda width: width, failure_cost=1, seed=0)


def test_a_start_where_failure_is_certain_is_left():
    """The cheapest design is a local optimum: it fails for sure, and its failure costs little."""
    inputs = {"load": stats.norm(3, 0.05)}
    problem = tvbo.Problem(lambda size, load: size - load, inputs, design={"size": (0.1, 3.4)})
    result = tvbo.optimize(
        problem, size, failure_cost=lambda size: 100 * size, start={"size": 0.1}, seed=0
    )
    sizes = np.linspace(0.1, 3.4, 3301)
    best = (sizes * (1 + 100 * stats.norm.sf(sizes, 3, 0.05))).min()
    assert result.cost == pytest.approx(best, rel=0.005)
