"""AK-ECO's surrogates: one Kriging of M_E or M_I per constraint, over the augmented space."""

import zlib
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from acquisitions import ExtremeCriterion, IntegralCriterion
from tvbo.estimators import laws
from tvbo.estimators.expectation import rates
from tvbo.estimators.integrand import Integrand, Outcome
from tvbo.learning.population import scores
from tvbo.learning.surrogates import ModelFitter
from tvbo.learning.task import Request, Task
from tvbo.models.predictor import ModelPredictor
from tvbo.problem import Extreme, Integral, SpectralProblem, checks
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.inputs.joint import Design, Inputs
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.problem.marginals import Normal
from tvbo.tensors import RandomStream, normal_cdf, tensor


class Augmented:
    """The simulator's arguments, then whatever else M_E and M_I depend on: the other inputs and
    state columns, design variables that a rate names, and each extreme's limit."""

    def __init__(self, task: Task, problem: SpectralProblem, kernel: str) -> None:
        self.task, self.problem = task, problem
        self.durations = tensor(problem.durations, task.device)
        self.limits = {
            name: f"limit of {name}"
            for name, constraint in problem.constraints.items()
            if isinstance(constraint, Extreme)
        }
        given = problem.inputs | {k: problem.constraints[n].limit for n, k in self.limits.items()}
        table = {name: column.cpu().numpy() for name, column in task.latent.table.items()}
        inputs = Inputs(given, problem.correlation, problem.design)
        self.latent = LatentSpace(inputs, table, None, task.device)
        own = {name: self._depends_on(name) for name in problem.constraints}
        extra = [name for names in own.values() for name in names if name not in problem.arguments]
        names = [*problem.arguments, *dict.fromkeys(extra)]
        # State columns go last, where the criteria expect them.
        ordered = sorted(names, key=lambda name: name in table)
        self.space = ArgumentSpace(ordered, self.latent, task.designs)
        self._arguments = [ordered.index(name) for name in problem.arguments]
        self._fitters = {
            name: ModelFitter(
                task, kernel, self.space, [n for n in names if n not in own[name]], physical=True
            )
            for name in problem.constraints
        }
        self.models: dict[str, ModelPredictor] = {}

    def arguments(self, points: Tensor) -> Tensor:
        return points[..., self._arguments]

    def log_density(self, name: str, draw: Draw, design: Design) -> Tensor:
        """Of the random inputs that a constraint depends on, in their physical units."""
        log_density = draw.u.new_zeros(len(draw.u))
        for variable, z in zip(self.latent.variables, draw.u.T, strict=True):
            marginal = self.latent.stationary_marginal(variable, design)
            if marginal is not None and variable in self._fitters[name].names:
                stretch = marginal.from_normal(z + 0.01) - marginal.from_normal(z - 0.01)
                # Far out, where a bounded input stops moving, the quotient would be noise.
                log_density += torch.where(stretch > 0, -z.square() / 2 - stretch.log(), -1e3)
        return log_density

    def request(self, point: Tensor, purpose: str) -> Request:
        note = {"purpose": purpose, "augmented": point.tolist()}
        return Request(self.arguments(point), note)

    def extend(self, points: Tensor, notes: list[Mapping[str, Any]]) -> Tensor:
        """Runs as augmented points. What a run's note does not give is drawn over its range."""
        rows = [
            tensor(note["augmented"], point.device)
            if len(note.get("augmented", ())) == len(self.space.names)
            else self._completed(point)
            for point, note in zip(points, notes, strict=True)
        ]
        return torch.stack(rows) if rows else self.space.low[None][:0]

    def fit(self) -> None:
        observed = self.task.observed
        points = self.extend(observed.points, list(observed.notes))
        values = dict(zip(self.space.names, points.T, strict=True)) | dict(observed.outputs)
        durations = self.durations[self._states(points, self.space.names)]
        for name, constraint in self.problem.constraints.items():
            if isinstance(constraint, Extreme):
                clearance = values[self.limits[name]] - (
                    values[constraint.mean] if constraint.mean else 0
                )
                m0, m2 = values[constraint.m0], values[constraint.m2]
                y = laws.log_crossings(constraint, m0, m2, clearance, durations)
            else:
                y = rates(name, constraint, values)[0]
            self.models[name] = self._fitters[name](points, y)

    def log_p(self, name: str, M: Tensor, design: Design) -> Tensor:
        """The paper's integrand, from M at `samples × states`."""
        if name in self.limits:
            return laws.log_any(M.logsumexp(1))
        limit = self.problem.limit_at(name, design, M.device)
        return laws.integral(M @ self.durations, None, limit, blur=0.05)

    def criterion(self, name: str, points: Tensor, design: Design, pending: Tensor) -> Tensor:
        """C_E or C_I, without the density, at `samples × states` points."""
        model, fitter = self.models[name], self._fitters[name]
        columns = sum(column in self.latent.table for column in fitter.names)
        if not columns:
            # With no state to choose, both criteria are just the spread of the integrand.
            mean, std = model.predict(points)
            high, low = (self.log_p(name, mean + k * std, design).exp() for k in (2, -2))
            return (high - low)[:, None].expand(points.shape[:2])
        states = model.view(points[0])[:, len(fitter.names) - columns :]
        acquisition: AcquisitionFunction
        if name in self.limits:
            acquisition = ExtremeCriterion(model.model, states)
        else:
            limit = self.problem.limit_at(name, design, points.device)
            if isinstance(limit, Normal) and not limit.std:
                # A step has no slope to follow.
                limit = Normal(limit.mean, abs(limit.mean) / 20 or 1.0)
            acquisition = IntegralCriterion(
                model.model,
                states,
                self.durations,
                lambda total: normal_cdf(limit.to_normal(total)),
            )
        return scores(acquisition, model, points.flatten(end_dim=1), pending).view(points.shape[:2])

    def _completed(self, point: Tensor) -> Tensor:
        space = self.space
        stream = RandomStream(zlib.crc32(repr(point.tolist()).encode()), point.device)
        row = torch.lerp(space.low, space.high, stream.uniform(len(space.names)))
        row[self._arguments] = point
        state = self._states(row[None], self.problem.arguments)[0]
        for name, column in self.latent.table.items():
            if name in space.names and name not in self.problem.arguments:
                row[space.names.index(name)] = column[state]
        return row

    def _depends_on(self, name: str) -> list[str]:
        constraint, problem = self.problem.constraints[name], self.problem
        if isinstance(constraint, Integral):
            known = [*problem.inputs, *problem.design, *problem.states]
            offered = [*known, *(n for n in problem.needed_outputs if n not in known)]
            named = checks.names_taken(constraint.rate, offered, name)
            return [*problem.arguments, *(n for n in named if n in known)]
        return [*problem.arguments, self.limits[name]]

    def _states(self, points: Tensor, by: Sequence[str]) -> Tensor:
        """The state nearest to each point, in the columns named."""
        distance = points.new_zeros(len(points), self.latent.instants)
        for name, column in self.latent.table.items():
            if name in by:
                offset = points[:, self.space.names.index(name), None] - column
                distance += (offset / column.abs().max().clamp(min=1e-300)).square()
        return distance.argmin(1)


class PaperIntegrand(Integrand):
    """Equations 49 and 50: the constraints on the surrogates' means."""

    def __init__(self, augmented: Augmented, design: Design, events: Sequence[str]) -> None:
        super().__init__(augmented.latent, augmented.space, design, events)
        self._augmented, self._names = augmented, events

    def __call__(self, draw: Draw) -> Outcome:
        augmented, points = self._augmented, self.points(draw)
        log_p = torch.stack(
            [
                augmented.log_p(n, augmented.models[n].mean(points), self.design)
                for n in self._names
            ],
            1,
        ).clamp(min=-1e100)
        return Outcome(log_p, torch.zeros_like(log_p, dtype=torch.long), draw)
