"""How likely is a cantilever to sag too far? CalculiX computes each deflection.

This needs the `ccx` program (the Debian package is calculix-ccx). Beam theory solves the same
problem exactly, so the estimate is printed beside the true probability.
"""

from pathlib import Path

import numpy as np
from scipy import stats

import tvbo

LENGTH, WIDTH, HEIGHT, ALLOWED_SAG = 2.0, 0.05, 0.04, 0.015
DECK = Path(__file__).parent / "cantilever" / "beam.tpl"


def read_margin(folder):
    sag = float((folder / "beam.dat").read_text().split()[-1])
    return ALLOWED_SAG - sag


cantilever = tvbo.Command(
    ["ccx", "-i", "beam"], templates={"beam.inp": DECK}, read=read_margin, timeout=60
)
inputs = {
    "load": tvbo.lognormal(190.0, cov=0.15),
    "modulus": tvbo.lognormal(210e9, cov=0.05),
    "width": tvbo.lognormal(WIDTH, cov=0.02),
    "height": tvbo.lognormal(HEIGHT, cov=0.02),
}


def beam_theory_pf():
    """The sag is 4 P L³ / E b h³, a product of lognormals, so its logarithm is normal."""
    powers = {"load": 1, "modulus": -1, "width": -1, "height": -3}
    median = 4 * LENGTH**3 * np.prod([inputs[name].median() ** p for name, p in powers.items()])
    covs = {name: law.std() / law.mean() for name, law in inputs.items()}
    log_variance = sum(p**2 * np.log1p(covs[name] ** 2) for name, p in powers.items())
    return stats.norm.sf(np.log(ALLOWED_SAG / median) / np.sqrt(log_variance))


if __name__ == "__main__":
    result = tvbo.failure_probability(tvbo.Problem(cantilever, inputs), seed=0)
    low, high = result.interval
    print(f"CalculiX, {result.calls} runs: {result.pf:.3e} (95 %: {low:.3e} to {high:.3e})")
    print(f"Beam theory:       {beam_theory_pf():.3e}")
