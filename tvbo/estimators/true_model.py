"""A cheap model itself as the integrand, in place of a surrogate."""

from collections import defaultdict
from collections.abc import Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from tvbo.estimators.integrand import sharp
from tvbo.estimators.limit_state import LimitState, System
from tvbo.problem import Problem, checks
from tvbo.problem.arguments import ArgumentSpace
from tvbo.problem.base import BaseProblem
from tvbo.problem.histories import HistoryColumns
from tvbo.problem.inputs.joint import Design
from tvbo.problem.inputs.seed import fresh_seeds
from tvbo.problem.latent import LatentSpace
from tvbo.problem.modes import Modes
from tvbo.problem.outputs import check_numbers, evaluate
from tvbo.tensors import TINY, RandomStream, tensor

# A few runs show how large the model's margins and arrays are.
_FIRST_RUNS = 16
_MOST_OUTPUTS = 2**23  # numbers, in what one later call returns


def true_limit_state(
    problem: Problem, latent: LatentSpace, design: Design, mode: str | None, stream: RandomStream
) -> LimitState:
    """A few pilot runs tell the modes' names and the size of their margins."""
    space = ArgumentSpace(problem.arguments, latent, [design])
    pilot = space.points(latent.values(latent.draw(stream.normal(_FIRST_RUNS, latent.dim)), design))
    run = partial(_margins, problem, [] if mode is None else [mode], stream)
    typical = run(pilot if problem.history else pilot[:, -1])
    modes, units = list(typical), list(map(_typical_size, typical.values()))

    def index(points: Tensor, chosen: Sequence[int]) -> Tensor:
        margins = run(points)
        return sharp(torch.stack([margins[modes[i]] / units[i] for i in chosen], -1))

    event = None if mode is None else checks.one_of(mode, modes, "mode")
    system = System(modes, problem.cut_sets(modes))
    return LimitState(latent, space, design, [event], system, index)


def true_outputs(problem: BaseProblem, points: Tensor) -> dict[str, Tensor]:
    """Those that the constraints need, at `... × arguments` points."""
    outputs = _outputs(problem, points.flatten(end_dim=-2).cpu().numpy())
    outputs = {name: outputs[name] for name in problem.modelled_outputs(list(outputs))}
    check_numbers({name: y.shape[1:] for name, y in outputs.items()})
    problem.check_values({name: float(column.min()) for name, column in outputs.items()})
    return {name: tensor(y, points.device).view(points.shape[:-1]) for name, y in outputs.items()}


def _margins(
    problem: Problem, named: Sequence[str], stream: RandomStream, points: Tensor
) -> dict[str, Tensor]:
    """By mode, at `... × arguments` points. With a history, those hold every instant."""
    columns, found = problem.columns, defaultdict(list)
    runs = columns.whole(points) if isinstance(columns, HistoryColumns) else points
    table = runs.flatten(end_dim=-2).cpu().numpy().copy()
    for name in problem.joint_inputs.seeds:
        table[:, columns.names.index(name)] = fresh_seeds(stream.numpy, len(table))
    start, size = 0, _FIRST_RUNS
    while start < len(table):
        outputs = _outputs(problem, table[start : start + size])
        modes = Modes(problem, {name: y.shape[1:] for name, y in outputs.items()}, named)
        least = {name: pool.margins.min(1) for name, pool in modes.pools(outputs).items()}
        for mode, margins in (modes.margins(outputs) | least).items():
            found[mode].append(margins)
        start, size = start + size, _MOST_OUTPUTS // sum(y[0].size for y in outputs.values()) + 1
    shape = points.shape[:-1]
    return {mode: tensor(np.concatenate(y), points.device).view(shape) for mode, y in found.items()}


def _outputs(problem: BaseProblem, points: np.ndarray) -> dict[str, np.ndarray]:
    outputs = evaluate(problem, points)
    for name, column in outputs.items():
        if np.isnan(column).any():
            raise ValueError(f"The model returned NaN for {name!r}, so no sample can be classed.")
    return outputs


def _typical_size(margins: Tensor) -> Tensor:
    """A safety factor is infinite wherever the load is absent, which tells nothing of its size."""
    sizes = margins.abs().where(margins.isfinite(), torch.nan)
    return sizes.nanmedian().nan_to_num(1.0).clamp(min=TINY)
