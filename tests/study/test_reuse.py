"""A store answers the question that is asked now, from the runs that it has."""

import shutil
import subprocess
import sys
from functools import lru_cache, partial
from pathlib import Path
from types import ModuleType

import numpy as np
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.storage import inspection
from tvbo.storage.answers import recall
from tvbo.storage.store import Store
from tvbo.study.fingerprint import fingerprint

RELEASED = Path(__file__).parent / "stores" / "0.1.0"


def probability(calls, mean=5.0, std=0.2, growth=0.0, storm=0.0, years=10, law="norm", **options):
    def margin(r, s):
        calls.append((r, s))
        return r - s

    load = tvbo.PulseProcess(lambda t: stats.norm(1 + growth * t + storm * (t == 3), 1), period=1)
    strength = stats.norm(mean, std) if law == "norm" else stats.uniform(mean - 1, 4 * std)
    problem = tvbo.Problem(margin, {"r": strength, "s": load}, time=(0, years))
    return tvbo.failure_probability(problem, **options)


def design(calls, scatter=0.0, best=1.0, max_pf=1e-3, **options):
    def margin(size, load):
        calls.append((size, load))
        return size - load

    inputs = {"load": lambda size: stats.norm(0, 1 + scatter * (size - 3))}
    problem = tvbo.Problem(margin, inputs, design={"size": (1, 5)})
    return tvbo.optimize(problem, lambda size: abs(size - best), max_pf=max_pf, **options)


def spectral(calls, limit=12.0, hs=(1.0, 1.5, 2.0), weights=(0.6, 0.3, 0.1), wear=None, **options):
    def moments(gain, hs):
        calls.append((gain, hs))
        return {"m0": (gain * hs) ** 2, "m2": (gain * hs) ** 2}

    constraints = {"peak": tvbo.Extreme(m0="m0", m2="m2", limit=limit)}
    if wear:
        constraints["wear"] = tvbo.Integral(rate=lambda m0: wear * m0, limit=3000.0)
    problem = tvbo.SpectralProblem(
        moments,
        {"gain": tvbo.lognormal(1, cov=0.1)},
        constraints=constraints,
        duration=1000,
        states={"hs": hs},
        weights=weights,
    )
    return tvbo.failure_probability(problem, **options)


CHANGES = {
    probability: {
        "mean": lambda x: 4 + 3 * x,
        "std": lambda x: 0.05 + x,
        "growth": lambda x: 0.05 + 0.15 * x,
        "storm": lambda x: 1 + x,
        "years": lambda x: 20 + round(20 * x),
        "law": lambda x: "uniform",
    },
    design: {
        "scatter": lambda x: 0.1 + 0.1 * x,
        "best": lambda x: 3.5 + x,
        "max_pf": lambda x: 0.01,
    },
    spectral: {
        "limit": lambda x: 9 + 2 * x,
        "hs": lambda x: (1.0, 2.1 + x / 2, 2.0),
        "weights": lambda x: (0.1, 0.1, 0.8),
        "wear": lambda x: 1 + x / 3,
    },
}


def check_random_changes(study, seed, store, steps):
    random, calls, changes = np.random.default_rng(seed), [], {}
    study(calls, store=store, seed=seed)
    for name in random.permutation(list(CHANGES[study]))[:steps]:
        changes[str(name)] = CHANGES[study][name](random.random())
        reused = study(calls, store=store, seed=seed, **changes)
        fresh = study([], seed=seed, **changes)
        assert reused.converged and fresh.converged, changes
        if study is design:
            assert reused.design == pytest.approx(fresh.design, abs=0.05), changes
        else:
            assert reused.pf == pytest.approx(fresh.pf, rel=0.1), changes
    assert reused.calls == len(calls) == len(set(calls))


@pytest.mark.parametrize(("study", "steps"), [(probability, 2), (design, 1), (spectral, 2)])
def test_after_random_changes_a_store_gives_what_a_fresh_study_gives(study, steps, store):
    check_random_changes(study, 0, store, steps)


