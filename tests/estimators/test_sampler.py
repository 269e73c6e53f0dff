"""The importance density while its integrand changes."""

import pytest
import torch
from scipy import stats

import tvbo
from tvbo.estimators.integrand import Outcome, sharp
from tvbo.estimators.sampler import Sampler
from tvbo.tensors import RandomStream

CPU = torch.device("cpu")


class Planes:
    """Fails beyond any of these distances, each along a diagonal of its own."""

    events = (None,)

    def __init__(self, *distances):
        self.distances = torch.tensor(distances, dtype=torch.float64)

    def __call__(self, draw):
        along = draw.u.view(len(draw.u), 2, -1).sum(2) / (draw.u.shape[1] / 2) ** 0.5
        margin = (self.distances - along).amin(1, keepdim=True)
        instants = torch.zeros_like(margin, dtype=torch.long)
        return Outcome(torch.special.log_ndtr(-sharp(margin)), instants, draw)


def test_a_region_outlasts_a_larger_one_that_proves_false():
    problem = tvbo.Problem(lambda **x: 1.0, {f"x{i}": stats.norm() for i in range(40)})
    sampler = Sampler(problem.latent_space(CPU, 0.05), RandomStream(0, CPU))
    for planes in [Planes(5, 30)] * 3 + [Planes(5, 2)] * 8 + [Planes(5, 5)] * 2:
        population = sampler.adapt(planes, 2048)
    pf = population.log_masses.exp().sum().item()
    assert pf == pytest.approx(2 * stats.norm.sf(5), rel=0.3)
