"""Bayesian updating: what is given weights each sample, and narrows the space that is sampled.

Measurements bear on a few directions of the latent space. Along those, a normal approximation of
the posterior takes the place of the prior, so that a precise or a surprising measurement costs no
more samples than a vague one. The weights correct for the approximation exactly.
"""

import copy
from dataclasses import dataclass

import numpy as np
import torch
from scipy import stats
from torch import Tensor

from tvbo.problem.base import BaseProblem
from tvbo.problem.columns import Columns
from tvbo.problem.evidence import Given, Measured, Survived
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import Draw, LatentSpace
from tvbo.tensors import RandomStream, effective_size, tensor

IMPLAUSIBLE = 1e-8  # evidence with a smaller chance speaks against the inputs, not of the structure
_SAMPLES, _MOST_ROUNDS = 1024, 16  # of fitting the posterior; each round can narrow it threefold
_ENOUGH = 0.15  # the share of the samples that a round's weights must be worth
_WIDENING = 2.0  # of the posterior's variance, since its tails may be heavier than normal
_WIDE = 2.0  # the first round's standard deviation, which reaches what the prior hardly does


@dataclass(frozen=True)
class Narrowing:
    """A map of the latent space: coordinates x along `directions` become `mean + x @ matrix`."""

    directions: Tensor  # orthonormal rows
    mean: Tensor
    matrix: Tensor

    def __call__(self, v: Tensor) -> Tensor:
        x = v @ self.directions.T
        return v + (self.mean + x @ self.matrix - x) @ self.directions

    def log_ratio(self, v: Tensor) -> Tensor:
        """The prior's log density at the image of `v`, less the standard normal's at `v`."""
        x = v @ self.directions.T
        squares = x.square().sum(1) - (self.mean + x @ self.matrix).square().sum(1)
        return squares / 2 + self.matrix.slogdet().logabsdet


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

    def _log_likelihoods(self, draw: Draw) -> Tensor:
        count, instants = len(draw.u), [instant for *_, instant in self._facts]
        columns = torch.as_tensor(instants, device=draw.u.device).expand(count, -1)
        values, found = self._latent.values(draw.at(columns), self._design), []
        for i, (fact, own, _) in enumerate(self._facts):
            table = {
                n: values[n].expand(count, len(instants))[:, i].cpu().numpy() for n in own.names
            }
            found.append(fact.log_likelihood(own.arrays(table)))
        return tensor(np.stack(found, 1), draw.u.device).clamp(min=-1e200)

    def _fitted(self, touched: list[tuple[str, int]]) -> Narrowing:
        """The cross-entropy method, with the likelihood raised to a power that grows to one."""
        latent, stream = self._latent, RandomStream(0, self._latent.device)
        directions = _directions(latent, touched)
        identity = torch.eye(len(directions), dtype=torch.float64, device=latent.device)
        narrowing = Narrowing(directions, identity[0] * 0, identity * _WIDE)
        peaks = identity.new_full((len(self._facts),), -torch.inf)  # of the log likelihoods
        powers = torch.logspace(0, -12, 73, dtype=torch.float64, device=latent.device)
        for _ in range(_MOST_ROUNDS):
            v = stream.normal(_SAMPLES, latent.dim)
            u = narrowing(v)
            each = torch.cat([self._log_likelihoods(latent.draw(b)) for b in u.split(latent.block)])
            peaks = peaks.maximum(each.amax(0))
            tempered = each.sum(1, keepdim=True) * powers + narrowing.log_ratio(v)[:, None]
            sizes = effective_size(tempered)
            power = int((sizes >= min(_ENOUGH * _SAMPLES, float(sizes.max()) / 2)).int().argmax())
            weights, x = tempered[:, power].softmax(0), u @ directions.T
            mean = weights @ x
            variances, axes = torch.linalg.eigh(((x - mean).T * weights) @ (x - mean))
            spread = (_WIDENING * variances).clamp(1e-12, 1).sqrt()
            narrowing = Narrowing(directions, mean, axes * spread @ axes.T)
            if power == 0:
                break
        self._log_scale = tempered[:, 0].logsumexp(0) - np.log(_SAMPLES)
        # The best compromise between the inputs and the measurements has a chi-squared misfit.
        own_scale = peaks.new_tensor([fact.likelihood is not None for fact, *_ in self._facts])
        misfit = (x.square().sum(1) - 2 * (each - peaks * own_scale).sum(1)).min()
        freedom = max(len(self._facts), len(directions))
        if peaks.min() <= -1e200 or misfit > stats.chi2.isf(IMPLAUSIBLE, freedom):
            raise ValueError(
                "The inputs make the measurements in given= nearly impossible: their chance is "
                f"below {IMPLAUSIBLE:g}. Check their units and errors, or widen the distributions."
            )
        return narrowing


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
