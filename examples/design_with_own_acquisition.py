"""A new acquisition in the default method, which sizes a tie for a bound on its probability."""

import torch
from botorch.acquisition import AcquisitionFunction

import tvbo


class NearbyMistakes(AcquisitionFunction):
    """The misclassified probability of the reference points, counted by their correlation."""

    def __init__(self, model, X_ref, weights):  # tvbo passes the arguments that are named here
        super().__init__(model)
        posterior = model.posterior(X_ref)
        self.X_ref, self.variance = X_ref, posterior.variance.flatten()
        self.mistakes = weights * torch.special.ndtr(
            -posterior.mean.flatten().abs() / self.variance.sqrt()
        )

    def forward(self, X):  # batch × 1 × d → batch
        covariance = self.model.posterior_covariance(X[:, 0], self.X_ref)
        variance = self.model.posterior(X).variance.flatten()
        return covariance.square() / self.variance @ self.mistakes / variance


problem = tvbo.Problem(
    lambda area, strength, load: area * strength - load,
    {"strength": tvbo.lognormal(300, cov=0.1), "load": tvbo.gumbel(100, cov=0.2)},
    design={"area": (0.3, 2)},
)
method = tvbo.methods.Auto(acquisition=NearbyMistakes)
print(tvbo.optimize(problem, lambda area: area, max_pf=1e-4, method=method, seed=0))
