"""Mistakes are refused before any run, with an error that names the cause."""

import math
from functools import partial

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.limits import LIMITS, check_limit
from tvbo.problem.outputs import evaluate

UNIT = stats.norm()
PROCESS = tvbo.RandomProcess(UNIT, 1.0)
REFUSED = partial(pytest.raises, (ValueError, TypeError))


def never_run(load, strength):
    raise AssertionError("The model was run.")


def problem(model=never_run, load=UNIT, strength=UNIT, more=(), **options):
    return tvbo.Problem(model, {"load": load, "strength": strength, **dict(more)}, **options)


def spectral(simulator=lambda x, s: {"m0": x**2 + s, "m2": s}, **changes):
    constraints = {"peak": tvbo.Extreme(m0="m0", m2="m2", limit=9)}
    options = {"states": {"s": [1, 2]}, "duration": 100, "constraints": constraints}
    return tvbo.SpectralProblem(simulator, **({"inputs": {"x": UNIT}} | options | changes))


PAIR = ("load", "strength")
BOX = {"d": (-1, 2)}


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"model": lambda load, strenght: 0}, "'strenght'.*Did you mean 'strength'"),
        ({"model": lambda load: 0}, "Nothing uses the input 'strength'"),
        ({"model": lambda load, strength, /: 0}, "positional-only"),
        ({"model": lambda load, strength, t: 0}, "'t', so pass time="),
        ({"model": 3}, "must be a function"),
        ({"model": None, "more": {"margin": UNIT}}, "'margin'.*Rename"),
        ({"model": None, "more": {"t": UNIT}, "time": (0, 1)}, "'t' is used twice"),
        ({"load": stats.norm(0, -1)}, "'load' has invalid parameters"),
        ({"load": stats.norm(math.nan, 1)}, "'load' has invalid parameters"),
        ({"load": stats.Normal(mu=0, sigma=-1)}, "'load' has invalid parameters"),
        ({"load": stats.norm([0, 1], 1)}, "'load' has array parameters"),
        ({"load": torch.distributions.Normal(torch.zeros(2), 1)}, "'load' has array parameters"),
        ({"load": torch.distributions.VonMises(0.0, 1.0)}, "'load' has no icdf"),
        ({"load": stats.norm}, "'load' is a family"),
        ({"load": stats.Normal}, "'load' is a family"),
        ({"load": stats.multivariate_normal([0, 0])}, "'load' must be a number or"),
        ({"load": "3"}, "'load' must be a number or"),
        ({"load": math.inf}, "'load' must be a finite number"),
        ({"load": 1, "strength": 2}, "No input is random"),
        ({"load": PROCESS}, "'load' changes over time, so pass time="),
        ({"load": tvbo.Accumulated(1)}, "'load' changes over time, so pass time="),
        ({"time": (5, 1)}, "time are reversed"),
        ({"time": [0, 2, 1]}, "must increase"),
        ({"time": 10}, r"time must be \(start, end\)"),
        ({"design": {"d": (2, 1)}}, "'d' are reversed"),
        ({"design": {"d": 1}}, "'d' must be a pair"),
        ({"design": {"load": (0, 1)}}, "'load' is both an input and a design variable"),
        ({"load": lambda e: UNIT, "design": BOX}, "'load'.*argument 'e'"),
        ({"load": lambda d: stats.norm(0, d), "design": BOX}, "'load' has invalid parameters"),
        ({"load": lambda d: UNIT if d > 0 else 1, "design": BOX}, "'load' changes its kind"),
        (
            {"load": tvbo.RandomProcess(lambda d: UNIT, 1), "design": BOX, "time": (0, 1)},
            "'load' may depend only on t",
        ),
        ({"system": "serial"}, "Did you mean 'series'"),
        ({"system": ["a", "b"]}, "list of cut sets"),
        ({"correlation": {PAIR: 1.2}}, "'load' and 'strength' cannot be reached"),
        ({"correlation": {PAIR: -0.95}, "load": stats.expon()}, "between -0.903 and 0.903"),
        ({"correlation": {PAIR: 0.01}, "load": stats.t(2)}, "variance is not finite"),
        ({"correlation": {("load", "strenght"): 0.5}}, "Did you mean 'strength'"),
        ({"correlation": {("load", "load"): 0.5}}, "no pair of two inputs"),
        ({"correlation": {PAIR: 0.5, PAIR[::-1]: 0.4}}, "given twice"),
        ({"correlation": np.eye(2)}, "must map pairs"),
        ({"correlation": {PAIR: 0.5}, "load": PROCESS, "time": (0, 1)}, "both be variables"),
        (
            {"model": None, "more": {"x": UNIT}, "correlation": {PAIR: 0.9, ("load", "x"): 0.9}},
            "contradict each other",
        ),
    ],
)
def test_problem(mistake, message):
    with REFUSED(match=message):
        problem(**mistake)


