"""The marginal of an input that is given other inputs, at many of their values at once.

Samples are grouped by their discrete parents. Within a group, the user's function gets the other
parents as arrays. If it cannot take them, it is tabulated over its one continuous parent.
"""

from collections.abc import Callable, Mapping

import numpy as np
import torch
from scipy import special
from torch import Tensor

from tvbo.problem.conversion import as_marginal, quietly
from tvbo.problem.inputs.discrete import Choice
from tvbo.problem.inputs.joint import CPU, Design, Inputs
from tvbo.problem.marginals import Marginal, Marginals
from tvbo.problem.tables import RESOLVED
from tvbo.tensors import tensor

_TEST_SCORES = np.array([-5.0, -2.1, -0.9, 0.1, 1.1, 2.2, 5.0])
_ACCURACY = 3e-4  # of a quantile, in standard deviations
_HALVINGS, _MOST_NODES = 26, 3000
_ADVICE = (
    "Write it with numpy's functions, such as np.exp and np.where, and scipy's or tvbo's laws."
)

Group = tuple[float, ...]  # the values of the discrete parents


class Conditional:
    """It works on the CPU, where the user's function and scipy do."""

    def __init__(self, inputs: Inputs, name: str) -> None:
        self._inputs, self._name, self._function = inputs, name, inputs.functions[name]
        parents = [inputs.given[parent] for parent in inputs.parents[name]]
        self._discrete = [
            parent.name
            for parent in parents
            if parent.is_discrete(inputs.start) or not (parent.is_random or parent.accumulated)
        ]
        self._continuous = [p.name for p in parents if p.name not in self._discrete]
        self._takes_arrays: dict[Group, bool] = {}
        self.move_to(inputs.middle)

    def move_to(self, design: Design) -> None:
        self._design = dict(design)
        self._marginals: dict[Group, Marginal] = {}
        self._tables: dict[Group, _TableOverParent] = {}

    def from_normal(self, z: Tensor, values: Mapping[str, Tensor]) -> Tensor:
        names = [*self._discrete, *self._continuous]
        z, *given = torch.broadcast_tensors(z, *(values[name] for name in names))
        scores = z.detach().cpu().numpy().ravel().clip(-RESOLVED, RESOLVED)
        columns = {
            name: x.detach().cpu().numpy().ravel() for name, x in zip(names, given, strict=True)
        }
        result = np.empty(len(scores))
        for rows in _groups([columns[name] for name in self._discrete], len(scores)):
            group = tuple(columns[name][rows[0]].item() for name in self._discrete)
            arrays = {name: columns[name][rows] for name in self._continuous}
            result[rows] = self._in_group(group, scores[rows], arrays)
        return torch.from_numpy(result).to(z).view(z.shape)

    def _in_group(self, group: Group, z: np.ndarray, arrays: dict[str, np.ndarray]) -> np.ndarray:
        if not arrays:
            if group not in self._marginals:
                self._marginals[group] = self._marginal(group, {})
            return _quantiles(self._marginals[group], z)
        if group not in self._takes_arrays:
            self._takes_arrays[group] = self._agrees_on_arrays(group, arrays)
        if self._takes_arrays[group]:
            return self._checked_on_arrays(group, z, arrays)
        (parent, x), *others = arrays.items()
        what = f"The function of input {self._name!r}"
        if others:
            raise ValueError(f"{what} must take arrays of {' and '.join(arrays)}. {_ADVICE}")
        if group not in self._tables:
            self._tables[group] = _TableOverParent(
                lambda value: self._marginal(group, {parent: value}),
                f"{what} must take an array of {parent}",
            )
        return self._tables[group].quantiles(z, x)

    def _values(self, group: Group) -> dict[str, float]:
        return self._design | dict(zip(self._discrete, group, strict=True))

    def _marginal(self, group: Group, continuous: Mapping[str, float]) -> Marginal:
        values = self._values(group) | dict(continuous)
        law = self._inputs.resolve(self._name, values).distribution
        try:
            return as_marginal(law, "It", CPU)
        except (TypeError, ValueError) as error:
            named = {n: self._inputs.as_argument(n, values[n]) for n in self._function.names}
            raise self._function.failure(named, str(error)) from None

    def _on_arrays(self, group: Group, z: np.ndarray, arrays: dict[str, np.ndarray]) -> np.ndarray:
        with quietly():
            copies = {name: x.copy() for name, x in arrays.items()}  # it may change them in place
            law = self._inputs.resolve(self._name, self._values(group) | copies).distribution
            if isinstance(law, Choice):
                return law.positions(z)
            quantile = getattr(law, "ppf", None) or getattr(law, "icdf", None)
            x = law if quantile is None else quantile(special.ndtr(z))
            return np.broadcast_to(np.asarray(x, dtype=float), z.shape)

    def _checked_on_arrays(
        self, group: Group, z: np.ndarray, arrays: dict[str, np.ndarray]
    ) -> np.ndarray:
        """Where arrays give no value, single calls either give one or tell what is wrong."""
        try:
            x = self._on_arrays(group, z, arrays).astype(float)
        except ValueError:
            if len(z) > 1:
                halves = np.array_split(np.arange(len(z)), 2)
                parts = ((z[rows], {n: a[rows] for n, a in arrays.items()}) for rows in halves)
                return np.concatenate([self._checked_on_arrays(group, *part) for part in parts])
            x = np.full(1, np.nan)
        for row in np.flatnonzero(~np.isfinite(x)):
            marginal = self._marginal(group, {name: a[row].item() for name, a in arrays.items()})
            x[row] = _quantiles(marginal, z[row : row + 1])[0]
        return x

    def _agrees_on_arrays(self, group: Group, arrays: dict[str, np.ndarray]) -> bool:
        """A function such as max(np.mean(x), 1) takes arrays, but then means something else."""
        rows = sorted({i for x in arrays.values() for i in x.argsort()[[0, len(x) // 2, -1]]})
        singles = [self._marginal(group, {n: x[i].item() for n, x in arrays.items()}) for i in rows]
        wanted = np.array([_quantiles(marginal, _TEST_SCORES) for marginal in singles])
        tried = {name: x[rows].repeat(len(_TEST_SCORES)) for name, x in arrays.items()}
        try:
            found = self._on_arrays(group, np.tile(_TEST_SCORES, len(rows)), tried)
        except Exception:  # whatever it raises, single numbers have worked
            return False
        return all(map(_are_close, found.reshape(wanted.shape), wanted))


class _TableOverParent:
    """Marginals at so many values of a parent that their quantiles are straight between them."""

    def __init__(self, at: Callable[[float], Marginal], refusal: str) -> None:
        self._at, self._refusal = at, refusal
        self._known: dict[float, Marginal] = {}

    def quantiles(self, z: np.ndarray, x: np.ndarray) -> np.ndarray:
        if not self._known or x.min() < self._nodes[0] or x.max() > self._nodes[-1]:
            self._extend(x)
        position = tensor(np.interp(x, self._nodes, np.arange(len(self._nodes))), CPU)
        left, scores = position.long(), tensor(z, CPU)
        rows = (left, (left + 1).clamp(max=len(self._nodes) - 1))
        low, high = (self._table.from_normal(scores, row) for row in rows)
        return torch.lerp(low, high, position - left).numpy()

    def _extend(self, x: np.ndarray) -> None:
        known = list(self._known)
        low, high = (min(known), max(known)) if known else (x.min(), x.min())
        for start, end in ((x.min(), low), (high, x.max())):
            inside = x[(start <= x) & (x <= end)]
            if start < end or not known:
                spread = np.linspace(0, 1, 2 if known else 17)
                nodes = np.unique([start, *np.quantile(inside, spread), end]).tolist()
                for pair in zip(nodes, nodes[1:] or nodes, strict=False):
                    self._refine(*pair, _HALVINGS)
        self._nodes = np.array(sorted(self._known))
        self._table = Marginals([self._known[node] for node in self._nodes], CPU)

    def _refine(self, low: float, high: float, halvings: int) -> None:
        middle = low + 0.45 * (high - low)  # off centre, where an odd function bends too
        before, between, after = map(self._test_quantiles, (low, middle, high))
        if halvings and not _are_close(0.55 * before + 0.45 * after, between):
            self._refine(low, middle, halvings - 1)
            self._refine(middle, high, halvings - 1)

    def _test_quantiles(self, node: float) -> np.ndarray:
        if node not in self._known:
            self._known[node] = self._at(node)
        if not self._known[node].is_continuous:
            raise ValueError(f"{self._refusal}, since its law has gaps or atoms. {_ADVICE}")
        if len(self._known) > _MOST_NODES:
            raise ValueError(f"{self._refusal}, since it is too rough to tabulate. {_ADVICE}")
        return _quantiles(self._known[node], _TEST_SCORES)


def _quantiles(marginal: Marginal, z: np.ndarray) -> np.ndarray:
    return marginal.from_normal(torch.from_numpy(z)).numpy()


def _are_close(found: np.ndarray, wanted: np.ndarray) -> bool:
    """Whether two rows of quantiles agree. A law without scatter is held to its size instead."""
    slope = np.abs(np.gradient(wanted, _TEST_SCORES))
    scale = np.maximum(slope, slope[2:-2].mean()) if slope.any() else np.abs(wanted) / 30
    return bool(np.all(np.abs(found - wanted) <= _ACCURACY * scale + 1e-12 * np.abs(wanted)))


def _groups(columns: list[np.ndarray], count: int) -> list[np.ndarray]:
    """The rows that share all their values."""
    if not columns or not count:
        return [np.arange(count)] * bool(count)
    order = np.lexsort(columns)
    changes = np.any([np.diff(column[order]) != 0 for column in columns], 0)
    return np.split(order, np.flatnonzero(changes) + 1)
