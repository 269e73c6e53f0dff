"""Bayesian updating: what is given weights each sample, and narrows the space that is sampled."""

import copy
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from tvbo.estimators.narrowing import FEW_DIRECTIONS, Narrowing, by_cross_entropy, by_linearizing
from tvbo.problem.base import BaseProblem
from tvbo.problem.columns import Columns
from tvbo.problem.evidence import Given, Measured, Survived
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.tensors import RandomStream, effective_size, tensor

_IMPLAUSIBLE = 1e-8  # evidence with a smaller chance shows that the inputs are wrong
_SAMPLES = 1024  # on which the narrowing is checked
_FEWEST_EFFECTIVE = 5  # of those; with fewer, even the estimate's error could not be trusted
_IMPOSSIBLE = -1e200  # stands for the logarithm of a likelihood of zero


class Conditioning:
    """Attributes:
    survived: How many of the first instants are known to have been survived.
    last: The latest instant of which anything is known.
    narrowing: None if no random input is measured.
    """

    def __init__(
        self, given: Given, problem: BaseProblem, latent: LatentSpace, design: Design
    ) -> None:
        self._latent, self._design = latent, design
        times, inputs = np.zeros(1) if latent.times is None else latent.times, latent.inputs
        until = max((fact.until for fact in given if isinstance(fact, Survived)), default=-np.inf)
        self.survived = min(int((times <= until + 1e-9 * np.ptp(times)).sum()), len(times) - 1)
        self._facts: list[tuple[Measured, Columns, int]] = []
        touched: set[tuple[str, int]] = set()
        for fact in (fact for fact in given if isinstance(fact, Measured)):
            instant = 0 if fact.t is None else int(np.abs(times - fact.t).argmin())
            columns = Columns(inputs, fact.names(problem))
            self._facts.append((fact, columns, instant))
            names = {name for column in columns.names for name in inputs.lineage(column)}
            names = with_dependants(latent, names) & set(latent.score_names)
            touched |= {(name, instant * (name in latent.processes)) for name in names}
        self.last = max([self.survived - 1, 0, *(instant for *_, instant in self._facts)])
        self.narrowing = self._fitted(sorted(touched)) if touched else None

    def at(self, design: Design) -> "Conditioning":
        """The same evidence on another design, with this one's narrowing."""
        other = copy.copy(self)
        other._design = design  # noqa: SLF001
        return other

    def log_weights(self, v: Tensor, draw: Draw) -> Tensor:
        """The measurements' weights, up to a factor, for the `draw` of the narrowed `v`."""
        if self.narrowing is None:
            return v.new_zeros(len(v))
        return self._log_likelihoods(draw).sum(1) + self.narrowing.log_ratio(v) - self._log_scale

    def _arguments(self, draw: Draw) -> Iterator[tuple[Measured, dict[str, np.ndarray]]]:
        """Each measurement, with the values that its quantity takes."""
        count, instants = len(draw.u), [instant for *_, instant in self._facts]
        columns = torch.as_tensor(instants, device=draw.u.device).expand(count, -1)
        values = self._latent.values(draw.at(columns), self._design)
        for i, (fact, own, _) in enumerate(self._facts):
            table = {
                n: values[n].expand(count, len(instants))[:, i].cpu().numpy() for n in own.names
            }
            yield fact, own.arrays(table)

    def _log_likelihoods(self, draw: Draw) -> Tensor:
        found = [fact.log_likelihood(arguments) for fact, arguments in self._arguments(draw)]
        return tensor(np.stack(found, 1), draw.u.device).clamp(min=_IMPOSSIBLE)

    def _residuals(self, draw: Draw) -> Tensor:
        """A measurement with a likelihood of its own has none."""
        found = [
            np.zeros(len(draw.u)) if fact.likelihood else fact.residuals(arguments)
            for fact, arguments in self._arguments(draw)
        ]
        return tensor(np.stack(found, 1), draw.u.device)

    def _in_blocks(self, function: Callable[[Draw], Tensor], u: Tensor) -> Tensor:
        return torch.cat([function(self._latent.draw(b)) for b in u.split(self._latent.block)])

    def _fitted(self, touched: list[tuple[str, int]]) -> Narrowing:
        """Raises if the measurements cannot be, or cannot be sampled."""
        latent, stream = self._latent, RandomStream(0, self._latent.device)
        directions, peaks = _directions(latent, touched), []

        def log_likelihoods(u: Tensor) -> Tensor:
            each = self._in_blocks(self._log_likelihoods, u)
            peaks.append(each.amax(0))
            return each

        if len(directions) <= FEW_DIRECTIONS:
            narrowing = by_cross_entropy(directions, log_likelihoods, stream)
        else:
            residuals = partial(self._in_blocks, self._residuals)
            narrowing = by_linearizing(directions, residuals, stream)
        v = stream.normal(1 + _SAMPLES, latent.dim)
        v[0] = 0  # in many directions, no sample comes near the centre
        u = narrowing(v)
        each = log_likelihoods(u)
        self._check_plausible(u @ directions.T, each, torch.stack(peaks).amax(0))
        log_weights = (each.sum(1) + narrowing.log_ratio(v))[1:]
        if len(directions) > FEW_DIRECTIONS and effective_size(log_weights) < _FEWEST_EFFECTIVE:
            raise ValueError(
                f"The measurements in given= bear on {len(directions)} random terms, and are too "
                "precise to sample there. Give each as a smooth quantity with std=, or widen "
                "their errors."
            )
        self._log_scale = log_weights.logsumexp(0) - np.log(_SAMPLES)
        return narrowing

    def _check_plausible(self, x: Tensor, log_likelihoods: Tensor, peaks: Tensor) -> None:
        """The best compromise between the inputs and the measurements has a chi-squared misfit."""
        own_scale = peaks.new_tensor([fact.likelihood is not None for fact, *_ in self._facts])
        misfit = (x.square().sum(1) - 2 * (log_likelihoods - peaks * own_scale).sum(1)).min()
        freedom = max(len(self._facts), x.shape[1])
        if peaks.min() <= _IMPOSSIBLE or misfit > stats.chi2.isf(_IMPLAUSIBLE, freedom):
            raise ValueError(
                "The inputs make the measurements in given= nearly impossible: their chance is "
                f"below {_IMPLAUSIBLE:g}. Check their units and errors, or widen the distributions."
            )


def with_dependants(latent: LatentSpace, names: set[str]) -> set[str]:
    """These inputs, and all that correlations or copulas tie to them."""
    groups = [*latent.inputs.correlation, *(copula.names for copula in latent.inputs.copulas)]
    for _ in groups:
        names = names | {name for group in groups if names.intersection(group) for name in group}
    return names


def _directions(latent: LatentSpace, touched: list[tuple[str, int]]) -> Tensor:
    """An orthonormal basis of the latent directions that move these scores at these instants."""
    names = latent.score_names
    axes = torch.eye(len(names), dtype=torch.float64, device=latent.device)
    instants = torch.as_tensor([instant for _, instant in touched], device=latent.device)
    scores = latent.attainable(axes[[names.index(name) for name, _ in touched]], instants)
    _, sizes, directions = torch.linalg.svd(latent.lift(scores, instants), full_matrices=False)
    return directions[: max(1, int((sizes > 1e-6).sum()))]