SOIL = tvbo.Choice({"clay": 0.7, "peat": 0.3})
FIELD = tvbo.RandomField(UNIT, [0, 1, 2], 1.0)
LIFE = {"time": (0, 1)}


def frame(rows, index=PAIR):
    return {"correlation": pd.DataFrame(rows, list(index), list(PAIR))}


class Independence:
    def hinv1(self, u):
        return u[:, 1]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"load": [3.1, 2.7, 4.0]}, r"'load' is a sample.*tail.*gumbel_r.fit\(sample\)"),
        ({"load": pd.Series([3.1, 2.7])}, "'load' is a sample"),
        ({"load": stats.gaussian_kde([[0, 1, 3], [1, 0, 4]])}, "'load' is a gaussian_kde in 2"),
        ({"load": stats.poisson}, "'load' is a family"),
        ({"load": stats.poisson(-1)}, "'load' has invalid parameters"),
        ({"load": stats.randint(0, 10**9)}, "'load' takes more than 1,000,000 values"),
        ({"load": tvbo.Accumulated(SOIL), **LIFE}, "'load' cannot accumulate labels"),
        ({"load": tvbo.Accumulated(FIELD), **LIFE}, "'load' cannot accumulate a field"),
        ({"load": lambda load: UNIT}, "circle: 'load' is given 'load'"),
        (
            {"load": lambda x: UNIT, "strength": lambda load: UNIT}
            | {"more": {"x": lambda strength: UNIT}},
            "circle: 'load' is given 'x' is given 'strength' is given 'load'",
        ),
        ({"load": lambda strenght: UNIT}, "'load'.*Did you mean 'strength'"),
        ({"load": lambda t: UNIT, **LIFE}, "'load' is a function of 't'"),
        (
            {"load": lambda strength: tvbo.lognormal(3 + strength, cov=0.1)},
            "'load' has no distribution at strength = -7.*must be positive",
        ),
        (
            {"load": lambda strength: stats.norm(0, 3 + strength)},
            "'load' has no distribution at strength = -7.*invalid parameters",
        ),
        (
            {"load": lambda strength: {"clay": UNIT}[strength], "strength": SOIL},
            "'load' has no distribution at strength = 'peat'",
        ),
        (
            {"load": lambda strength, x: stats.norm(math.hypot(strength, x)), "more": {"x": UNIT}},
            "'load' must take arrays of strength and x",
        ),
        ({"load": lambda strength: stats.poisson(math.exp(strength))}, "'load' must take an array"),
        (
            {"load": lambda strength: tvbo.Choice({strength: 1}), "strength": SOIL},
            "'load' changes its labels or their order with 'strength'",
        ),
        (
            {"load": tvbo.PulseProcess(lambda t: tvbo.Choice({t: 1}), 0.5), **LIFE},
            "'load' changes its labels or their order with time",
        ),
        (
            {"load": lambda strength, x: UNIT, "strength": PROCESS, **LIFE}
            | {"more": {"x": tvbo.PulseProcess(UNIT, 1)}},
            "'load' follows 'strength' and 'x', which change at different rates",
        ),
        (
            {"load": lambda strength: UNIT, "strength": FIELD},
            "'load'.*'strength', which is a field",
        ),
        ({"load": tvbo.RandomField(stats.poisson(3), [0], 1)}, "'load'.*continuous marginal"),
        (
            {"load": lambda d: tvbo.RandomField(UNIT, [0, 1], 2 + d), "design": BOX},
            "'load' changes its points, correlation length or kernel with the design",
        ),
        (
            {
                "load": tvbo.RandomField(
                    UNIT, np.linspace(0, 5, 50), 1, kernel=lambda r: 1.0 * (r < 1)
                )
            },
            "'load' cannot be expanded.*not positive definite",
        ),
        ({"load": SOIL, "correlation": {PAIR: 0.5}}, "'load' cannot be correlated: it is a Choice"),
        ({"load": FIELD, "correlation": {PAIR: 0.5}}, "'load' cannot be correlated: it is a field"),
        ({"load": 3, "correlation": {PAIR: 0.5}}, "'load' cannot be correlated: it is not random"),
        ({"load": lambda strength: UNIT, "correlation": {PAIR: 0.5}}, "'load'.*function of other"),
        (frame([[1, 0.5], [0.4, 1]]), "'load' and 'strength' is 0.5 on one side"),
        (frame([[4, 0.5], [0.5, 1]]), "'load' with itself must be 1.*covariance"),
        (frame([[1, None], [None, 1]]), "'load' and 'strength' must be a finite number"),
        (frame(np.eye(2), index=[0, 1]), "must name the same inputs"),
        (
            {"model": None, "load": stats.expon(), "strength": stats.expon()}
            | {"more": {"x": stats.expon()}}
            | {"correlation": dict.fromkeys([PAIR, ("load", "x"), ("strength", "x")], -0.49)},
            "'load', 'strength', 'x' are consistent, but Nataf",
        ),
        ({"copula": {PAIR: "gumbel"}}, "'load', 'strength' must be a Bicop"),
        ({"copula": {"load": Independence()}}, "must map tuples"),
        ({"copula": {PAIR: Independence()}, "correlation": {PAIR: 0.5}}, "'load' is in a copula"),
        (
            {"model": None, "more": {"x": UNIT}, "copula": {(*PAIR, "x"): Independence()}},
            "has 2 dimensions, but joins 3",
        ),
    ],
)
def test_kinds_of_input(mistake, message):
    with REFUSED(match=message):
        tvbo.Study(problem(**mistake))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: tvbo.Choice(["a", "b"]), "probabilities by label"),
        (lambda: tvbo.Choice({"a": 0.5, "b": 0.4}), "'a', 'b' must sum to 1, not 0.9"),
        (lambda: tvbo.Choice({"a": -0.5, "b": 1.5}), "probability of 'a'"),
        (lambda: tvbo.Choice({(1, 2): 1}), "labels must be text or numbers"),
        (lambda: tvbo.RandomField(UNIT, np.zeros((2, 9)), 1), r"row for each point.*\(2, 9\)"),
        (lambda: tvbo.RandomField(UNIT, [0, math.nan], 1), "points must be finite"),
        (lambda: tvbo.RandomField(UNIT, np.arange(100_001), 1), "100,000 points of a field"),
        (lambda: tvbo.RandomField(UNIT, [0, 1], [1, 2]), "one for each of its 1 axes"),
        (lambda: tvbo.normal(1), "exactly one of"),
        (lambda: tvbo.gumbel(1, std=1, cov=1), "exactly one of"),
        (lambda: tvbo.normal(0, cov=0.1), "Pass std="),
        (lambda: tvbo.lognormal(-1, cov=0.1), "mean of a lognormal must be positive"),
        (lambda: tvbo.weibull(1, std=0), "std of a weibull must be positive"),
        (lambda: tvbo.RandomProcess(UNIT, 0), "correlation_length must be positive"),
        (lambda: tvbo.RandomProcess(UNIT, 1, truncation=1), "below 1"),
        (lambda: tvbo.RandomProcess(UNIT, 1, kernel="matern"), "must be a function"),
        (lambda: tvbo.RandomProcess(UNIT, 1, kernel=lambda r: 2 - r), "1 at lag 0"),
        (lambda: tvbo.PulseProcess(UNIT, -1), "period must be positive"),
        (lambda: tvbo.Extreme(m0="a", m2="b", limit=1, law="gumble"), "Did you mean 'gumbel'"),
        (lambda: tvbo.Extreme(m0="a", m2="b", limit=1, side="top"), "Unknown side"),
        (lambda: tvbo.Extreme(m0=1.0, m2="b", limit=1), "names of the simulator's outputs"),
    ],
)
def test_parts(mistake, message):
    with REFUSED(match=message):
        mistake()


