"""Outputs of the simulator that the cost names, such as a mass, as functions of the design."""

from collections.abc import Mapping

import torch
from torch import Tensor

from tvbo.learning.fitters import views_of_varying
from tvbo.learning.task import Task
from tvbo.models.ensemble import KrigingEnsemble
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import RandomStream

_SAMPLES = 64  # of the inputs, each with its mirror image, so that linear effects cancel exactly


class CostOutputs:
    """A surrogate of each, averaged over the random inputs at the first instant."""

    def __init__(self, task: Task, earlier: "CostOutputs | None") -> None:
        observed, self._space, self._latent = task.observed, task.space, task.latent
        self.runs = len(observed)
        views = views_of_varying(task.space)
        self._models: dict[str, KrigingEnsemble] = {}
        self._logarithmic = set()  # a mass or a volume is a product, which is linear in logarithms
        for name, y in observed.cost_outputs.items():
            X, y = observed.points[y.isfinite()][:, task.space.varying], y[y.isfinite()]
            if (y > 0).all():
                self._logarithmic.add(name)
                y = y.log()
            start = earlier._models[name] if earlier else None  # noqa: SLF001
            self._models[name] = KrigingEnsemble(X, y, members=2, views=views).fit(start)
        u = RandomStream(0, task.device).normal(_SAMPLES, task.latent.dim)
        u = torch.cat([u, -u]) / u.square().mean(0).sqrt()
        self._draw = task.latent.draw(u).at(u.new_zeros(len(u), 1, dtype=torch.long))

    def __call__(self, design: Design) -> Mapping[str, tuple[float, float]]:
        """Each output's mean, and the surrogate's standard deviation of that."""
        X, found = self._points(design)[:, self._space.varying], {}
        for name, model in self._models.items():
            mean, variance = model.predict(X)
            error = variance.sqrt()
            if name in self._logarithmic:
                mean, error = mean.exp(), mean.exp() * error
            found[name] = float(mean.mean()), float(error.mean())
        return found

    def least_known(self, design: Design) -> Tensor:
        """Points at this design, in the order in which a run there would help."""
        points = self._points(design).unique(dim=0)
        variances = [m.predict(points[:, self._space.varying])[1] for m in self._models.values()]
        return points[torch.stack([v / v.max() for v in variances]).sum(0).argsort(descending=True)]

    def _points(self, design: Design) -> Tensor:
        return self._space.points(self._latent.values(self._draw, design))[:, 0]
