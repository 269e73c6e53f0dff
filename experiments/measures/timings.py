"""Timings of tvbo's parts. Each compares its contenders within one process."""

import time
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from botorch.models import SingleTaskGP
from scipy import stats
from torch import Tensor

import tvbo
from acquisitions import ValueOfInformation
from experiments.measures import study_options
from experiments.runner import Record, Replication, measured

_BLOCK = 5000  # BoTorch copies the training points for each candidate, so it needs blocks


@torch.no_grad()
def prediction(replication: Replication) -> Record:
    """Mean and variance at 200,000 points, by `tvbo.Kriging` and by `SingleTaskGP`."""
    X, Y, points = _data(replication, 2000 if replication.quick else 200_000)
    kriging, stock = tvbo.Kriging(X, Y).fit(), SingleTaskGP(X, Y).eval()

    def predict(model: torch.nn.Module, points: Tensor) -> tuple[Tensor, Tensor]:
        posterior = model.posterior(points[:, None])
        return posterior.mean.flatten(), posterior.variance.flatten()

    for model in (kriging, stock):
        predict(model, points[:10])  # the first call fills the caches
    with measured() as ours:
        mean, variance = predict(kriging, points)
    with measured() as theirs:
        for block in points.split(_BLOCK):
            predict(stock, block)
    exact = kriging(points[:500])
    difference = max(
        (mean[:500] - exact.mean).abs().max() / Y.std(),
        (variance[:500] - exact.variance).abs().max() / Y.var(),
    )
    return _race(ours, theirs["seconds"]) | {"difference": float(difference)}


def bulk_prediction(replication: Replication) -> Record:
    """Ten million points, and the memory that they take beyond their inputs and outputs."""
    X, Y, points = _data(replication, 10_000 if replication.quick else 10_000_000)
    kriging = tvbo.Kriging(X, Y).fit()
    with measured() as usage:
        mean, variance = kriging.predict(points)
    outputs = (mean.nbytes + variance.nbytes) / 1e9 if mean.is_cpu else 0.0
    return usage | {"extra_memory": max(0.0, usage["memory"] - usage["memory_before"] - outputs)}


@torch.no_grad()
def look_ahead(replication: Replication) -> Record:
    """1,000 candidates against 10,000 reference points, and the same by a fantasy for each."""
    candidates, references, tried = (20, 200, 2) if replication.quick else (1000, 10_000, 25)
    X, Y, points = _data(replication, candidates + references)
    model, (points, X_ref) = SingleTaskGP(X, Y).eval(), points.split([candidates, references])

    def misclassified(model: SingleTaskGP) -> Tensor:
        posterior = model.posterior(X_ref)
        return torch.special.ndtr(-posterior.mean.abs() / posterior.variance.sqrt()).mean()

    before = misclassified(model)
    with measured() as ours:
        values = ValueOfInformation(model, X_ref)(points[:, None])
    with measured() as theirs:
        after = [
            misclassified(model.condition_on_observations(x, model.posterior(x).mean))
            for x in points[:tried, None]
        ]
    difference = ((before - torch.stack(after)) / values[:tried] - 1).abs().max()
    return _race(ours, theirs["seconds"] * candidates / tried) | {"difference": float(difference)}


def proposal(replication: Replication) -> Record:
    """The time to propose a point after 1,000 runs, of a margin too rough for them to settle."""

    def margin(**u: np.ndarray) -> np.ndarray:
        return 3 - sum(u.values()) / np.sqrt(6) + 0.3 * sum(np.sin(3 * x) for x in u.values())

    problem = tvbo.Problem(margin, {f"u{i}": stats.norm() for i in range(6)}, vectorized=True)
    runs, rng = 30 if replication.quick else 1000, np.random.default_rng(replication.seed)
    data = {name: rng.normal(0, 1.5, runs) for name in problem.inputs}
    options = study_options(replication) | {"data": data | {"margin": margin(**data)}}
    study, waits = tvbo.Study(problem, **options), []
    for _ in range(2 if replication.quick else 6):
        start = time.perf_counter()
        (trial,) = study.ask()
        waits.append(time.perf_counter() - start)
        study.tell(trial, margin(**trial.inputs))
    return {"first": waits[0], "later": np.mean(waits[1:]), "slowest": max(waits)}


def gpu_against_cpu(measure: Callable[[Replication], Record], replication: Replication) -> Record:
    measure(replace(replication, quick=True))  # CUDA loads its kernels on first use
    on_gpu, on_cpu = measure(replication), measure(replace(replication, device="cpu"))
    return _race({"seconds": on_gpu["seconds"]}, on_cpu["seconds"])


def _race(ours: dict[str, float], their_seconds: float) -> Record:
    record = ours | {"their_seconds": their_seconds, "speed_up": their_seconds / ours["seconds"]}
    if "memory" in ours:
        record["extra_memory"] = ours["memory"] - ours["memory_before"]
    return record


def _data(replication: Replication, count: int) -> tuple[Tensor, Tensor, Tensor]:
    """100 training points in six dimensions, their values, and `count` more points."""
    generator = torch.Generator().manual_seed(replication.seed)
    points = torch.rand(100 + count, 6, generator=generator, dtype=torch.float64)
    X, others = points.to(replication.device).split([100, count])
    return X, (4 * X).sin().sum(1, keepdim=True) - 2.5, others