def is_recalled(store, first, second):
    """Whether the second study takes the answer of the first. Neither makes a run."""
    with pytest.warns(tvbo.NotConvergedWarning):
        first(store=store, max_calls=0)
        before = Store(store).get("answer")
        second(store=store, max_calls=0)
    return Store(store).get("answer") == before


def priced(cost=lambda size: size, load=1.0, **options):
    problem = tvbo.Problem(None, {"a": stats.norm(), "load": load}, design={"size": (1, 5)})
    return tvbo.Study(problem, cost=cost, max_pf=0.01, **options).result()


@pytest.mark.parametrize(
    "change",
    [
        {"cost": lambda size: size - (3.3 < size < 3.3001)},
        {"load": lambda size: 1.0 + (3.3 < size < 3.3001)},
        {"failure_cost": 5.0},
        {"surrogate": tvbo.Kriging},
        {"on_error": "failure"},
    ],
)
def test_the_smallest_change_is_another_question(store, change):
    assert is_recalled(store, priced, partial(priced, batch=3, seed=1))
    assert not is_recalled(store, priced, partial(priced, **change))


def test_a_change_to_a_file_that_an_input_reads_is_another_question(store, tmp_path):
    def write_and_study(text, **options):
        file.write_text(text)
        priced(load=lambda size: size * float(file.read_text()), **options)

    file = tmp_path / "load.txt"
    assert is_recalled(store, partial(write_and_study, "1"), partial(write_and_study, "1"))
    assert not is_recalled(store, partial(write_and_study, "1"), partial(write_and_study, "2"))


def test_checks_made_for_another_problem_do_not_count(sim, store):
    sim.solve(store=store)
    other = tvbo.Problem(sim, {"a": stats.norm(0.5), "b": stats.norm()})
    for problem, counted in ((other, False), (sim.problem(), True)):
        study = tvbo.Study(problem, store=store, tolerance=0.2)
        study.ask(0)
        assert len(study._task.observed) == sim.calls
        assert bool(study._task.observed.count("probe")) == counted


def built(source, value):
    """The object `f` of a user's script, in which X is `value`."""
    config = ModuleType("config")
    config.X = value
    names = {"X": value, "config": config, "np": np, "stats": stats, "torch": torch}
    exec(source, names := names | {"partial": partial, "lru_cache": lru_cache, "__name__": "user"})
    return names["f"]


@pytest.mark.parametrize(
    "source",
    [
        "f = lambda t: [X * t for _ in 'a']",
        "f = lambda t, x=X: x",
        "f = (lambda x: lambda t: x)(X)",
        "f = lambda t: config.X",
        "f = partial(max, X)",
        "g = lru_cache(lambda: X); f = lambda t: g() + f(t)",
        "table = {'a': np.r_[np.zeros(5000), X, np.zeros(5000)]}; f = lambda t: table",
        "class A:\n  @property\n  def x(self): return X\n  def m(self): return self.x\nf = A().m",
        "f = stats.gumbel_r(X)",
        "f = stats.rv_histogram(([1, X], [0, 1, 2]), density=True)",
        "f = stats.Normal(mu=X)",
        "f = torch.distributions.Normal(X, 1.0)",
    ],
)
def test_a_fingerprint_sees_all_that_a_function_reads(source):
    first = fingerprint(built(source, 1.0))
    stats.norm.rvs()
    assert fingerprint(built("# moved down\n" + source, 1.0)) == first
    assert fingerprint(built(source, 1.0 + 1e-6)) != first


def test_what_cannot_be_looked_into_never_passes_for_unchanged():
    generator = (x for x in "ab")
    assert fingerprint(generator) != fingerprint(generator)


