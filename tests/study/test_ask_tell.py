import math
import random
from dataclasses import dataclass

import numpy as np
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.learning.task import Method, Step, requests


def answer(study, sim, trials):
    for trial in trials:
        study.tell(trial, sim.margin(**trial.inputs))


def test_trials_told_in_any_order(sim):
    study = tvbo.Study(tvbo.Problem(None, sim.problem().inputs), seed=0)
    shuffle, waiting, asked = random.Random(0).shuffle, [], []
    while not study.done:
        trials = study.ask(4 - len(waiting))
        waiting, asked = waiting + trials, asked + trials
        assert {trial.id for trial in study.pending} == {trial.id for trial in waiting}
        shuffle(waiting)
        answer(study, sim, [waiting.pop()])
    sim.check(study.result())
    assert len({tuple(trial.inputs.values()) for trial in asked}) == study.result().calls
    assert study.ask(3) == study.pending == []


def test_asking_one_at_a_time_is_what_failure_probability_does(sim):
    study = sim.study()
    while not study.done:
        answer(study, sim, study.ask())
    assert study.result().to_dict() == sim.solve().to_dict()


def test_each_round_in_a_process_of_its_own(sim, store, in_processes):
    def one_round():
        study = sim.study(store=store)
        answer(study, sim, reversed(study.pending))
        study.ask(6)

    watcher = sim.study(store=store)
    for _ in range(10):
        assert in_processes(one_round) == [0]
        if not watcher.pending:
            break
    sim.check(watcher.result())


def test_processes_that_ask_at_once_never_get_the_same_point(sim, store, in_processes):
    def work():
        study = sim.study(store=store)
        for _ in range(3):
            answer(study, sim, study.ask())

    assert in_processes(work, work, work) == [0, 0, 0]
    runs = sim.study(store=store).result().runs
    assert len(set(runs["a"])) == len(runs["a"]) >= 3


def test_a_trial_told_twice_is_refused(sim, store):
    first, second = sim.study(store=store), sim.study(store=store)
    (trial,) = first.ask()
    second.tell(trial.id, 1.0)
    before = store.read_bytes()
    for study in (first, second):
        with pytest.raises(ValueError, match="Trial 1 has been told already"):
            study.tell(trial, 2.0)
    assert store.read_bytes() == before


def test_a_bad_tell_leaves_the_trial_pending(sim):
    study = sim.study()
    first, trial = study.ask(2)
    study.tell(first, 1.0)
    for arguments, error, match in [
        ((99, 1.0), ValueError, "no trial 99"),
        ((tvbo.Trial(trial.id, {"a": 0.0, "b": 0.0}), 1.0), ValueError, "other inputs"),
        ((trial,), ValueError, "either a value or an error"),
        ((trial, "1.0"), TypeError, "must return a number"),
        ((trial, {"shear": 1.0}), ValueError, "but earlier"),
    ]:
        with pytest.raises(error, match=match):
            study.tell(*arguments)
    assert study.pending == [trial]


def test_errors_can_be_told(sim):
    study = sim.study()
    trials = study.ask(3)
    study.tell(trials[0], error="diverged")
    study.tell(trials[1], error=TimeoutError("too slow"))
    study.tell(trials[2], math.inf)
    result = study.result()
    assert list(result.runs["error"]) == [
        "diverged",
        "TimeoutError: too slow",
        "ValueError: The model returned inf.",
    ]
    assert math.isnan(result.pf)
    assert not result.converged


def test_a_broken_start_becomes_pending_again(sim):
    study = sim.study()
    trials = study.ask(6)
    for trial in trials:
        study.tell(trial, error="no licence")
    with pytest.raises(RuntimeError, match=r"first 6 runs all failed.*no licence"):
        study.ask()
    assert study.pending == trials


def test_quick_crashes_do_not_condemn_a_model_whose_first_run_is_still_going(sim):
    study = sim.study()
    for trial in study.ask(8)[1:]:
        study.tell(trial, error="crashed at once")
    assert not study.done


def test_the_budget_counts_pending_trials(sim):
    study = sim.study(max_calls=7)
    trials = study.ask(9)
    assert len(trials) == 7
    assert study.ask() == []
    answer(study, sim, trials)
    with pytest.warns(tvbo.NotConvergedWarning, match="budget of 7") as caught:
        result = study.result()
    assert caught[0].filename == __file__
    assert (result.calls, result.converged) == (7, False)


def test_a_method_that_repeats_itself_ends_the_study(sim):
    @dataclass(frozen=True)
    class Stuck(Method):
        name = "stuck"

        def learn(self, task):
            while True:
                yield Step(lambda count: requests(torch.zeros(count, 2)))

    result = sim.solve(method=Stuck(), batch=3)
    assert sim.calls == 1
    assert "no new point" in result.reason


def test_with_a_cost_it_optimizes():
    problem = tvbo.Problem(None, {"load": stats.norm()}, design={"size": (1, 5)})
    study = tvbo.Study(problem, cost=lambda size: size, max_pf=stats.norm.sf(3), seed=0)
    while not study.done:
        for trial in study.ask(4):
            study.tell(trial, trial.inputs["size"] - trial.inputs["load"])
    assert study.result().design["size"] == pytest.approx(3, rel=0.02)


def test_a_seed_fixes_the_result_and_global_state_is_left_alone(sim):
    def state():
        return (
            random.getstate(),
            np.random.get_state()[1].tolist(),
            np.random.get_state()[2],
            torch.get_rng_state().tolist(),
            torch.get_default_dtype(),
            torch.get_num_threads(),
            torch.is_grad_enabled(),
        )

    before = state()
    first = sim.solve(seed=1)
    assert state() == before
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(123)
        assert sim.solve(seed=1).to_dict() == first.to_dict()
    assert sim.study(seed=2).ask()[0].inputs["a"] != first.runs["a"][0]


@pytest.mark.parametrize(
    ("options", "error", "match"),
    [
        ({"tolerence": 0.1}, TypeError, "Did you mean 'tolerance'"),
        ({"cost": abs}, TypeError, "Unknown option 'cost'"),
        ({"method": "ak-mcs"}, ValueError, "Unknown method 'ak-mcs'"),
        ({"method": "ak-eco"}, ValueError, "does not take a Problem"),
        ({"tolerance": 5}, ValueError, "tolerance is a share"),
        ({"max_calls": -1}, ValueError, "max_calls"),
        ({"batch": 0}, ValueError, "batch"),
        ({"on_error": "ignore"}, ValueError, "on_error"),
        ({"seed": 0.5}, ValueError, "seed"),
        ({"executor": 4}, TypeError, "executor"),
        ({"surrogate": "gp"}, TypeError, "surrogate"),
        ({"store": True}, TypeError, "store"),
        ({"at": {"width": 1}}, ValueError, "width"),
    ],
)
def test_bad_options_are_refused_before_any_run_or_file(sim, store, options, error, match):
    with pytest.raises(error, match=match):
        sim.solve(**{"store": store} | options)
    assert sim.calls == 0
    assert not store.exists()


def test_a_problem_without_a_model_points_to_ask_and_tell(sim):
    with pytest.raises(ValueError, match=r"tvbo\.Study"):
        tvbo.failure_probability(tvbo.Problem(None, sim.problem().inputs))
