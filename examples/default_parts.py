"""tvbo's default model and acquisition in a plain BoTorch loop, on two standard normal inputs."""

import torch
from botorch.optim import optimize_acqf_discrete

from acquisitions import ValueOfInformation
from tvbo.models import KrigingEnsemble


def simulator(X):
    return 2 - X[:, :1] + 0.3 * torch.sin(2 * X[:, 1:])


torch.manual_seed(0)
sample = torch.randn(20_000, 2, dtype=torch.float64)
X = 8 * torch.rand(8, 2, dtype=torch.float64) - 4
model = KrigingEnsemble(X, simulator(X)).fit()
for _ in range(8):
    # The look-ahead needs only the samples whose sign is least sure.
    mean, variance = model.predict(sample)
    unsure = sample[(mean.abs() / variance.sqrt()).argsort()[:300]]
    new, _ = optimize_acqf_discrete(ValueOfInformation(model, unsure), q=2, choices=unsure)
    X = torch.cat([X, new])
    model = KrigingEnsemble(X, simulator(X)).fit(start=model)
    print(f"{len(X)} runs: pf = {(model.predict_mean(sample) <= 0).double().mean():.4f}")
print(f"The simulator itself: pf = {(simulator(sample) <= 0).double().mean():.4f}")
