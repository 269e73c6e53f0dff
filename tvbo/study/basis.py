"""What a study assumed and was asked, as plain data for its report."""

from collections.abc import Iterator
from typing import Any

from tvbo.learning.goal import Goal
from tvbo.learning.task import Task
from tvbo.methods.auto.curve_goals import UNBOUNDED
from tvbo.problem import Catalogue, Extreme, Problem, SpectralProblem, Survived
from tvbo.problem.checks import ByName, is_number
from tvbo.problem.inputs.joint import CPU, Design
from tvbo.problem.inputs.parts import is_function
from tvbo.problem.wording import described_input, law_in_words, listed, statistics
from tvbo.storage.encoding import difference
from tvbo.storage.store import Store

_STATES_KEPT = 20  # the likeliest

Lines = Iterator[tuple[str, str]]  # a label and its text


def basis_of(task: Task, design: Design | None = None) -> dict[str, Any]:
    """Laws that depend on the design are those at this one, by default the task's own."""
    problem, goal, design = task.problem, task.goal, design or task.design
    joint = problem.joint_inputs
    lines = [
        *(_life(problem) if isinstance(problem, Problem) else _constraints(problem, design)),
        *_dependence(problem),
        *_evidence(task),
        *(_costs(goal, design) if goal else ()),
    ]
    basis = {
        "inputs": {name: described_input(joint, name, design) for name in problem.inputs},
        "arguments": list(problem.arguments),
        "setting": [list(line) for line in lines],
        "ranges": {name: _range(allowed) for name, allowed in problem.design.items()},
        "tolerance": task.tolerance,
    }
    if isinstance(problem, SpectralProblem):
        kept = sorted((-problem.weights).argsort(kind="stable")[:_STATES_KEPT])
        basis["states"] = {
            "count": len(problem.weights),
            "weights": problem.weights[kept].tolist(),
            "columns": {name: column[kept].tolist() for name, column in problem.states.items()},
        }
    if goal is None:
        return basis | {"at": dict(design)}
    by_mode = {mode: p for mode, p in goal.max_pf.items() if mode is not None}
    limits = (
        {} if task.max_hazard is None else {"max_hazard": task.max_hazard, "period": goal.period}
    )
    if goal.max_pf.get(None, UNBOUNDED) != UNBOUNDED:
        limits["max_pf"] = goal.max_pf[None]
    return basis | {"targets": by_mode, "limits": limits}


def record_basis(store: Store, task: Task) -> None:
    """So that a study can be reported on before it has an answer."""
    basis = basis_of(task)
    if difference(store.get("basis"), basis) is not None:
        store.put("basis", basis)


def _life(problem: Problem) -> Lines:
    if isinstance(time := problem.time, tuple):
        yield "Time", f"continuous, from {time[0]:g} to {time[1]:g}"
    elif time is not None:
        yield "Time", f"{len(time):,} instants, from {time[0]:g} to {time[-1]:g}"
    if problem.history:
        yield "One run", "the whole life, so that a margin may depend on the past"
    if isinstance(problem.system, str):
        which = "any margin is" if problem.system == "series" else "all margins are"
        yield "Failure", f"when {which} at or below zero"
    else:
        cuts = listed([f"({' and '.join(cut)})" for cut in problem.system])
        yield "Failure", f"when all margins of one cut set are at or below zero: {cuts}"


def _constraints(problem: SpectralProblem, design: Design) -> Lines:
    yield "Duration", f"{problem.duration:.8g}"
    for name, constraint in problem.constraints.items():
        law = constraint.limit
        law = ByName(law, design, name)(design) if is_function(law) else law
        if is_number(law):
            limit = f"{law:.5g}"
        else:
            found = statistics(problem.limit_at(name, design, CPU))
            moments = [f"{key} {found[key]:.4g}" for key in ("mean", "std") if key in found]
            limit = f"a random limit ({', '.join([law_in_words(law), *moments])})"
        if isinstance(constraint, Extreme):
            side = "rises above" if constraint.side == "max" else "falls below"
            how = f"from {', '.join(constraint.outputs)}, by {constraint.law.title()}'s law"
            yield name, f"fails when the response {side} {limit}; {how}"
        else:
            scatter = "with" if constraint.variance_rate else "without"
            yield name, f"fails when an integral passes {limit}; {scatter} scatter of its own"


def _dependence(problem: Problem | SpectralProblem) -> Lines:
    if pairs := [f"{a} and {b}: {r:.4g}" for (a, b), r in problem.correlation.items() if r]:
        yield "Correlation", listed(pairs)
    for names in problem.copula:
        yield "Copula", f"joins {listed(names)}"


def _evidence(task: Task) -> Lines:
    for fact in task.given:
        if isinstance(fact, Survived):
            yield "Given", f"survival until t = {fact.until:g}"
            continue
        what = fact.quantity
        what = (
            what if isinstance(what, str) else f"a function of {listed(fact.names(task.problem))}"
        )
        value = "" if fact.value is None else f" as {fact.value:g}"
        when = "" if fact.t is None else f" at t = {fact.t:g}"
        error = "a likelihood of its own" if fact.std is None else f"a normal error of {fact.std:g}"
        yield "Given", f"{what}, measured{value}{when}, with {error}"


def _costs(goal: Goal, design: Design) -> Lines:
    prices = zip(goal.events, goal.prices(design).tolist(), strict=True)
    if priced := [f"{price:.5g}" + f" for {mode}" * bool(mode) for mode, price in prices if price]:
        again = ", charged again in each later period" * (goal.charge == "cumulative")
        yield "Cost of failure", listed(priced) + again
    if goal.space.constraints:
        yield "Constraints", listed(list(goal.space.constraints))
    if goal.discount_rate:
        yield "Discount rate", f"{100 * goal.discount_rate:g} % for each period of {goal.period:g}"


def _range(allowed: tuple[float, float] | Catalogue) -> str:
    if isinstance(allowed, Catalogue):
        return "one of " + listed([f"{value:g}" for value in allowed.values])
    return f"from {allowed[0]:g} to {allowed[1]:g}"
