"""Each key means what its namesake in Python does, and a mistake names its key."""

import numpy as np
import pytest
from scipy import stats

import tvbo
from tvbo.studyfile.samples import sampled_arguments

PLAIN = """
[inputs]
fy = { distribution = "lognormal", mean = 300, cov = 0.1 }  # Träger, N/mm²
P = { distribution = "normal", mean = 90, std = 15 }

[simulator]
command = ["ccx", "job"]
templates = { "job.inp" = "job.tpl" }

[outputs]
stress = { file = "job.dat", after = "MAX STRESS =" }

[margins]
yield = "fy - stress"
"""


@pytest.fixture(autouse=True)
def deck(write):
    write("LOAD {P}\n", "job.tpl")


def assert_same_draws(problem, twin, design):
    ours, theirs = (sampled_arguments(each, design, 5, 1.0) for each in (problem, twin))
    for one, other in zip(ours, theirs, strict=True):
        assert (one.pop("soil"), one.keys()) == (other.pop("soil"), other.keys())
        for name, value in one.items():
            assert value == pytest.approx(other[name], rel=1e-9), name


def test_every_kind_of_input_is_its_twin_in_python(load, write):
    write("node;x;y\n1;0,5;0\n2;1,5;1\n3;4;2\n", "nodes.csv")
    file = load("""
        time = { start = 0, end = "2 * half" }
        [inputs]
        half = 2
        a = { distribution = "Gumbel", mean = 50, std = "10 / half" }
        b = { distribution = "weibull", mean = "size^2", cov = 0.3 }
        c = { distribution = "lognormal", mean = "5 + sqrt(b)", cov = 0.1 }
        d = { distribution = "uniform", lower = 1, upper = 3 }
        e = { distribution = "gamma", a = 2, scale = 3 }
        trucks = { distribution = "poisson", mu = 3 }
        soil = { distribution = "choice", probabilities = { clay = 0.7, peat = 0.3 } }
        bolts = { distribution = "choice", probabilities = { 4 = 0.5, 6 = 0.5 } }
        snow = { distribution = "gumbel", mean = "size + t", cov = 0.2, period = 1 }
        rust = { distribution = "lognormal", mean = 1e-3, cov = 0.3, accumulated = true }
        [inputs.wind]
        distribution = "normal"
        mean = 6
        std = 1
        correlation_length = 2
        kernel = "1 / (1 + r^2)"
        [inputs.line]
        distribution = "normal"
        mean = 1
        std = 0.1
        points = { start = 0, end = 10, count = 6 }
        correlation_length = 9
        [inputs.plate]
        distribution = "normal"
        mean = 1
        std = 0.1
        points = { file = "nodes.csv", columns = ["x", "y"] }
        correlation_length = [3, 4]
        [correlation]
        a.d = 0.4
        [design]
        size = [1, 3]
        [options]
        at = { size = 2.5 }
    """)
    unit = tvbo.normal(1, std=0.1)
    inputs = {
        "a": tvbo.gumbel(50, std=5),
        "b": lambda size: tvbo.weibull(size**2, cov=0.3),
        "c": lambda b: tvbo.lognormal(5 + np.sqrt(b), cov=0.1),
        "d": stats.uniform(1, 2),
        "e": stats.gamma(2, scale=3),
        "trucks": stats.poisson(3),
        "soil": tvbo.Choice({"clay": 0.7, "peat": 0.3}),
        "bolts": tvbo.Choice({4: 0.5, 6: 0.5}),
        "snow": lambda size: tvbo.PulseProcess(lambda t: tvbo.gumbel(size + t, cov=0.2), 1),
        "rust": tvbo.Accumulated(tvbo.lognormal(1e-3, cov=0.3)),
        "wind": tvbo.RandomProcess(tvbo.normal(6, std=1), 2, kernel=lambda r: 1 / (1 + r**2)),
        "line": tvbo.RandomField(unit, np.linspace(0, 10, 6), 9),
        "plate": tvbo.RandomField(unit, [[0.5, 0], [1.5, 1], [4, 2]], [3, 4]),
    }
    twin = tvbo.Problem(
        None, inputs, time=(0, 4), correlation={("a", "d"): 0.4}, design={"size": (1, 3)}
    )
    assert_same_draws(file.problem, twin, file.design)


def test_a_goal_and_what_is_known(load):
    file = load("""
        system = [["left", "right"]]
        time.instants = [1, 2, 5]
        [inputs]
        rho = 7850
        area = "b * bars"
        q = { distribution = "normal", mean = 1, std = 0.1 }
        [design]
        b = [0.2, 2]
        bars = { catalogue = [3, 5, 4] }
        [outputs]
        mass = "rho * area"
        [margins]
        left = "area - q * t"
        right = "mass / rho - 2 * q"
        [optimize]
        cost = "mass + rho * b"
        failure_cost = { left = "10 * area", right = 5 }
        max_pf = 1e-4
        discount_rate = 0.02
        start = { b = 1, bars = 4 }
        constraints = { slender = "2.5 * b - bars", fixed = { equality = "area - 4" } }
        [[given]]
        until = 2
        [[given]]
        quantity = "2 * q"
        value = 2.1
        std = 0.1
    """)
    problem, goal = file.problem, file.goal
    assert (list(problem.time), problem.system) == ([1, 2, 5], [["left", "right"]])
    assert problem.design["bars"].values == (3, 4, 5)
    results = problem.model(b=2.0, bars=3, q=1.5, t=2.0, rho=7850.0)
    assert results == {"left": 3, "right": 3, "mass": 47100}
    assert goal["cost"](mass=1.0, b=2.0) == 15701
    assert (goal["failure_cost"]["left"](b=2, bars=3), goal["failure_cost"]["right"]) == (60, 5)
    assert (goal["max_pf"], goal["discount_rate"], file.design) == (1e-4, 0.02, {"b": 1, "bars": 4})
    assert goal["constraints"]["slender"](b=2, bars=3) == 2
    assert goal["constraints"]["fixed"].function(b=2, bars=3) == 2
    survived, measured = file.options["given"]
    assert (survived, measured.quantity(q=3), measured.value) == (tvbo.Survived(2), 6, 2.1)


