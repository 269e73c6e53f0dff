"""What a study found."""

import math
from dataclasses import dataclass, field, fields
from typing import TYPE_CHECKING, Any

import numpy as np

from tvbo.results import lifetime
from tvbo.results.deferred import Deferred, Transient
from tvbo.results.explained import DesignPoint, Fragility
from tvbo.results.fields import ResultFields
from tvbo.results.summary import summarize

if TYPE_CHECKING:
    from os import PathLike

    from botorch.models.model import Model
    from matplotlib.figure import Figure


_UNEXPLAINED: dict[str, Any] = {"design_points": [], "sensitivity": {}, "leave_one_out": {}}


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class Result(ResultFields):
    """The answer of a study. Fields that do not apply are None or empty.

    Attributes:
        pf: The failure probability over the whole life. For a `SpectralProblem`, that of the
            constraint most likely to fail.
        interval: Its 95 % interval, with the surrogate's and the sampling error together.
        converged: Whether the method's stopping rule was met.
        reason: Why the study stopped.
        calls: The simulator runs that the study asked for, failed ones included.
        method: The method's name.
        pf_by_mode: The probability of each failure mode, or constraint, on its own.
        pf_first_by_mode: `pf`, split by the mode that fails first.
        importance: Each random input's share of the influence on failure, largest first.
        times: The instants of `pf_curve`.
        pf_curve: The probability of having failed by each of them.
        pf_curve_interval: The lower and the upper end of its 95 % band.
        design: The best design, from `optimize`.
        cost: Its total cost.
        cost_interval: The 95 % interval of that.
        cost_parts: The total, split into `"design"` and each expected cost of failure.
        cost_evaluations: How often the total cost was computed, on the surrogate.
        active: The bounds and probability constraints that hold the design where it is.
        landscape: The total cost along each design variable, through the best design.
        runs: Columns of every finished run: the arguments, the outputs, and `"error"`.
        history: The estimate as it stood after each step.
        model_changes: What has changed in the model since it made some of the stored runs.
    """

    surrogate_source: Deferred | None = field(default=None, repr=False)
    explanation_source: Deferred | None = field(default=None, repr=False)
    fragility_source: Transient | None = field(default=None, repr=False)

    @property
    def design_points(self) -> list[DesignPoint]:
        """The likeliest failure of each separate failure region, largest share first."""
        return [DesignPoint(**point) for point in self._explanation["design_points"]]

    @property
    def design_point(self) -> dict[str, Any]:
        """Each random input's value at the first of `design_points`."""
        return dict(next((point.values for point in self.design_points), {}))

    @property
    def alpha(self) -> dict[str, float]:
        """The sensitivity factors there: positive for a resistance, and negative for a load."""
        return dict(next((point.alpha for point in self.design_points), {}))

    @property
    def sensitivity(self) -> dict[str, dict[str, float]]:
        """The derivatives of `beta` by each input's `"mean"` and `"std"`, with the other held."""
        return dict(self._explanation["sensitivity"])

    def fragility(self, name: str, values: Any) -> Fragility:
        """The failure probability given that an input has each of these values, with its band.

        It makes no run, so the band is wide at values that no run has come near. A process or an
        accumulated input is held at the value for the whole life.
        """
        if self.fragility_source is None:
            raise ValueError("This result has no surrogate. Solve again, with data=result.runs.")
        return self.fragility_source(name, values)

    @property
    def _explanation(self) -> dict[str, Any]:
        return _UNEXPLAINED if self.explanation_source is None else self.explanation_source()

    @property
    def surrogate(self) -> "Model":
        """The BoTorch model of the runs, with an output for each failure mode.

        It takes the simulator's arguments that vary, in physical units and in the order of `runs`.
        A margin may be warped, but keeps its sign. A positive spectral output is in logarithms.
        The outputs are in the order of `runs` too. With a `Seed` it is of the median; a history
        has none.
        """
        if self.surrogate_source is None:
            raise ValueError("This result has no surrogate. Solve again, with data=result.runs.")
        return self.surrogate_source()

    def hazard(self, period: float = 1.0) -> np.ndarray:
        """Each period's probability of failure, given survival to its start.

        The first period starts with the first instant. But where the problem's instants are one
        period apart, each closes a period of its own. The last period may be cut short.
        """
        return lifetime.hazard(self, period)

    def hazard_interval(self, period: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper end of the 95 % band of `hazard`."""
        return lifetime.hazard_interval(self, period)

    def life(
        self, *, max_pf: float | None = None, max_hazard: float | None = None, period: float = 1.0
    ) -> float:
        """The time at which the curve reaches `max_pf`, or at which the first period starts whose
        hazard is over `max_hazard`. It is `math.inf` if neither happens in the problem's time."""
        return lifetime.life(self, max_pf, max_hazard, period)

    def plot(
        self,
        path: "str | PathLike[str] | None" = None,
        *,
        max_pf: float | None = None,
        max_hazard: float | None = None,
        period: float | None = None,
    ) -> "Figure":
        """Draw the convergence, and whichever there are of the curve, the cost landscape, the
        hazard, alpha and the surrogate's leave-one-out check. The two limits are drawn as lines.

        The figure is saved if a `path` is given. Otherwise `matplotlib.pyplot.show()` shows it.
        """
        from tvbo.results.plots import Limits, plot_result  # matplotlib is slow to import

        limits = Limits(max_pf, max_hazard, period)
        return plot_result(self, path, limits, self.alpha, self._explanation["leave_one_out"])

    def report(
        self,
        path: "str | PathLike[str]",
        *,
        title: str | None = None,
        max_pf: float | None = None,
        max_hazard: float | None = None,
        period: float | None = None,
    ) -> None:
        """Write one HTML page for a checker, which needs no other file and prints well.

        It has the answer and whether to trust it, the inputs, the design point, the surrogate's
        check and the runs. It judges the answer by the limits, which by default are those of
        `optimize`. The title is the file's name by default.
        """
        from tvbo.results.plots import Limits
        from tvbo.results.report.page import write_report

        given = {"max_pf": max_pf, "max_hazard": max_hazard, "period": period}
        limits = self.basis.get("limits", {}) | {k: x for k, x in given.items() if x is not None}
        write_report(path, title, self, self._explanation, Limits(**limits))

    def to_dict(self) -> dict[str, Any]:
        """Plain data for `json.dump`. Numbers that are not finite become None."""
        names = [*(f.name for f in fields(ResultFields)), "beta", "design_point", "alpha"]
        return plain({name: getattr(self, name) for name in names} | self._explanation)

    def __repr__(self) -> str:
        return summarize(self)


def result_from_dict(data: dict[str, Any]) -> Result:
    """The inverse of `to_dict`, for a result without runs."""
    given = [f.name for f in fields(ResultFields) if data.get(f.name) is not None]
    known = {name: _with_nan(data[name]) for name in given}
    arrays = {name: np.array(known[name]) for name in ("times", "pf_curve") if name in known}
    pairs: dict[str, Any] = {
        name: tuple(known[name]) for name in ("interval", "cost_interval") if name in known
    }
    for name in known.keys() & {"pf_curve_interval", "step_errors"}:
        pairs[name] = tuple(np.array(known[name]))
    values: dict[str, Any] = {"pf": math.nan} | known | arrays | pairs
    explanation = {name: data.get(name, empty) for name, empty in _UNEXPLAINED.items()}
    return Result(**values, explanation_source=Deferred(lambda: explanation))


def _with_nan(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_nan(entry) for key, entry in value.items()}
    if isinstance(value, list):
        return [_with_nan(entry) for entry in value]
    return math.nan if value is None else value


def plain(value: Any) -> Any:
    """Only what JSON has: arrays become lists, and numbers that are not finite None."""
    if isinstance(value, dict):
        return {key: plain(entry) for key, entry in value.items()}
    if isinstance(value, np.ndarray | np.generic):
        return plain(value.tolist())
    if isinstance(value, list | tuple):
        return [plain(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