@pytest.mark.parametrize("instants", [50, 500])
def test_a_kernel_that_is_no_correlation(instants):
    load = tvbo.RandomProcess(UNIT, 1, kernel=lambda r: 1.0 * (r < 1))
    with REFUSED(match="not positive definite"):
        tvbo.estimators.rare_event(problem(load=load, time=np.linspace(0, 5, instants)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "pass at= with a value for each of 'd'"),
        ({"at": {}}, "lacks the design variable 'd'"),
        ({"at": {"d": 3}}, "outside its bounds"),
        ({"at": {"d": 0, "e": 0}}, "Unknown design variable"),
        ({"at": [0.5]}, "must be a dict"),
        ({"at": np.zeros(2)}, "must be a dict"),
        ({"at": {"d": 0}, "method": "atuo"}, "Did you mean 'auto'"),
        ({"at": {"d": 0}, "tolerence": 0.1}, "Did you mean 'tolerance'"),
    ],
)
def test_solving(options, message):
    with REFUSED(match=message):
        tvbo.failure_probability(problem(design=BOX), **options)


@pytest.mark.parametrize(
    ("value", "vectorized", "message"),
    [
        (None, False, "returned a NoneType"),
        ("1.0", False, "returned a str"),
        ([], False, "an array of numbers"),
        ({}, False, "dict of them by name"),
        ({"a": 1j}, False, "number for 'a'"),
        (1.0, True, r"shape \(4,\)"),
        (np.ones((2, 2)), True, r"shape \(4,\)"),
    ],
)
def test_what_a_model_returns(value, vectorized, message):
    with REFUSED(match=message):
        evaluate(problem(lambda load, strength: value, vectorized=vectorized), np.zeros((4, 2)))


