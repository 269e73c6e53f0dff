"""BoTorch acquisition functions for reliability analysis and contour estimation.

Each maps `batch × q × d` candidates to `batch` values, is to be maximized, and knows about
pending points. Importing the package also makes U, EFF and the look-ahead available to Ax.
"""

from acquisitions import _input_constructors  # noqa: F401
from acquisitions.contour import ExpectedFeasibility, LogExpectedFeasibility, UFunction
from acquisitions.improvement import MixedExpectedImprovement
from acquisitions.lookahead import ValueOfInformation
from acquisitions.states import ExtremeCriterion, IntegralCriterion
from acquisitions.variance import VarianceReduction

__all__ = [
    "ExpectedFeasibility",
    "ExtremeCriterion",
    "IntegralCriterion",
    "LogExpectedFeasibility",
    "MixedExpectedImprovement",
    "UFunction",
    "ValueOfInformation",
    "VarianceReduction",
]
