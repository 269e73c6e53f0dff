"""The data of a result. Its summary and its plots read these, and `Result` adds them on."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy import special


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ResultFields:
    pf: float
    interval: tuple[float, float]
    converged: bool = False
    reason: str = ""
    calls: int = 0
    method: str = ""
    pf_by_mode: dict[str, float] = field(default_factory=dict)
    pf_first_by_mode: dict[str, float] = field(default_factory=dict)
    importance: dict[str, float] = field(default_factory=dict)
    times: np.ndarray | None = None
    pf_curve: np.ndarray | None = None
    pf_curve_interval: tuple[np.ndarray, np.ndarray] | None = None
    # The 95 % errors of the curve's steps: a relative one that neighbours share, and their own.
    step_errors: tuple[np.ndarray, np.ndarray] | None = None
    continuous_time: bool = False
    design: dict[str, float] | None = None
    cost: float | None = None
    cost_interval: tuple[float, float] | None = None
    cost_parts: dict[str, float] = field(default_factory=dict)
    cost_evaluations: int | None = None
    active: list[str] = field(default_factory=list)
    landscape: dict[str, dict[str, list[Any]]] = field(default_factory=dict)
    runs: dict[str, np.ndarray] = field(default_factory=dict)
    history: list[dict[str, float]] = field(default_factory=list)
    model_changes: list[str] = field(default_factory=list)
    basis: dict[str, Any] = field(default_factory=dict)  # the inputs and targets, for the report

    @property
    def beta(self) -> float:
        """The reliability index, −Φ⁻¹(pf)."""
        return float(-special.ndtri(self.pf))
