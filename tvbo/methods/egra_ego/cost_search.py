"""The outer level of two-level Kriging: EGO on the logarithm of the total cost."""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch
from botorch.acquisition import AcquisitionFunction, LogExpectedImprovement
from botorch.acquisition.analytic import LogProbabilityOfImprovement
from botorch.optim import optimize_acqf
from scipy import special
from torch import Tensor

from tvbo.learning.conclusion import Assessment, assess
from tvbo.learning.costing import charges, costed_result, unmet_bound
from tvbo.learning.estimate import Estimator, reported_events
from tvbo.learning.goal import Goal
from tvbo.learning.surrogates import Fitted
from tvbo.models.kriging import Kriging
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result
from tvbo.tensors import RandomStream, tensor

_KNEE = 0.05  # costs within this share of the best are modelled as they are
_PATIENCE = 3  # small improvements in a row; a single one is often a fluke of the fit
_STEP = 0.15  # of a design variable's range, for the steps that look for a narrow valley
_LEAST_SAVING = 0.02  # of the total cost, for such a step to be worth an evaluation
_FEWEST_FIRST_DESIGNS = 6  # or two for each design variable; the paper gives no size
_RAW_SAMPLES, _RESTARTS = 2048, 6  # of the optimizer of the expected improvement
_OVERHANG = 0.1  # raw samples reach this far past the bounds, so that some are clamped onto them


def search_cost(fitted: Fitted, goal: Goal, epsilon: float, most: int) -> tuple[Result, str | None]:
    """Evaluate up to `most` designs, until the expected improvement stays below `epsilon`.

    Also tells what is wrong with the result, if anything.
    """
    task, dim = fitted.task, len(goal.bounds)
    X = task.stream.latin_hypercube(max(_FEWEST_FIRST_DESIGNS, 2 * dim), dim, tries=64)
    X[0] = tensor(goal.unit(task.design), task.device)
    # Failure can be certain over most of the box. The dearest design is likeliest to escape it.
    X[1] = tensor(goal.unit(max(task.designs, key=goal.cost)), task.device)
    judged = [_judge(goal, _assess(fitted, goal, x)) for x in X]
    small_in_a_row = 0
    while True:
        landscape = _Landscape(goal, X, *np.array(judged).T)
        x, improvement = landscape.most_improving(task.stream)
        small_in_a_row = small_in_a_row + 1 if improvement < epsilon else 0
        untried = _untried_savings(goal, X, landscape.best, judged[landscape.best][0])
        settled = small_in_a_row >= _PATIENCE and not len(untried)
        if settled or len(X) >= most:
            break
        x = untried[:1] if small_in_a_row >= _PATIENCE else x
        X = torch.cat([X, x])
        judged.append(_judge(goal, _assess(fitted, goal, x[0])))

    best = _assess(fitted, goal, X[landscape.best], task.sampling_tolerance)
    fault = unmet_bound(goal, best.pf.cpu().numpy(), task.tolerance)
    if fault is None and not settled:
        fault = f"the outer level used its {most} cost evaluations"
    return replace(costed_result(goal, best, landscape), cost_evaluations=len(X)), fault


def _untried_savings(goal: Goal, X: Tensor, best: int, total: float) -> Tensor:
    """Steps along the axes from the best design, if few others lie near it. Only those count that
    could cost less than its `total`, and that end far from every design of X. Kriging misses a
    narrow valley between such a design and the plateau of certain failure."""
    if ((X - X[best]).norm(dim=1) < 2 * _STEP).sum() > X.shape[1] + 1:
        return X[:0]
    axes = torch.eye(X.shape[1], dtype=X.dtype, device=X.device)
    steps = (X[best] + _STEP * torch.cat([-axes, axes])).clamp(0, 1)
    distance, nearest = torch.cdist(steps, X).min(1)
    costs = tensor([goal.cost(goal.design(x)) for x in steps.cpu().numpy()], X.device)
    saves = costs < total - _LEAST_SAVING * abs(total)
    return steps[(nearest == best) & (distance > _STEP / 3) & saves]


