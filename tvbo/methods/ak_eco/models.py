"""AK-ECO's surrogates, one for each constraint.

M        what a constraint sums over the states. For an extreme it is M_E, the logarithm of a
         state's expected exceedances. For an integral it is M_I, the rate.
values   every input, design variable and state column by name, as `samples × states`
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping

import torch
from botorch.acquisition import AcquisitionFunction
from torch import Tensor

from acquisitions import ExtremeCriterion, IntegralCriterion
from tvbo.estimators import laws
from tvbo.estimators.expectation import rates
from tvbo.learning.choice import scores, std_given
from tvbo.learning.fitters import ModelFitter
from tvbo.methods.ak_eco.augmented import Augmented
from tvbo.problem import Extreme, Integral, checks
from tvbo.problem.inputs.joint import Design
from tvbo.problem.marginals import Normal
from tvbo.tensors import normal_cdf

Values = Mapping[str, Tensor]

DEVIATIONS = 2  # p−, p+ and the criteria move M by so many standard deviations
# An integral's fixed limit makes failure a step, which has no slope for COBYLA or for C_I to
# follow. Those two smooth it by this share.
SMOOTHING = 0.05


class ConstraintModel(ABC):
    """Attributes: `inputs`, the names of all that M depends on."""

    def __init__(self, augmented: Augmented, name: str, kernel: str) -> None:
        self._augmented, self._name, self._kernel = augmented, name, kernel
        self._constraint = augmented.problem.constraints[name]
        self.inputs = list(augmented.problem.arguments)

    @abstractmethod
    def fit(self, points: Tensor, outputs: Values) -> None:
        """Learn from runs at these augmented points."""

    @abstractmethod
    def mean(self, values: Values) -> Tensor:
        """M, at `samples × states`."""

    @abstractmethod
    def predict(self, values: Values) -> tuple[Tensor, Tensor]:
        """M and its standard deviation."""

    @abstractmethod
    def criterion(self, values: Values, design: Design, pending: Tensor) -> Tensor:
        """C_E or C_I without the density, at `samples × states`."""

    def log_p(self, M: Tensor, design: Design, smoothing: float = 0.0) -> Tensor:
        """Each sample's chance of failing: the terms of equations 49 and 50."""
        if isinstance(self._constraint, Extreme):
            return laws.log_any(M.logsumexp(1))
        limit = self._augmented.problem.limit_at(self._name, design, M.device)
        return laws.integral(M @ self._augmented.durations, None, limit, smoothing)

    def _new_fitter(self) -> ModelFitter:
        augmented = self._augmented
        others = [limit for name, limit in augmented.limits.items() if name != self._name]
        return ModelFitter(augmented.task, self._kernel, augmented.space, others, physical=True)

    def _limit_cdf(self, design: Design, total: Tensor) -> Tensor:
        limit = self._augmented.problem.limit_at(self._name, design, total.device)
        if isinstance(limit, Normal) and not limit.std:
            limit = Normal(limit.mean, SMOOTHING * abs(limit.mean) or 1.0)
        return normal_cdf(limit.to_normal(total))


class DirectModel(ConstraintModel):
    """The paper's model: one Kriging of M over the augmented space."""

    def __init__(self, augmented: Augmented, name: str, kernel: str) -> None:
        super().__init__(augmented, name, kernel)
        self._fitter = self._new_fitter()
        self.inputs = self._fitter.names

    def fit(self, points: Tensor, outputs: Values) -> None:
        values = dict(zip(self._augmented.space.names, points.T, strict=True)) | dict(outputs)
        self._predictor = self._fitter(points, self._observed(points, values))

    def mean(self, values: Values) -> Tensor:
        return self._predictor.mean(self._augmented.space.points(values))

    def predict(self, values: Values) -> tuple[Tensor, Tensor]:
        return self._predictor.predict(self._augmented.space.points(values))

    def criterion(self, values: Values, design: Design, pending: Tensor) -> Tensor:
        augmented, predictor = self._augmented, self._predictor
        points = augmented.space.points(values)
        columns = sum(name in augmented.latent.table for name in self.inputs)
        if not columns:
            # With no state to choose, both criteria are the spread of the sample's chance.
            mean, spread = (
                predictor.mean(points),
                DEVIATIONS * std_given(predictor, points, pending),
            )
            high, low = (self.log_p(M, design, SMOOTHING) for M in (mean + spread, mean - spread))
            return (high.exp() - low.exp())[:, None].expand(points.shape[:2])
        states = predictor.view(points[0])[:, -columns:]
        acquisition: AcquisitionFunction
        if isinstance(self._constraint, Extreme):
            acquisition = ExtremeCriterion(predictor.model, states)
        else:
            acquisition = IntegralCriterion(
                predictor.model, states, augmented.durations, lambda x: self._limit_cdf(design, x)
            )
        found = scores(acquisition, predictor, points.flatten(end_dim=1), pending)
        return found.view(points.shape[:2])

    def _observed(self, points: Tensor, values: Values) -> Tensor:
        augmented, constraint = self._augmented, self._constraint
        if isinstance(constraint, Integral):
            return rates(self._name, constraint, values)[0]
        clearance = values[augmented.limits[self._name]]
        if constraint.mean:
            clearance = clearance - values[constraint.mean]
        m0, m2 = values[constraint.m0][:, None], values[constraint.m2][:, None]
        by_state = laws.log_crossings(constraint, m0, m2, clearance[:, None], augmented.durations)
        # States that look alike to the simulator share one M_E. Their mean count keeps the sum.
        alike = augmented.states_of(points)
        return by_state.masked_fill(~alike, -torch.inf).logsumexp(1) - alike.sum(1).double().log()


