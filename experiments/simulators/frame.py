"""The OpenSees frame of the examples, and a twin of it that is fast enough for Monte Carlo."""

import runpy
from pathlib import Path
from typing import Any

import numpy as np

import tvbo

_NEWTON_STEPS = 3  # a bilinear spring needs two


def example() -> dict[str, Any]:
    return runpy.run_path(str(Path(__file__).parents[2] / "examples" / "opensees_frame.py"))


def twin() -> tvbo.Problem:
    """With stiff members, the frame is one mass on a bilinear spring."""
    frame = example()
    height, mass, step, hardening = (frame[n] for n in ("HEIGHT", "MASS", "STEP", "HARDENING"))
    k = 4 * frame["HINGE_STIFFNESS"] / height**2 / mass
    c = 2 * frame["DAMPING"] * k**0.5

    def margin(yield_moment: np.ndarray, shaking: np.ndarray) -> np.ndarray:
        strength = (1 - hardening) * 4 * yield_moment / height / mass
        drifts, (x, v, a, spring) = np.zeros_like(shaking), np.zeros((4, len(shaking)))
        for instant, ground in list(enumerate((frame["ENVELOPE"] * shaking).T))[1:]:
            move = 0 * x
            for _ in range(_NEWTON_STEPS + 1):
                trial = spring + (1 - hardening) * k * move
                new_spring = trial.clip(-strength, strength)
                new_v, new_a = 2 * move / step - v, 4 * (move / step - v) / step - a
                residual = new_a + c * new_v + hardening * k * (x + move) + new_spring + ground
                tangent = k * np.where(trial == new_spring, 1, hardening)
                move = move - residual / (4 / step**2 + 2 * c / step + tangent)
            x, v, a, spring = x + move, new_v, new_a, new_spring
            drifts[:, instant] = x
        return frame["ALLOWED_DRIFT"] - np.abs(drifts)

    return tvbo.Problem(margin, frame["inputs"], time=frame["TIMES"], history=True, vectorized=True)
