"""The surrogates, as BoTorch models that work on their own."""

from tvbo.models.censored import CensoredKriging, IntervalKriging
from tvbo.models.ensemble import KrigingEnsemble
from tvbo.models.kriging import Kriging
from tvbo.models.piecewise import Envelope, TwoRegimes
from tvbo.models.pooled import PooledKriging
from tvbo.models.power_laws import PowerLawKriging
from tvbo.models.scatter.regression import ScatterRegression

__all__ = [
    "CensoredKriging",
    "Envelope",
    "IntervalKriging",
    "Kriging",
    "KrigingEnsemble",
    "PooledKriging",
    "PowerLawKriging",
    "ScatterRegression",
    "TwoRegimes",
]
