import pytest
import torch

import tvbo

CPU = torch.device("cpu")


@pytest.fixture
def latent_of():
    """The latent space of a problem with these inputs."""

    def build(inputs, tolerance=0.05, **options):
        return tvbo.Problem(None, inputs, **options).latent_space(CPU, tolerance)

    return build


@pytest.fixture
def sample():
    """Each input as an array of `samples × instants`, at the latent vectors `u` or random ones."""

    def draw(latent, u=100_000, design=None):
        if isinstance(u, int):
            u = torch.randn(u, latent.dim, generator=torch.Generator().manual_seed(0)).double()
        values = latent.values(latent.draw(u), design or {})
        return {name: x.expand(len(u), latent.instants).numpy() for name, x in values.items()}

    return draw


@pytest.fixture
def covariance(sample):
    """The exact covariance over time of two inputs that are linear in the latent vector."""

    def exact(latent, first, second=None):
        at_zero = sample(latent, torch.zeros(1, latent.dim, dtype=torch.float64))
        at_axes = sample(latent, torch.eye(latent.dim, dtype=torch.float64))
        a, b = (at_axes[name] - at_zero[name] for name in (first, second or first))
        return a.T @ b

    return exact