@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.encode("utf-16"),
        lambda text: text.encode("cp1252"),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace('"job.tpl"', r"'.\job.tpl'").replace("300", '"300"'),
    ],
)
def test_a_file_as_editors_save_it(load, saved):
    clean, other = load(PLAIN), load(saved(PLAIN))
    assert other.problem.description() == clean.problem.description()
    assert other.model.command.templates == {"job.inp": "LOAD {P}\n"}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[inputs]", "[input]", "input: Unknown key. Did you mean 'inputs'"),
        ("mean = 300", "maen = 300", "inputs.fy.maen: .* Did you mean 'mean'"),
        ("mean = 300, ", "", "inputs.fy.mean: This key is missing"),
        ('distribution = "l', 'dist = "l', "inputs.fy.dist: .* Did you mean 'distribution'"),
        ("lognormal", "lognromal", "inputs.fy.distribution: .* Did you mean 'lognormal'"),
        ("cov = 0.1", "cov = 0.1, std = 3", "inputs.fy: Give either std, or cov"),
        ("std = 15", "std = -15", "inputs.P: The std of a normal must be positive"),
        ("std = 15", "std = nan", "inputs.P.std: It must be a finite number"),
        ("std = 15", "std = true", "inputs.P.std: It must be a number or text"),
        ("std = 15", "std = 15, period = 1", r"inputs.P: .* needs a \[time\] table"),
        ("\nP =", "\nlambda =", "inputs.lambda: A formula cannot use this name"),
        ("\nP =", "\np =", "simulator.templates: {P} in line 1 of job.inp: .* Did you mean 'p'"),
        ("[inputs]", '[inputs]\nx = "y"\ny = "x"', "inputs.[xy]: It rests on itself"),
        ("[inputs]", '[inputs]\nx = "2 * P"', "inputs.x: Nothing uses"),
        ("[inputs]", "[inputs]\nx = 2", "Nothing uses the input 'x'"),
        ("[inputs]", "time = [0, 10]\n[inputs]", "time: Write { start"),
        ("[inputs]", 'system = [["yeild"]]\n[inputs]', "system: .* Did you mean 'yield'"),
        ("[inputs]", "correlation.fy.p = 0.5\n[inputs]", "correlation.fy.p: .* Did you mean 'P'"),
        ("[inputs]", "design.b = [1, 2]\n[inputs]", r"design: Add \[optimize\]"),
        ("[inputs]", "options.max_call = 9\n[inputs]", "options.max_call: .* mean 'max_calls'"),
        ("[inputs]", "options.seed = 1.5\n[inputs]", "options.seed: It must be a whole number"),
        ("[inputs]", 'cluster.memory = "1GB"\n[inputs]', "cluster.walltime: This key is missing"),
        ('["ccx", "job"]', '"ccx job"', r'simulator.command: .* list: \["ccx", "job"\]'),
        ("job.tpl", "jbo.tpl", "simulator.templates.\"job.inp\": .* Did you mean 'job.tpl'"),
        ('"job.inp"', "job.inp", "simulator.templates.job: Put a name with a dot in quotes"),
        ("after", "afer", "outputs.stress.afer: .* Did you mean 'after'"),
        ("fy - stress", "fy - stres", "margins.yield: .* Did you mean 'stress'"),
        ("fy - stress", "fy - stress * 9**9**9", "margins.yield: .* too large"),
        ("fy - stress", "stress > fy", "margins.yield: Write a margin as a difference"),
        ("fy - stress", "where(fy == 'a', 1, 2)", "margins.yield: Unknown label 'a'"),
        ('yield = "fy - stress"', "", "margins: Say what fails"),
        ('stress"\n', 'stress"\nseed = 0', r"margins.seed: .* move it into \[options\]"),
        ("cov = 0.1", "cov = 0,1", "line 3.* Write a decimal point"),
        ("cov = 0.1", "cov = .1", "line 3.* a digit on each side"),
        ('"normal"', "“normal”", "line 4.* straight quotes"),
        ('"job.tpl"', r'"decks\job.tpl"', "line 8.* single quotes"),
        ('"fy - stress"', "fy - stress", "line 14.* formulas in quotes"),
        ("[margins]", "[inputs]", "line 13.* only once"),
        ("300", "[" * 5000, "nested too deeply"),
        ("Träger", "x" * 2**20, "1 MiB"),
    ],
    ids=lambda text: repr(text[:24]),
)
def test_a_mistake_names_its_key(load, old, new, message):
    assert old in PLAIN
    with pytest.raises(ValueError, match=rf"study\.toml.*{message}"):
        load(PLAIN.replace(old, new, 1))
