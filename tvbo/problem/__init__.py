"""What the user describes, and its map from standard normal space."""

from tvbo.problem.constraints import Extreme, Integral
from tvbo.problem.design import Catalogue, Equality
from tvbo.problem.evidence import Measured, Survived
from tvbo.problem.inputs.discrete import Choice
from tvbo.problem.inputs.distributions import gumbel, lognormal, normal, weibull
from tvbo.problem.inputs.fields import RandomField
from tvbo.problem.inputs.processes import Accumulated, PulseProcess, RandomProcess
from tvbo.problem.inputs.seed import Seed
from tvbo.problem.problem import Problem
from tvbo.problem.spectral import SpectralProblem

__all__ = [
    "Accumulated",
    "Catalogue",
    "Choice",
    "Equality",
    "Extreme",
    "Integral",
    "Measured",
    "Problem",
    "PulseProcess",
    "RandomField",
    "RandomProcess",
    "Seed",
    "SpectralProblem",
    "Survived",
    "gumbel",
    "lognormal",
    "normal",
    "weibull",
]
