"""The failure probability given the value of one input, on the surrogate."""

import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvbo.estimators.block_extremes import BlockExtremes
from tvbo.estimators.given import with_dependants
from tvbo.estimators.integration import Z95, integrate
from tvbo.estimators.sampler import Sampler
from tvbo.estimators.surface import mixing_matrix
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.learning.surrogates import Surrogates
from tvbo.learning.task import Task
from tvbo.problem import Problem, checks
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.results.deferred import Transient
from tvbo.results.explained import Fragility
from tvbo.tensors import RandomStream, tensor

_MOST_VALUES = 1000  # each costs an integral
_POPULATION, _MOST_SAMPLES = 2048, 40_000  # at each value: for the band, and for the probability


class _Held(LatentSpace):
    """A latent space in which one input keeps one `value`. What is correlated with it follows."""

    def __init__(self, latent: LatentSpace, name: str, design: Design) -> None:
        vars(self).update(vars(latent))
        self._latent, self._name, self.value = latent, name, 0.0
        inputs, self._row = latent.inputs, None
        tied = with_dependants(latent, {name}) - {name}
        is_parent = any(name in parents for parents in inputs.parents.values())
        if not (tied or is_parent or name in inputs.parents):
            return
        marginal = latent.stationary_marginal(name, design)
        if (
            marginal is None
            or name in latent.processes
            or any(name in c.names for c in inputs.copulas)
        ):
            raise ValueError(
                f"There is no fragility by {name!r}: among inputs that depend on each other, it "
                "takes only a variable with a law of its own and no copula."
            )
        self._marginal_held, count = marginal, len(latent.variables)
        mixing = mixing_matrix(latent, design)
        self._row = torch.nn.functional.pad(
            mixing[latent.variables.index(name), :count], (0, latent.dim - count)
        )

    def draw(self, u: Tensor) -> Draw:
        return replace(self._latent.draw(self._conditioned(u)), u=u)

    def process_scores(self, draw: Draw) -> list[Tensor]:
        return self._latent.process_scores(draw)

    def values(self, draw: Draw, design: Design) -> dict[str, Tensor]:
        values = self._latent.values(replace(draw, u=self._conditioned(draw.u)), design)
        return values | {self._name: draw.u.new_full((1, 1), self.value)}

    def _conditioned(self, u: Tensor) -> Tensor:
        if self._row is None:
            return u
        score = self._marginal_held.to_normal(tensor([self.value], u.device))
        return u + (score - u @ self._row)[:, None] * self._row


def fragility_of(task: Task, design: Design) -> Transient:
    """For the runs as they stand, whatever the study does later. Nothing is fitted until asked."""
    task = copy.copy(task)
    return Transient(partial(fragility, task, Surrogates(task), design))


@torch.no_grad()
def fragility(
    task: Task, surrogates: Surrogates, design: Design, name: str, values: Any
) -> Fragility:
    if not isinstance(task.problem, Problem) or task.given or not len(task.observed):
        raise ValueError("A fragility needs a Problem, some runs, and a result without given=.")
    if not task.problem.is_quasi_static:
        raise ValueError("There is no fragility with history=True or a Seed.")
    inputs = task.latent.inputs
    checks.one_of(name, [n for n in inputs.random if n in inputs.given], "random input,")
    given = np.atleast_1d(np.asarray(values, dtype=object))
    if given.ndim != 1 or not 0 < len(given) <= _MOST_VALUES:
        raise ValueError(f"values must be a list of 1 to {_MOST_VALUES} values of {name!r}.")
    labels = inputs.labels.get(name)
    if labels and (unknown := [value for value in given if value not in labels]):
        raise ValueError(f"{unknown[0]!r} is no label of {name!r}. Choose from {labels}.")
    numbers = [labels.index(x) if labels else checks.finite(x, "Each of values") for x in given]
    held, fitted = _Held(task.latent, name, design), surrogates()
    stream = RandomStream([task.seed, 5], task.device)
    on_grid = task.is_continuous and not isinstance(task.latent, BlockExtremes)
    sampler, found = Sampler(held, stream), np.empty((3, len(numbers)))
    # The likeliest failures move little from one value to the next, so one sampler follows them.
    for row in np.argsort(numbers):
        held.value = numbers[row]
        if sampler.is_cold:
            sampler.adapt(fitted.limit_state(sampler, design, [None]).predictive, _POPULATION // 2)
        state = fitted.limit_state(sampler, design, [None])
        assert isinstance(state, SurrogateMargins)
        population = sampler.adapt(state.predictive, _POPULATION)
        error = state.uncertainty(population, stream, task.observed.crash_region)
        precise = integrate(sampler, state.plug_in, task.tolerance / Z95, _MOST_SAMPLES)
        pf, sampling = float(precise.pf.clamp(max=1)), Z95 * float(precise.std_error)
        below, above = (float(end - error.pf) for end in error.interval(stream))
        between = on_grid * task.tolerance * pf  # the grid was chosen to miss less than this
        found[:, row] = pf, pf - np.hypot(below, sampling), pf + np.hypot(above, sampling) + between
    pf, lower, upper = found.clip(0, 1)
    return Fragility(given if labels else np.array(numbers), pf, (lower, upper))
