"""Time-variant reliability analysis and design of expensive simulators."""

from tvbo import benchmarks, estimators, methods, spectra
from tvbo.comparison.compare import compare
from tvbo.comparison.result import Comparison
from tvbo.models.kriging import Kriging
from tvbo.problem import (
    Accumulated,
    Catalogue,
    Choice,
    Equality,
    Extreme,
    Integral,
    Measured,
    Problem,
    PulseProcess,
    RandomField,
    RandomProcess,
    Seed,
    SpectralProblem,
    Survived,
    gumbel,
    lognormal,
    normal,
    weibull,
)
from tvbo.results.result import Result
from tvbo.simulators.command import Command, CommandError
from tvbo.storage.run import Trial
from tvbo.storage.store import StoreError
from tvbo.study.solve import failure_probability, optimize
from tvbo.study.study import NotConvergedWarning, Study
from tvbo.study.trade_off import TradeOff, trade_off

__all__ = [
    "Accumulated",
    "Catalogue",
    "Choice",
    "Command",
    "CommandError",
    "Comparison",
    "Equality",
    "Extreme",
    "Integral",
    "Kriging",
    "Measured",
    "NotConvergedWarning",
    "Problem",
    "PulseProcess",
    "RandomField",
    "RandomProcess",
    "Result",
    "Seed",
    "SpectralProblem",
    "StoreError",
    "Study",
    "Survived",
    "TradeOff",
    "Trial",
    "benchmarks",
    "compare",
    "estimators",
    "failure_probability",
    "gumbel",
    "lognormal",
    "methods",
    "normal",
    "optimize",
    "spectra",
    "trade_off",
    "weibull",
]
