"""From independent normal scores to the inputs' physical values, at one design at a time."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from tvbo.problem.conditional import Conditional
from tvbo.problem.inputs.joint import Design, Inputs
from tvbo.problem.inputs.parts import Input
from tvbo.problem.marginals import Lognormal, Marginal, MarginalOverTime, Normal
from tvbo.problem.tables import RESOLVED
from tvbo.tensors import tensor


class Transform:
    """Scores are first made dependent, by correlation and copulas. Then each marginal applies."""

    def __init__(
        self,
        inputs: Inputs,
        variables: Sequence[str],
        marginal_of: Callable[[Input], Marginal | MarginalOverTime],
        device: torch.device,
    ) -> None:
        self._inputs, self._variables, self._device = inputs, list(variables), device
        self._marginal_of, self._design = marginal_of, inputs.middle
        self._conditionals = {
            n: Conditional(inputs, n) for n in inputs.parents if n in inputs.random
        }
        standard = Normal(0.0, 1.0)
        self.marginals = {
            name: standard if name in inputs.amplitudes else marginal_of(part)
            for name, part in inputs.typical.items()
            if name not in self._conditionals
        }
        # A function is spared its parents' remotest values, at which it may have no meaning.
        self._parents = {name for parents in inputs.parents.values() for name in parents}
        self._order = [term for name in inputs.order for term in inputs.terms.get(name, [name])]
        self._set_mixing(inputs.mixing(self._design))
        self._gather_lines()

    def move_to(self, design: Design) -> None:
        previous, self._design = self._design, dict(design)
        if previous == self._design:
            return
        changed = {name for name in self._inputs.bounds if previous[name] != design[name]}
        moved = [n for n, f in self._inputs.functions.items() if changed.intersection(f.names)]
        for name in moved:
            if name in self._conditionals:
                self._conditionals[name].move_to(design)
            elif name in self.marginals:
                self.marginals[name] = self._marginal_of(self._inputs.resolve(name, design))
        if moved:
            self._set_mixing(self._inputs.mixing(design))
            self._gather_lines()

    def __call__(
        self,
        u: Tensor,
        paths: Mapping[str, Tensor],
        rows: Tensor,
        finish: Callable[[str, Callable[[], Tensor]], Tensor],
        names: Sequence[str] | None = None,
    ) -> dict[str, Tensor]:
        """The values of all inputs, or of at least `names`, which include their own parents.

        `rows` holds the instants' positions in the grid. `finish` gives an accumulated input's
        value, from its name and a function that returns its rate.
        """
        z = u[:, : len(self._variables)].T
        z = (z if self._variable_mixing is None else self._variable_mixing @ z)[..., None]
        values: dict[str, Tensor] = {}
        for members, index, offset, slope, is_logarithmic in self._lines:
            scaled = z[index] * slope
            x = scaled.exp() * offset if is_logarithmic else scaled + offset
            values.update(zip(members, x.unbind(), strict=True))
        rest = [name for name in names or self._order if name not in values]
        scores = self._scores(z, paths) if rest else {}
        for name in rest:
            value = partial(self._value, name, scores, rows, values)
            values[name] = (
                finish(name, value) if self._inputs.typical[name].accumulated else value()
            )
        return values

    def _scores(self, z: Tensor, paths: Mapping[str, Tensor]) -> dict[str, Tensor]:
        scores = dict(zip(self._variables, z.unbind(), strict=True)) | dict(paths)
        for name, terms in self._process_mixing.items():
            scores[name] = torch.stack([paths[other] * weight for other, weight in terms]).sum(0)
        for copula in self._inputs.copulas:
            scores.update(zip(copula.names, copula([scores[n] for n in copula.names]), strict=True))
        return scores

    def _value(
        self, name: str, scores: Mapping[str, Tensor], rows: Tensor, values: Mapping[str, Tensor]
    ) -> Tensor:
        z = scores[name] if name in scores else rows.new_zeros(1, 1, dtype=torch.float64)
        z = z.clamp(-RESOLVED, RESOLVED) if name in self._parents else z
        if name in self._conditionals:
            return self._conditionals[name].from_normal(z, values)
        marginal = self.marginals[name]
        if isinstance(marginal, Marginal):
            return marginal.from_normal(z)
        return marginal.from_normal(z, rows)

    def _set_mixing(self, matrix: np.ndarray) -> None:
        """Variables mix only with variables, and processes with processes."""
        self._variable_mixing, self._process_mixing = None, {}
        if not self._inputs.correlation:
            return
        random = self._inputs.random
        rows = [random.index(name) for name in self._variables]
        self._variable_mixing = tensor(matrix[np.ix_(rows, rows)], self._device)
        for name, row in zip(random, matrix, strict=True):
            terms = [(random[i], row[i]) for i in np.flatnonzero(np.abs(row) > 1e-7)]
            if len(terms) > 1 and name not in self._variables:
                self._process_mixing[name] = terms

    def _gather_lines(self) -> None:
        """All normal variables take one operation together, and so do all lognormal ones."""
        special = self._parents.union(*(copula.names for copula in self._inputs.copulas))
        self._lines = []
        for kind in (Normal, Lognormal):
            members = {
                name: (i, *vars(marginal).values())
                for i, name in enumerate(self._variables)
                if isinstance(marginal := self.marginals.get(name), kind)
                and name not in special
                and not self._inputs.typical[name].accumulated
            }
            if members:
                index, offset, slope = tensor(list(members.values()), self._device).T[
                    ..., None, None
                ]
                line = (index.flatten().long(), offset, slope, kind is Lognormal)
                self._lines.append((list(members), *line))
