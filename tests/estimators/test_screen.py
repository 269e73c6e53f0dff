"""The screen of instants, against a surrogate evaluated at every one."""

import numpy as np
import pytest
import torch
from scipy import stats

import tvbo
from tvbo.estimators.limit_state import System
from tvbo.estimators.sampler import Sampler
from tvbo.estimators.surrogate_margins import SurrogateMargins
from tvbo.models.gaussian import GaussianModel
from tvbo.models.predictor import ModelPredictor
from tvbo.problem.arguments import ArgumentSpace
from tvbo.tensors import RandomStream

CPU, TIMES = torch.device("cpu"), np.linspace(0, 1, 401)


class UnexploredEnd(GaussianModel):
    """Sure of a weakest instant at t = 0.2, and ignorant past t = 0.9."""

    train_inputs, train_targets = (torch.zeros(1000, 2),), torch.zeros(1000)

    def moments(self, X):
        load, t = X.unbind(-1)
        return 2 - load + 30 * (t - 0.2).abs().clamp(max=0.5), (0.01 + 8 * (t > 0.9).double()) ** 2

    def posterior_covariance(self, X1, X2):
        return torch.diag(self.moments(X1)[1])


def test_doubt_far_from_the_weakest_instant_is_counted():
    problem = tvbo.Problem(lambda load, t: 0, {"load": stats.norm()}, time=TIMES)
    latent, stream = problem.latent_space(CPU, 0.05), RandomStream(0, CPU)
    sampler, space = Sampler(latent, stream), ArgumentSpace(problem.arguments, latent, [{}])
    system, units = System(["margin"], [(0,)]), torch.ones(1, dtype=torch.float64)
    predictor = ModelPredictor(UnexploredEnd(), lambda points: points)
    limit_state = SurrogateMargins(sampler, space, {}, [None], system, [predictor], units)
    doubt = limit_state.uncertainty(
        sampler.population(limit_state.predictive, 20_000), stream, None
    )
    in_doubt = stats.norm.expect(lambda load: stats.norm.cdf((load - 17) / 8.01), ub=2)
    assert doubt.pf.item() == pytest.approx(stats.norm.sf(2), rel=0.03)
    assert doubt.misclassified.item() == pytest.approx(in_doubt, rel=0.05)