class _Landscape:
    """Kriging of the total cost over the unit cube; with `max_pf`, also of the bounds' misses."""

    def __init__(self, goal: Goal, X: Tensor, totals: np.ndarray, misses: np.ndarray) -> None:
        self._goal, self._device = goal, X.device
        self.best = int(np.lexsort([totals, misses.clip(min=0)])[0])
        self._any_allowed = misses[self.best] <= 0
        self._shift = 0.0 if totals.min() > 0 else (goal.cost_range or 1.0) - totals.min()
        self._log_costs = np.log(totals + self._shift)
        # Costs far from the best would set the model's variance, and hide the optimum.
        y = _KNEE * np.arcsinh((self._log_costs - self._log_costs[self.best]) / _KNEE)
        self._cost = Kriging(X, tensor(y, X.device), ordinary=True).fit()
        self._miss = None
        if goal.max_pf:
            self._miss = Kriging(X, tensor(np.arcsinh(misses), X.device), ordinary=True).fit()

    def __call__(self, design: Design) -> tuple[float, bool]:
        x = tensor(self._goal.unit(design), self._device)[None]
        above_best = _KNEE * np.sinh(np.clip(float(self._cost.predict_mean(x)) / _KNEE, -20, 20))
        log_cost = min(self._log_costs[self.best] + above_best, self._log_costs.max())
        allowed = self._miss is None or float(self._miss.predict_mean(x)) <= 1e-3
        return math.exp(log_cost) - self._shift, allowed

    def most_improving(self, stream: RandomStream) -> tuple[Tensor, float]:
        """Where the expected improvement, times the chance of meeting the bounds, is highest."""
        factors: list[AcquisitionFunction] = []
        if self._any_allowed:
            factors.append(LogExpectedImprovement(self._cost, 0.0, maximize=False))
        if self._miss is not None:
            factors.append(LogProbabilityOfImprovement(self._miss, 0.0, maximize=False))
        acquisition, dim = _LogProduct(factors), len(self._goal.bounds)
        # Starts from our own stream keep BoTorch off the global generator.
        starts = stream.sobol(_RAW_SAMPLES, dim) * (1 + 2 * _OVERHANG) - _OVERHANG
        starts = starts.clamp(0, 1)[:, None]
        with torch.no_grad():
            starts = starts[acquisition(starts).topk(_RESTARTS).indices]
        bounds = torch.stack([starts.new_zeros(dim), starts.new_ones(dim)])
        with torch.enable_grad(), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # a line search that ends early leaves a good point
            x, log_improvement = optimize_acqf(
                acquisition, bounds, q=1, num_restarts=len(starts), batch_initial_conditions=starts
            )
        assert log_improvement is not None
        return x.detach(), float(log_improvement.exp())


class _LogProduct(AcquisitionFunction):
    def __init__(self, factors: list[AcquisitionFunction]) -> None:
        super().__init__(factors[0].model)
        self._factors = factors

    def forward(self, X: Tensor) -> Tensor:
        return torch.stack([factor(X) for factor in self._factors]).sum(0)


def _assess(fitted: Fitted, goal: Goal, x: Tensor, precision: float | None = None) -> Assessment:
    task = fitted.task
    estimator = Estimator(task, list(dict.fromkeys([*goal.events, *reported_events(task)])))
    estimate = estimator.on_fine_grid(estimator(fitted, goal.design(x.cpu().numpy())))
    if precision is None:
        # The total cost is wanted to a tenth of the tolerance, so the smaller the risk's share of
        # it, the rougher the probability may be. A design that is mostly risk is far from the best.
        risk = goal.prices(estimate.design) @ estimate.pf[: len(goal.events)].cpu().numpy()
        share = risk / (risk + abs(goal.cost(estimate.design)) + 1e-300)
        wanted = task.tolerance / 10 / max(share, 1e-3) if share < 0.5 else 1.0
        precision = task.tolerance if goal.max_pf else max(wanted, task.tolerance / 2)
    return assess(estimate, float(precision))


def _judge(goal: Goal, assessment: Assessment) -> tuple[float, float]:
    """The total cost, and by how much β the design misses its bounds: negative if it meets them."""
    pf = assessment.pf[: len(goal.events)].cpu().numpy()
    missed = special.ndtri(pf.clip(1e-16, 0.999)) - special.ndtri(goal.targets)
    return goal.cost(assessment.estimate.design) + charges(goal, assessment) @ pf, missed.max()
