"""The first runs, made before there is a surrogate to choose them."""

from collections.abc import Callable, Generator
from functools import cache

import torch
from torch import Tensor

from tvbo.learning.task import Request, Step, Task, requests
from tvbo.problem.arguments import SPREAD
from tvbo.problem.inputs.joint import Design
from tvbo.problem.latent import Draw
from tvbo.tensors import RandomStream

_MOST_PATHS, _MOST_DESIGNS = 8192, 256
_MOST_PIECES = 5  # a law with more atoms or modes is sampled like a continuous one

Plan = Callable[[Task, int, RandomStream], Tensor]  # so many points, from a stream


def first_runs(
    task: Task, size: int, plan: Plan | None = None, enough: Callable[[], bool] = lambda: False
) -> Generator[Step, None, None]:
    """Propose the points of `plan` until `size` runs have a value or are on their way to one, or
    until those so far are `enough`."""
    size = max(size, task.batch) if len(task.observed) < size else size
    space, broken = task.space, task.latent.inputs.broken
    varying = {space.names[i] for i in space.varying if space.low[i] < space.high[i]}
    if varying <= task.latent.table.keys():
        plan = _table_plan
    elif varying <= {*task.latent.table, *broken}:
        plan = _distinct_plan
    size = max([size, *(len(pieces) for pieces in _pieces(task).values())])
    if plan in (_table_plan, _distinct_plan):
        size = len(plan(task, size, RandomStream([task.seed, 0], task.device)))

    def missing() -> int:
        return size - len(task.observed) - len(task.observed.pending)

    # Each plan depends on the seed alone, so a resumed study carries on with the same one.
    @cache
    def planned(lap: int) -> Tensor:
        return (plan or wide_plan)(task, size, RandomStream([task.seed, lap], task.device))

    def propose(count: int) -> list[Request]:
        lap, start = divmod(task.observed.count("start"), size)
        points = planned(lap)[start:][: max(0, min(count, missing()))]
        return requests(points, purpose="start")

    while (missing() > 0 or len(task.observed) < min(size, max(4, size // 2))) and not enough():
        yield Step(propose)


def wide_plan(task: Task, size: int, stream: RandomStream) -> Tensor:
    """A Latin hypercube over designs, instants and scores, reaching well into the tails."""
    dim, free = task.latent.score_dim, len(task.design) * (task.goal is not None)
    # A large plan reuses its scores at each of its designs, because paths cost more than values.
    count = min(size, _MOST_PATHS)
    cube = stream.latin_hypercube(count, dim + 1 + free, tries=32 if size < 200 else 1)
    # In many dimensions a wide box lies far outside where the probability is.
    half_width = min(SPREAD, (3 + 36 / max(dim, 1)) ** 0.5)
    instants = (cube[:, dim] * task.latent.instants).long()
    scores = half_width * (2 * cube[:, :dim] - 1)
    for column, pieces in _pieces(task).items():
        if count >= len(pieces):
            # Each label and each separate mode gets its share of the runs, however rare it is.
            position = (cube[:, column].argsort().argsort().to(cube) + 0.5) * (len(pieces) / count)
            low, high = pieces[position.long()].T
            # Of a piece that lies beyond the box, the nearest standard deviation is taken.
            low, high = (
                low.maximum((high - 1).clamp(max=-half_width)),
                high.minimum((low + 1).clamp(min=half_width)),
            )
            scores[:, column] = torch.lerp(low, high, 0.05 + 0.9 * position.frac())
    draw = _draw_at(task, scores, instants)
    if task.goal is None:
        return _points(task, draw, task.design)
    designs = cube[:_MOST_DESIGNS, dim + 1 :].cpu().numpy()
    rows = (torch.arange(size, device=task.device) % count).tensor_split(len(designs))
    parts = zip(rows, map(task.goal.allowed, map(task.goal.design, designs)), strict=True)
    return torch.cat([_points(task, draw[part], design) for part, design in parts])


def box_plan(task: Task, size: int, stream: RandomStream) -> Tensor:
    """A Latin hypercube over the papers' augmented space: the range of every argument."""
    space = task.space
    cube = stream.latin_hypercube(size, len(space.names), tries=32 if size < 200 else 1)
    points = torch.lerp(space.low, space.high, cube)
    for name, column in task.latent.table.items():
        if name in space.names:  # only the problem's own instants
            first = space.names.index(next(n for n in task.latent.table if n in space.names))
            points[:, space.names.index(name)] = column[(cube[:, first] * len(column)).long()]
    return points


def _pieces(task: Task) -> dict[int, Tensor]:
    """By score, the ranges of an input's labels or of its few atoms and separate modes."""
    latent, inputs = task.latent, task.latent.inputs
    broken, found = inputs.broken, {}
    for column, name in enumerate(latent.score_names):
        if name in broken and not inputs.given[name].accumulated:
            pieces = broken[name].pieces()
            if name in inputs.labels or len(pieces) <= _MOST_PIECES:
                found[column] = pieces.to(task.device)
    return found


def _distinct_plan(task: Task, size: int, stream: RandomStream) -> Tensor:
    """Where all inputs are discrete, a plan would repeat its points."""
    return _some_distinct(wide_plan(task, 20 * size, stream), size)


def _table_plan(task: Task, size: int, stream: RandomStream) -> Tensor:
    """Where only the state varies, there may be fewer different points than a plan has."""
    instants = torch.arange(task.latent.instants, device=task.device)
    scores = task.space.low.new_zeros(len(instants), task.latent.score_dim)
    return _some_distinct(points_at(task, scores, instants, task.design), size)


def _some_distinct(points: Tensor, size: int) -> Tensor:
    points = points.unique(dim=0)
    rows = torch.linspace(0, len(points) - 1, min(size, len(points)), device=points.device)
    return points[rows.round().long()]


def points_at(task: Task, scores: Tensor, instants: Tensor, design: Design) -> Tensor:
    """The simulator's arguments where the inputs have these scores at these instants."""
    return _points(task, _draw_at(task, scores, instants), design)


def _draw_at(task: Task, scores: Tensor, instants: Tensor) -> Draw:
    latent = task.latent
    blocks = zip(scores.split(latent.block), instants.split(latent.block), strict=True)
    return Draw.join([latent.draw(latent.lift(z, when)).at(when[:, None]) for z, when in blocks])


def _points(task: Task, draw: Draw, design: Design) -> Tensor:
    return task.space.points(task.latent.values(draw, design))[:, 0].expand(len(draw.u), -1)
