"""The surrogates, as BoTorch models that work on their own."""

from tvbo.models.censored import CensoredKriging, IntervalKriging
from tvbo.models.ensemble import KrigingEnsemble
from tvbo.models.kriging import Kriging

__all__ = ["CensoredKriging", "IntervalKriging", "Kriging", "KrigingEnsemble"]