def test_modes_that_change_between_runs():
    fickle = problem(lambda load, strength: {"a" if load else "b": strength})
    with REFUSED(match="'a'.*'b'"):
        evaluate(fickle, np.eye(2))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        ({"weights": [1.5, -0.5]}, "weights must not be negative"),
        ({"weights": [0.5, 0.4]}, "weights must sum to 1, not 0.9"),
        ({"weights": [1]}, "weights has length 1, but there are 2 states"),
        ({"states": {"s": [1, 2], "u": [1]}}, "'s' has 2, 'u' has 1"),
        ({"states": pd.DataFrame({"s": [1, None]})}, "'s' must be a list of finite numbers"),
        ({"states": [1, 2]}, "columns by name"),
        ({"duration": 0}, "duration must be positive"),
        ({"constraints": {}}, "at least one"),
        ({"constraints": {"peak": 3}}, "'peak' must be a tvbo.Extreme"),
        ({"constraints": {"wear": tvbo.Integral(rate=3, limit=1)}}, "'wear' must be a function"),
        ({"constraints": {"wear": tvbo.Integral(rate=abs, limit="1")}}, "limit of 'wear'"),
        ({"inputs": {"x": PROCESS}}, "'x' changes over time"),
        ({"inputs": {"x": UNIT, "y": UNIT}}, "Nothing uses the input 'y'"),
    ],
)
def test_spectral_problem(mistake, message):
    with REFUSED(match=message):
        spectral(**mistake)


@pytest.mark.parametrize(
    ("outputs", "message"),
    [({"m0": 1}, "needs the output 'm2'"), ({"m0": 0, "m2": 1}, "'m0' must be positive")],
)
def test_what_a_spectral_simulator_returns(outputs, message):
    with REFUSED(match=message):
        tvbo.estimators.constraint_probabilities(spectral(lambda x, s: outputs))


def test_a_seed_is_not_held_constant_in_a_spectral_problem():
    seeded = spectral(lambda x, s, seed: {}, inputs={"x": UNIT, "seed": tvbo.Seed()})
    with REFUSED(match="takes no Seed"):
        tvbo.estimators.constraint_probabilities(seeded)


def named(count, value):
    return {f"x{i}": value for i in range(count)}


DRIFTING = tvbo.PulseProcess(lambda t: UNIT, 1)
OVERSIZED = [
    ("inputs", lambda: problem(None, more=named(299, UNIT))),
    ("design variables", lambda: problem(design=named(51, (0, 1)))),
    ("instants", lambda: problem(time=np.arange(250_001))),
    ("instants", lambda: problem(load=PROCESS, time=(0, 1e9))),
    ("instants", lambda: problem(load=tvbo.Accumulated(PROCESS), time=[0, 1e9])),
    ("instants", lambda: problem(load=tvbo.Accumulated(DRIFTING), time=[0, 1e9])),
    ("instants of a marginal", lambda: problem(load=DRIFTING, time=np.arange(50_001))),
    ("EOLE nodes", lambda: problem(load=PROCESS, time=np.arange(5001) ** 1.1)),
    ("EOLE coefficients", lambda: problem(load=PROCESS, time=np.linspace(0, 30, 200_000) ** 2)),
    ("terms of a field", lambda: problem(load=tvbo.RandomField(UNIT, np.arange(5000), 0.1))),
    ("states", lambda: spectral(states={"s": np.ones(10_001)})),
]


@pytest.mark.parametrize(("what", "build"), OVERSIZED)
def test_sizes_past_a_limit(what, build):
    with pytest.raises(ValueError, match=f"at most [0-9,]+ {what}"):
        build().latent_space(torch.device("cpu"), 0.05)


@pytest.mark.parametrize("what", LIMITS)
def test_a_limit_itself_is_allowed(what):
    check_limit(what, LIMITS[what])
