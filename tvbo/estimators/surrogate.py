"""What a method can ask of a surrogate at one design, whatever the kind of problem."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from torch import Tensor

from tvbo.estimators.integrand import Integrand, Population
from tvbo.estimators.uncertainty import Region, Uncertainty
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import RandomStream

Response = Callable[[Design], Tensor]  # a design → each event's log probability
BLUR = 0.12  # steps are smoothed over this many standard deviations of the latent space


class SurrogateLimitState(ABC):
    """Attributes: `plug_in` integrates the surrogate's mean. `predictive` is what the sampler
    should adapt to; populations passed to the methods here come from it."""

    plug_in: Integrand
    predictive: Integrand

    @abstractmethod
    def uncertainty(
        self, population: Population, stream: RandomStream, crash_region: Region | None
    ) -> Uncertainty:
        """The surrogate's error, outside the `crash_region`, where no run can be made."""

    @abstractmethod
    def response(self, population: Population, size: int, optimism: float) -> Response:
        """The probabilities at nearby designs, from `size` of these samples: smooth in the design,
        and right up to a factor. `optimism` shifts the surrogate by so many standard deviations."""
