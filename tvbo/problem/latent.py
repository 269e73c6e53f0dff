"""One standard normal vector behind every source of randomness.

u         the latent vector: first the random variables, then each process's terms
instant   an index into the problem's table: a time, or a sea state
score     one standard normal per random input at one instant. Scores are orthonormal linear
          functions of u, so a sampler can shift them without knowing about paths.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from tvbo.problem.bases import make_basis
from tvbo.problem.grids import integration_grid
from tvbo.problem.inputs.joint import Design, Inputs
from tvbo.problem.inputs.parts import Input
from tvbo.problem.inputs.processes import PulseProcess
from tvbo.problem.marginals import Marginal, MarginalOverTime
from tvbo.problem.tables import RESOLVED
from tvbo.problem.transform import Transform
from tvbo.tensors import RandomStream, rows_per_block, tensor

_TRIALS = 128  # samples at which functions of other inputs are tried out


@dataclass(frozen=True)
class Draw:
    """Latent samples at some instants, in a form that serves any design."""

    u: Tensor  # samples × dim
    instants: Tensor  # samples × k, or 1 × k when all samples share them
    paths: dict[str, Tensor]  # each process's independent Gaussian path, samples × k
    integrals: dict[str, Tensor]  # accumulated processes that no design changes, samples × k

    def at(self, columns: Tensor) -> "Draw":
        """Keep `samples × k` of the instants."""

        def pick(values: Tensor) -> Tensor:
            return values.expand(len(self.u), -1).gather(1, columns)

        paths = {name: pick(path) for name, path in self.paths.items()}
        integrals = {name: pick(path) for name, path in self.integrals.items()}
        return Draw(self.u, pick(self.instants), paths, integrals)

    def __getitem__(self, rows: Tensor | slice) -> "Draw":
        paths = {name: path[rows] for name, path in self.paths.items()}
        integrals = {name: path[rows] for name, path in self.integrals.items()}
        instants = self.instants if len(self.instants) < len(self.u) else self.instants[rows]
        return Draw(self.u[rows], instants, paths, integrals)

    @staticmethod
    def join(draws: Sequence["Draw"]) -> "Draw":
        first = draws[0]
        return Draw(
            torch.cat([draw.u for draw in draws]),
            torch.cat([draw.instants.expand(len(draw.u), -1) for draw in draws]),
            {name: torch.cat([draw.paths[name] for draw in draws]) for name in first.paths},
            {name: torch.cat([draw.integrals[name] for draw in draws]) for name in first.integrals},
        )


class LatentSpace:
    """Maps latent vectors to the physical values of all inputs, on one device."""

    def __init__(
        self,
        inputs: Inputs,
        table: Mapping[str, np.ndarray],
        times: np.ndarray | None,
        device: torch.device,
    ) -> None:
        self.inputs, self.times, self.device = inputs, times, device
        self.table = {name: tensor(column, device) for name, column in table.items()}
        self.instants = max((len(column) for column in table.values()), default=1)
        self.start = 0.0 if times is None else float(times[0])
        processes = {n: part.process for n, part in inputs.typical.items() if part.process}
        self.variables = [name for name in inputs.random if name not in processes]
        self.processes = list(processes)
        self.score_names = [*self.variables, *self.processes]

        self._times = np.zeros(1) if times is None else times
        self._grid, picks = integration_grid(inputs, self._times)
        self._picks = torch.as_tensor(picks, device=device)
        self._steps = tensor(np.diff(self._grid), device)
        # The terms of a field that changes with time all share one process.
        distinct = {id(process): process for process in processes.values()}
        bases = {key: make_basis(p, self._grid, self._times, device) for key, p in distinct.items()}
        self._bases = {name: bases[id(process)] for name, process in processes.items()}
        self._sizes = [len(self.variables), *(basis.size for basis in self._bases.values())]
        self.dim = sum(self._sizes)
        self.most_terms = max(self._sizes[1:], default=0)  # of any one process
        self.score_dim = len(inputs.random)
        self._summed = [name for name in processes if inputs.typical[name].accumulated]
        self._integral_norms = {name: self._integral_norm(name) for name in self._summed}

        self._transform = Transform(inputs, self.variables, self._marginal, device)
        if inputs.parents:
            self._try_functions()

    @property
    def block(self) -> int:
        """How many samples to hold at all instants at once."""
        width = max(len(self._grid), self.instants, self.dim)
        # Long paths overflow the cache anyway, so there the cost per block counts for more.
        return rows_per_block(width, self.device, 2**18 if width < 3000 else 2**20)

    @property
    def owners(self) -> list[str]:
        """The user's input that each entry of a latent vector belongs to."""
        terms = [name for name, basis in self._bases.items() for _ in range(basis.size)]
        return [self.inputs.owner(name) for name in (*self.variables, *terms)]

    def draw(self, u: Tensor) -> Draw:
        """The samples `u` at every instant."""
        paths = self._paths(u)
        fixed = [name for name in self._summed if not self._moves_with_design(name)]
        integrals = {name: self._accumulate(name, u, paths) for name in fixed}
        instants = torch.arange(self.instants, device=self.device)[None]
        return Draw(u, instants, {n: self._picked(p) for n, p in paths.items()}, integrals)

    def values(self, draw: Draw, design: Design) -> dict[str, Tensor]:
        """Every named quantity, each broadcastable to `samples × k`."""
        self._transform.move_to(design)
        values = {name: draw.u.new_full((1, 1), value) for name, value in design.items()}
        values |= {name: column[draw.instants] for name, column in self.table.items()}

        def accumulated(name: str, rate: Callable[[], Tensor]) -> Tensor:
            if name in draw.integrals:
                return draw.integrals[name]
            if name not in self._summed:
                return rate() * (values["t"] - self.start)
            whole = self._accumulate(name, draw.u, self._paths(draw.u))
            return whole.gather(1, draw.instants.expand(len(whole), -1))

        rows = self._picks[draw.instants] if len(self._grid) > self.instants else draw.instants
        return values | self._transform(draw.u, draw.paths, rows, accumulated)

    def process_scores(self, draw: Draw) -> list[Tensor]:
        """Each process's score, `samples × instants`, from a draw at every instant."""
        paths = self._paths(draw.u) if self._summed else {}
        return [
            self._integrate(name, paths[name]) / self._integral_norms[name]
            if name in self._summed
            else draw.paths[name]
            for name in self.processes
        ]

    def attainable(self, scores: Tensor, instants: Tensor) -> Tensor:
        """The scores, less those of integrals at the first instant, which are zero for any u."""
        scores = scores.clone()
        for name in self._summed:
            scores[:, self.score_names.index(name)] *= instants > 0
        return scores

    def lift(self, scores: Tensor, instants: Tensor) -> Tensor:
        """The shortest latent vectors that have these `samples × score_dim` scores."""
        split = len(self.variables)
        u = scores.new_zeros(len(scores), self.dim)
        if self.processes:
            # Scores are linear in u, so the transposed map is their gradient.
            with torch.enable_grad():
                paths = self._paths(u.requires_grad_())
                paths = {name: self._picked(path) for name, path in paths.items()}
                every = self.process_scores(Draw(u, instants, paths, {}))
                chosen = torch.cat([path.gather(1, instants[:, None]) for path in every], 1)
                (u,) = torch.autograd.grad(chosen, u, scores[:, split:])
        u[:, :split] = scores[:, :split]
        return u

    def stationary_marginal(self, name: str, design: Design) -> Marginal | None:
        """The input's distribution at this design, if it is the same at every instant."""
        self._transform.move_to(design)
        marginal, part = self._transform.marginals.get(name), self.inputs.typical[name]
        return marginal if isinstance(marginal, Marginal) and not part.accumulated else None

    def _moves_with_design(self, name: str) -> bool:
        inputs = self.inputs
        names = set(inputs.lineage(name))
        correlated = {name for pair in inputs.correlation for name in pair}
        names |= correlated if names & correlated else set()
        functions = (inputs.functions[name] for name in names & inputs.functions.keys())
        return any(inputs.bounds.keys() & function.names for function in functions)

    def _marginal(self, part: Input) -> Marginal | MarginalOverTime:
        if not part.drifts:
            return part.marginal(self.device, self.start)
        times, labels = self._grid, part.labels(self.start)
        if isinstance(part.process, PulseProcess):
            times = self.start + part.process.period * part.process.periods(times, self._times)
        if labels and any(part.labels(t) != labels for t in np.unique(times).tolist()):
            raise ValueError(f"{part.what} changes its labels or their order with time.")
        return MarginalOverTime(lambda t: part.marginal(self.device, t), times, self.device)

    def _try_functions(self) -> None:
        """Take the inputs that are given others to their parents' extremes, so that none fails
        once runs have been spent."""
        stream = RandomStream(0, self.device)
        scores = RESOLVED * (3 * stream.uniform(_TRIALS, self.score_dim) - 1.5).clamp(-1, 1)
        for column, name in enumerate(self.score_names):
            if name in self.inputs.labels:  # each label, however rare
                middles = self.inputs.broken[name].pieces().mean(1).to(self.device)
                scores[:, column] = middles[stream.integers(len(middles), _TRIALS)]
        instants = torch.full((_TRIALS,), self.instants - 1, device=self.device)
        for u in self.lift(scores, instants).split(self.block):
            draw = self.draw(u)
            for design in self.inputs.corners():
                self.values(draw, design)

    def _paths(self, u: Tensor) -> dict[str, Tensor]:
        _, *terms = u.split(self._sizes, 1)
        return {n: basis(x) for (n, basis), x in zip(self._bases.items(), terms, strict=True)}

    def _picked(self, path: Tensor) -> Tensor:
        return path if len(self._grid) == self.instants else path[:, self._picks]

    def _accumulate(self, name: str, u: Tensor, paths: Mapping[str, Tensor]) -> Tensor:
        every = torch.arange(len(self._grid), device=self.device)
        rates = self._transform(u, paths, every, lambda _, rate: rate(), self.inputs.lineage(name))
        return self._integrate(name, rates[name])

    def _integrate(self, name: str, rate: Tensor) -> Tensor:
        process, before, after = self.inputs.typical[name].process, rate[:, :-1], rate[:, 1:]
        if isinstance(process, PulseProcess):
            mean_rate = after if process.holds_to_the_end(self._times) else before
        else:
            mean_rate = (before + after) / 2
        return self._picked(torch.nn.functional.pad((mean_rate * self._steps).cumsum(1), (1, 0)))

    def _integral_norm(self, name: str) -> Tensor:
        """The standard deviation of the Gaussian path's integral at each instant."""
        basis = self._bases[name]
        terms = torch.arange(basis.size, device=self.device)
        variance = sum(
            self._integrate(name, basis((rows[:, None] == terms).double())).square().sum(0)
            for rows in terms.split(self.block)
        )
        return torch.as_tensor(variance, device=self.device).sqrt().clamp(min=1e-300)
