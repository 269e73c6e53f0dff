"""Your own learning function, with its own stopping rule, against the default method."""

import torch
from botorch.acquisition import AcquisitionFunction

import tvbo


class LikelyMistake(AcquisitionFunction):
    """The chance that the predicted sign is wrong, times the prediction's standard deviation."""

    def forward(self, X):  # batch × 1 × d normal scores → batch
        posterior = self.model.posterior(X)
        mean, std = posterior.mean.flatten(), posterior.variance.flatten().sqrt()
        return torch.special.ndtr(-mean.abs() / std) * std


def is_settled(values):
    return bool(values.max() < 0.005)


mine = tvbo.methods.AKMCS(acquisition=LikelyMistake, stop=is_settled, max_cov=0.1)

# For a real comparison, ask for more seeds and problems, and pass an executor.
# The store keeps what is done, so a second run of this file only reports.
comparison = tvbo.compare(
    {"mine": mine, "auto": "auto"}, ["four-branch"], seeds=1, store="results/mine"
)
print(comparison)
comparison.plot("results/mine/error-against-calls.png")