class RateModel(ConstraintModel):
    """For a rate that names more than the simulator takes, such as a fatigue curve's intercept.

    The rate is cheap and known, so only the outputs that it names need a Kriging.
    """

    def __init__(self, augmented: Augmented, name: str, kernel: str) -> None:
        super().__init__(augmented, name, kernel)
        self.inputs += _named_only_by_rate(augmented, name)
        self._fitters: dict[str, ModelFitter] = {}

    def fit(self, points: Tensor, outputs: Values) -> None:
        assert isinstance(self._constraint, Integral)
        named = checks.names_taken(self._constraint.rate, [*outputs, *self.inputs], self._name)
        self._observed = {name: y for name, y in outputs.items() if name in named}
        self._predictors = {}
        for name, y in self._observed.items():
            fitter = self._fitters.setdefault(name, self._new_fitter())
            self._predictors[name] = fitter(points, y.log() if (y > 0).all() else y)

    def mean(self, values: Values) -> Tensor:
        points = self._augmented.space.points(values)
        return self._rate(values, {name: p.mean(points) for name, p in self._predictors.items()})

    def predict(self, values: Values, pending: Tensor | None = None) -> tuple[Tensor, Tensor]:
        points = self._augmented.space.points(values)
        moments = {name: p.predict(points) for name, p in self._predictors.items()}
        means = {name: mean for name, (mean, _) in moments.items()}
        rate = self._rate(values, means)
        spread = torch.zeros_like(rate)
        for name, (mean, std) in moments.items():
            if pending is not None:
                std = std_given(self._predictors[name], points, pending)
            high, low = (self._rate(values, means | {name: y}) for y in (mean + std, mean - std))
            # The errors add in full, because outputs such as m0 and m2 tend to err together.
            spread += (high - low).abs() / 2
        return rate, spread

    def criterion(self, values: Values, design: Design, pending: Tensor) -> Tensor:
        mean, std = self.predict(values, pending)
        durations = self._augmented.durations
        total, spread = (mean @ durations)[:, None], DEVIATIONS * durations * std
        return self._limit_cdf(design, total + spread) - self._limit_cdf(design, total - spread)

    def _rate(self, values: Values, predicted: Values) -> Tensor:
        assert isinstance(self._constraint, Integral)
        outputs = {}
        for name, y in predicted.items():
            least = self._observed[name].min()
            # An output that was never negative may be under a root.
            outputs[name] = y.exp() if least > 0 else y.clamp(min=0) if least == 0 else y
        return rates(self._name, self._constraint, {**values, **outputs})[0]


def constraint_model(augmented: Augmented, name: str, kernel: str) -> ConstraintModel:
    kind = RateModel if _named_only_by_rate(augmented, name) else DirectModel
    return kind(augmented, name, kernel)


def _named_only_by_rate(augmented: Augmented, name: str) -> list[str]:
    problem = augmented.problem
    constraint = problem.constraints[name]
    if isinstance(constraint, Extreme):
        return []
    known = [*problem.inputs, *problem.design, *problem.states]
    named = checks.names_taken(constraint.rate, [*known, *problem.needed_outputs], name)
    return [word for word in named if word in known and word not in problem.arguments]
