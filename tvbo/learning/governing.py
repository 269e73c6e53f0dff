"""Names the entries of arrays that govern a result."""

from dataclasses import replace

import torch

from tvbo.learning.estimate import Estimator
from tvbo.learning.surrogates import Fitted, latest_fit
from tvbo.learning.task import Task
from tvbo.models.pooled import PooledKriging
from tvbo.problem.inputs.joint import Design
from tvbo.results.result import Result
from tvbo.tensors import TINY, rows_per_block

_LIKELIEST = 50  # so many entries are listed, beside all that govern
_MOST_ENTRIES = 5000  # of more, only those that can govern are looked at
_SAMPLES = 16_384  # which gives a share of a tenth to about 5 %


@torch.no_grad()
def with_entries(result: Result, task: Task) -> Result:
    """The result, with each pool's probabilities split among its entries, likeliest first."""
    has_pools = task.problem.is_quasi_static and result.pf_by_mode.keys() & task.observed.pools
    # The shares are those without evidence, which may well have ruled the likeliest entry out.
    if task.given or not has_pools:
        return result
    fitted, own, first = latest_fit(task), dict(result.pf_by_mode), dict(result.pf_first_by_mode)
    for mode, pool in task.observed.pools.items():
        if not isinstance(model := fitted.predictors[mode].model, PooledKriging):
            continue
        if (count := pool.margins.shape[1]) <= _MOST_ENTRIES:
            model = model.of(range(count))
        failing, governing = _shares(fitted, mode, model, result.design or task.design)
        columns, numbers = model.columns.tolist(), set(pool.numbers)
        order = sorted(range(len(columns)), key=lambda i: (-governing[i], -failing[i]))
        listed = [
            i
            for n, i in enumerate(order)
            if n < _LIKELIEST or governing[i] or columns[i] in numbers
        ]
        names = dict(zip(pool.names([columns[i] for i in listed]), listed, strict=True))
        # An array that a bound or a price names keeps its own line.
        is_named = mode not in names and task.goal is not None and mode in task.goal.events
        pf, pf_first = own[mode] if is_named else own.pop(mode), first.pop(mode, 0.0)
        own |= {name: own.get(name, pf * failing[i]) for name, i in names.items()}
        first |= {name: first.get(name, 0) + pf_first * governing[i] for name, i in names.items()}
    return replace(result, pf_by_mode=own, pf_first_by_mode=first)


def _shares(
    fitted: Fitted, mode: str, model: PooledKriging, design: Design
) -> tuple[list[float], list[float]]:
    """Of a pool's failures: those in which each entry fails, and those in which it is the least."""
    task, view = fitted.task, fitted.predictors[mode].view
    estimate = Estimator(task, [mode])(fitted, design)
    limit_state = estimate.limit_state.plug_in
    count = _SAMPLES if task.latent.instants == 1 else _SAMPLES // 4
    population = estimate.sampler.population(limit_state, count)
    weights = population.log_masses[:, 0].softmax(0)
    rows = (weights > TINY**0.1).nonzero()[:, 0]
    failing, governing = weights.new_zeros(2, len(model.columns))
    width = len(failing) * population.draw.instants.shape[1]
    for block in rows.split(rows_per_block(width, task.device, 2**21)):
        margins = model.means(view(limit_state.points(population.draw[block]))).amin(1)
        least, which = margins.min(1, keepdim=True)
        failing += weights[block] @ (margins <= least.clamp(min=0)).double()
        governing.index_add_(0, which[:, 0], weights[block])
    return failing.tolist(), governing.tolist()
