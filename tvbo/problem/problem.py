"""A simulator that returns margins, static or over a service life."""

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np
import torch

from tvbo.limits import check_limit
from tvbo.problem import checks
from tvbo.problem.base import BaseProblem, summary_of
from tvbo.problem.design import DesignVariables
from tvbo.problem.histories import HistoryColumns
from tvbo.problem.inputs.processes import PulseProcess, RandomProcess
from tvbo.problem.latent import LatentSpace

CutSet = tuple[int, ...]
_FINEST_REFINEMENT = 1500  # instants; past this, what the grid misses goes into the interval


class Problem(BaseProblem):
    """A reliability problem: failure is a margin at or below zero, at any instant.

    Args:
        model: One run of the simulator. It is called with the inputs, design variables and `t`
            that its signature names, and returns a margin, an array of them, or a dict of either
            by name. None, if you run the simulator yourself through `Study`.
        inputs: By name: a number, a scipy or torch distribution, a `Choice`, a `RandomField`, a
            `RandomProcess`, a `PulseProcess`, an `Accumulated` rate, or a function of design
            variables and other inputs that returns one of these; or a `Seed`.
        correlation: Pearson correlations by pair, such as `{("a", "b"): 0.8}`, or their matrix as
            a labelled DataFrame.
        copula: Models of pyvinecopulib by the inputs they join, such as `{("a", "b"): model}`.
        time: A tuple `(start, end)` for continuous time; a list or array for just those instants.
        design: By design variable, its bounds or a `Catalogue`.
        system: `"series"`, `"parallel"`, or a list of cut sets of mode names. A cut set fails
            when all its modes fail at the same instant.
        vectorized: Whether the model takes and returns arrays, with one entry per run.
        history: Whether one run is the whole life, so that the margin may depend on the past. What
            changes over time then arrives as an array over the instants of `time`, and each margin
            is such an array too.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None,
        inputs: Mapping[str, Any],
        *,
        correlation: Any = None,
        copula: Mapping[tuple[str, ...], Any] | None = None,
        time: Any = None,
        design: DesignVariables | None = None,
        system: str | Sequence[Sequence[str]] = "series",
        vectorized: bool = False,
        history: bool = False,
    ) -> None:
        self.time, self.system = _checked_time(time), _checked_system(system)
        start = 0.0 if time is None else float(self.time[0])
        super().__init__(model, inputs, correlation, design, vectorized, copula, start)
        for name, part in self.joint_inputs.given.items():
            if time is None and (part.process or part.accumulated):
                raise ValueError(f"Input {name!r} changes over time, so pass time=(start, end).")
        takes_t = model is not None and "t" in checks.required_names(model, "The model")
        if takes_t and time is None and "t" not in {*inputs, *self.design}:
            raise ValueError("The model has the argument 't', so pass time=(start, end).")
        self._bind([] if time is None else ["t"])
        seeds = self.joint_inputs.seeds
        if not (self.joint_inputs.random or seeds):
            raise ValueError("No input is random. Give at least one a distribution.")
        if history:
            if not isinstance(self.time, np.ndarray) or len(self.time) < 2:
                raise ValueError(
                    "history=True needs the model's own instants, as in time=np.arange(1, 51)."
                )
            check_limit("instants of a history", len(self.time))
            self.history = True
            self._columns = HistoryColumns(self.joint_inputs, self.arguments, len(self.time))
        elif seeds and isinstance(self.time, tuple):
            raise ValueError(
                f"With the Seed {seeds[0]!r}, each instant is a run with scatter of its own. List "
                "the instants, as in time=np.arange(1, 51)."
            )

    def latent_space(
        self, device: torch.device, tolerance: float, refinement: int = 0
    ) -> LatentSpace:
        times = self._grid(tolerance, refinement) if isinstance(self.time, tuple) else self.time
        return LatentSpace(self.joint_inputs, {} if times is None else {"t": times}, times, device)

    def can_refine(self, latent: LatentSpace) -> bool:
        return isinstance(self.time, tuple) and latent.instants < _FINEST_REFINEMENT

    def _grid(self, tolerance: float, refinement: int) -> np.ndarray:
        start, end = self.time
        # Without a process every path may peak at the same time, so a grid's errors do not average.
        steps = 120.0 if any(part.process for part in self.joint_inputs.typical.values()) else 480.0
        for part in self.joint_inputs.typical.values():
            if isinstance(part.process, RandomProcess):
                # A grid misses about β²(1 − ρ)/12 of a smooth process's peaks, where ρ is the
                # correlation over a step: half the tolerance at β = 6.
                loss = 0.1 if part.accumulated else tolerance / 6
                steps = max(steps, (end - start) / part.process.lag_at(loss))
            elif isinstance(part.process, PulseProcess):
                steps = max(steps, 4 * (end - start) / part.process.period)
        count = 120 * math.ceil(steps / 120)  # years and months of a usual life fall on the grid
        check_limit("instants", count + 1, "Shorten the time span, or give the instants yourself.")
        return np.linspace(start, end, count * 2**refinement + 1)

    def modelled_outputs(self, outputs: Sequence[str]) -> list[str]:
        self.cut_sets(outputs)
        return list(outputs)

    @property
    def cut_modes(self) -> list[str]:
        """The modes that `system` names."""
        return [] if isinstance(self.system, str) else [m for cut in self.system for m in cut]

    def cut_sets(self, modes: Sequence[str]) -> list[CutSet]:
        if self.system == "series":
            return [(i,) for i in range(len(modes))]
        if self.system == "parallel":
            return [tuple(range(len(modes)))]
        return [
            tuple(sorted({modes.index(checks.one_of(m, modes, "mode in system=,")) for m in cut}))
            for cut in self.system
        ]

    def _setting(self) -> dict[str, Any]:
        time = None if self.time is None else summary_of(np.asarray(self.time))
        return {"time": time, "system": self.system} | ({"history": True} if self.history else {})


def _checked_time(time: Any) -> Any:
    if time is None:
        return None
    if isinstance(time, tuple) and len(time) == 2:
        return checks.bounds(time, "time")
    try:
        times = np.asarray(time, dtype=float)
    except (TypeError, ValueError):
        times = np.empty(0)
    if times.ndim != 1 or not len(times) or not np.isfinite(times).all():
        raise ValueError("time must be (start, end), or a 1-D array of finite instants.")
    if np.any(np.diff(times) <= 0):
        raise ValueError("The instants in time must increase. Sort them, and drop repeats.")
    check_limit("instants", len(times))
    return times.copy()


def _checked_system(system: Any) -> str | list[list[str]]:
    if isinstance(system, str):
        return checks.one_of(system, ("series", "parallel"), "system")
    collections = list | tuple | set | frozenset
    if not (
        isinstance(system, collections)
        and system
        and all(isinstance(cut, collections) and cut for cut in system)
    ):
        raise ValueError(
            'system must be "series", "parallel" or a list of cut sets, as in [["a", "b"], ["c"]].'
        )
    return sorted(sorted(cut, key=str) for cut in system)
