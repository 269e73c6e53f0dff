"""What a method can ask of a surrogate at one design, whatever the kind of problem."""

from abc import ABC, abstractmethod

from tvbo.estimators.integrand import Integrand, Population
from tvbo.estimators.response import Response
from tvbo.estimators.uncertainty import CrashRegion, Uncertainty
from tvbo.tensors import RandomStream


class SurrogateLimitState(ABC):
    """Attributes: `plug_in` integrates the surrogate's mean. `predictive` is what the sampler
    should adapt to; populations passed to the methods here come from it."""

    plug_in: Integrand
    predictive: Integrand

    @abstractmethod
    def uncertainty(
        self, population: Population, stream: RandomStream, crash_region: CrashRegion | None
    ) -> Uncertainty:
        """The surrogate's error, outside the `crash_region`, where no run can be made."""

    @abstractmethod
    def response(self, population: Population, size: int, optimism: float) -> Response:
        """The probabilities at nearby designs, from `size` of these samples.

        `optimism` shifts the surrogate to the safe side by so many standard deviations.
        """
