"""The total cost of an assessed design, and the result of an optimization."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from tvbo.learning.conclusion import Assessment, result_of
from tvbo.learning.discounting import discount_on, discounts
from tvbo.learning.goal import Goal
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result

AIM = 0.98  # of a bound on a probability, so that sampling error seldom carries a design over it
ACTIVE = 0.85  # a bound holds a design whose probability is above this share of it
_SLICES, _SLICE_POINTS = 6, 25  # of the landscape: as many as one figure shows well
_MOST_POINTS = 75  # of all slices: with more of them, each is drawn smaller and needs fewer
Landscape = Callable[[Design], tuple[float, bool]]  # the total cost, and whether it is allowed


def charges(goal: Goal, assessment: Assessment) -> np.ndarray:
    """Each event's cost per unit of probability. The goal's events must come first."""
    estimate = assessment.estimate
    return goal.prices(estimate.design) * discounts(
        goal, assessment.passage, estimate.sampler.latent.times
    )


def with_costs(
    result: Result,
    goal: Goal,
    design: Design,
    charged: np.ndarray,
    probabilities: np.ndarray,
    landscape: Landscape,
    holding: np.ndarray | bool = False,
) -> Result:
    """`probabilities` has rows for each event's estimate, lower end and upper end.

    `holding` marks bounds that hold the design although their probability is far below them.
    """
    pf, cost = probabilities[0, : len(goal.events)], goal.cost(design)
    losses = charged * probabilities[:, : len(goal.events)]
    if None in goal.events and result.pf_curve is not None and result.pf > 0:
        system = goal.events.index(None)
        losses[:, system] = goal.prices(design)[system] * _discounted(result, goal)
    parts = {"design": cost} | {
        "failure" if event is None else f"failure by {event}": float(loss)
        for event, charge, loss in zip(goal.events, charged, losses[0], strict=True)
        if charge
    }
    is_active = holding | (pf > ACTIVE * goal.targets)
    active = goal.space.active(design) + [
        f"pf{'' if event is None else f' of {event}'} <= {goal.max_pf[event]:g}"
        for event, holds in zip(goal.events, is_active, strict=True)
        if event in goal.max_pf and holds
    ]
    return replace(
        result,
        design=dict(design),
        cost=sum(parts.values()),
        cost_interval=(float(cost + losses[1].sum()), float(cost + losses[2].sum())),
        cost_parts=parts,
        active=active,
        landscape={
            name: _slice(goal, design, name, landscape) for name in [*goal.bounds][:_SLICES]
        },
    )


def costed_result(
    goal: Goal, assessment: Assessment, landscape: Landscape, holding: np.ndarray | bool = False
) -> Result:
    ends = np.array([row.tolist() for row in (assessment.pf, assessment.lower, assessment.upper)])
    design, charged = assessment.estimate.design, charges(goal, assessment)
    return with_costs(result_of(assessment), goal, design, charged, ends, landscape, holding)


def unmet_bound(goal: Goal, pf: np.ndarray, tolerance: float) -> str | None:
    ratios = pf[: len(goal.events)] / goal.targets
    if ratios.max() <= 1 + tolerance:
        return None
    event = goal.events[ratios.argmax()]
    return (
        f"no design meets max_pf{'' if event is None else f' for {event!r}'}: "
        f"the safest one found is {ratios.max():.3g} times over it"
    )


def unmet_hazard(ratio: float, tolerance: float) -> str | None:
    """`ratio` is that of the worst period's hazard to its bound."""
    if ratio <= 1 + tolerance:
        return None
    return f"no design meets max_hazard: the safest one found is {ratio:.3g} times over it"


def _discounted(result: Result, goal: Goal) -> np.ndarray:
    """The system's discounted probability on a result's curve, and its lower and upper end."""
    found = np.array([result.pf, *result.interval]) * discount_on(result, goal)
    if result.pf_curve_interval is not None:
        ends = np.diff(result.pf_curve_interval, prepend=0) @ goal.present_values(result.times)
        found[1:] = min(found[0], *ends), max(found[0], *ends)
    return found


def _slice(goal: Goal, design: Design, name: str, landscape: Landscape) -> dict[str, list[Any]]:
    count = min(_SLICE_POINTS, _MOST_POINTS // min(len(design), _SLICES))
    units = np.linspace(0, np.ones(len(design)), count)
    values = sorted({design[name], *(goal.design(unit)[name] for unit in units)})
    cost, allowed = zip(*(landscape({**design, name: value}) for value in values), strict=True)
    return {"values": values, "cost": list(cost), "allowed": list(allowed)}