def test_a_fingerprint_is_the_same_in_another_process():
    source = "f = lambda t: stats.norm(t in {'a', 'b', 'c'}), stats.gumbel_r(1), {'x', 'y', 'z'}"
    script = (
        "import runpy, sys; from scipy import stats; sys.modules['torch'] = torch = type(sys)('t');"
        f"torch.Tensor = type('T', (), {{}}); exec({source!r});"
        f"print(runpy.run_path({sys.modules[fingerprint.__module__].__file__!r})['fingerprint'](f))"
    )
    printed = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True).stdout
    assert printed.strip() == fingerprint(built(source, 0))


def opened(model, store):
    return tvbo.Study(tvbo.Problem(model, {"a": stats.norm()}), store=store)


def command(flag="-x", deck="{a}"):
    return tvbo.Command(["solver", flag], {"job.inp": deck})


@pytest.mark.parametrize(
    ("before", "after", "change"),
    [
        (command(), command(flag="-y"), "the command's argv"),
        (command(), command(deck="{a} 1"), "the template 'job.inp'"),
        (command(), lambda a: a, "the kind of model"),
        (lambda a: 3 - a, lambda a: 4 - a, "the source of the model"),
        (*(built(f"g = lambda: {x}; f = lambda a: g()", 0) for x in "12"), "the source of g"),
        (*(built("f = lambda a: X - a", x) for x in (1, 2)), "the value of X"),
        (*(built("f = lambda a: config.X", x) for x in (1, 2)), "the value of config.X"),
        (*(partial(lambda a, e: e - a, e=e) for e in (1, 2)), "the value of e"),
    ],
)
def test_a_changed_model_is_named_for_as_long_as_the_old_runs_are_used(
    store, before, after, change
):
    study = opened(before, store)
    study.tell(study.ask()[0], 1.0)
    for _ in range(2):
        with pytest.warns(UserWarning, match=f"model has changed.*: {change}\\."):
            result = opened(after, store).result()
        assert f"MODEL CHANGED        stored runs were made before a change to {change}" in str(
            result
        )
    assert not opened(before, store).result().model_changes  # the other model made no run


def test_a_model_that_counts_its_calls_has_not_changed(store):
    model = built("n, log = 0, []\ndef f(a):\n  global n\n  n += 1\n  log.append(a)\n  return a", 0)
    study = opened(model, store)
    study.tell(study.ask()[0], model(1.0))
    assert not opened(model, store).result().model_changes


@pytest.mark.parametrize("state", ["finished", "interrupted"])
@pytest.mark.parametrize(
    ("study", "pf"),
    [
        (probability, stats.norm.expect(lambda z: 1 - stats.norm.cdf(4 + 0.2 * z) ** 10)),
        (design, 1e-3),
        (spectral, 9.6e-6),  # as tvbo 0.1.0 found
    ],
)
def test_stores_of_the_first_release_resume_without_repeating_a_run(study, pf, state, store):
    """The files were written by tvbo 0.1.0, from the studies above. Never write them again."""
    shutil.copy(RELEASED / f"{study.__name__}-{state}.db", store)
    old, calls = Store(store), []
    finished = [run for run in old.runs() if not run.is_pending]
    assert ("finished\n" in inspection.describe(old)) == (state == "finished") == bool(recall(old))
    result = study(calls, store=store)
    assert result.converged
    assert result.pf == pytest.approx(pf, rel=0.1)
    assert Store(store).runs()[: len(finished)] == finished
    assert not {run.point(old.arguments) for run in finished} & set(calls)
    assert result.calls == len(finished) + len(calls)


def test_an_answer_of_the_first_release_is_not_given_to_a_changed_problem(store):
    shutil.copy(RELEASED / "probability-finished.db", store)
    years = np.arange(10)
    pf = stats.norm.expect(lambda z: 1 - stats.norm.cdf(4 + 0.2 * z - 0.2 * years).prod())
    assert probability([], growth=0.2, store=store).pf == pytest.approx(pf, rel=0.1)
