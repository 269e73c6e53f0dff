"""How the design variables act on the simulator's arguments, found by trying them."""

import torch
from torch import Tensor

from tvbo.learning.goal import Goal
from tvbo.learning.search.roughness import split_at_steps
from tvbo.learning.search.space import DesignSpace
from tvbo.learning.task import Task
from tvbo.problem.inputs.joint import Design
from tvbo.tensors import RandomStream

_FEW_VARIABLES = 4  # so few are each given a finite difference of their own
_INSTANTS = 16


class Influence:
    """Attributes:
    reach: For each variable, the arguments that it changes. None if that is not worth knowing.
    stepwise: The continuous variables that change arguments, but only in steps.
    """

    def __init__(self, task: Task, space: DesignSpace) -> None:
        self._task, self._space = task, space
        self._draw = task.latent.draw(RandomStream(0, task.device).normal(4, task.latent.dim))
        # A few instants are enough, and keep a long life small.
        instants = torch.linspace(0, task.latent.instants - 1, _INSTANTS, device=task.device)
        self._draw = self._draw.at(instants.long().expand(len(self._draw.u), -1))
        self._known: dict[tuple[float, ...], Tensor] = {}
        reach, self.stepwise, (first, second) = {}, list[str](), space.samples()[:2]
        for name, ends in space.bounds.items():
            if name in space.catalogues:
                continue
            ends_of_line = [{**first, name: end} for end in ends]
            pairs = [(first, end) for end in ends_of_line] + [(second, {**second, name: ends[0]})]
            reach[name] = torch.stack([self._changed(*pair) for pair in pairs]).any(0)
            designs = [first, second, *ends_of_line]
            if reach[name].any() and not any(self._has_slope(name, design) for design in designs):
                self.stepwise.append(name)
        # An entry of a catalogue may switch a variable's effect on, which two trials could miss.
        is_useful = len(space.bounds) > _FEW_VARIABLES and not space.catalogues
        self.reach = reach if is_useful else None

    def _has_slope(self, name: str, design: Design) -> bool:
        step = self._space.steps(design).get(name, 0.0)
        return bool(self._changed(design, {**design, name: design[name] + step}).any())

    def _changed(self, one: Design, other: Design) -> Tensor:
        """Which arguments differ between these designs."""
        return (self._points(one) != self._points(other)).flatten(end_dim=-2).any(0)

    def _points(self, design: Design) -> Tensor:
        if (key := tuple(design.values())) not in self._known:
            self._known[key] = self._task.space.points(self._task.latent.values(self._draw, design))
        return self._known[key]


def cut_at_steps(task: Task, goal: Goal) -> tuple[Goal, Influence, str | None]:
    """The goal with its variables cut into pieces where the cost jumps, and their influence.

    Also the reason to give, if some cause steps that no descent can follow.
    """
    space, stepwise = goal.space, list[str]()
    if not goal.outputs:
        space, stepwise = split_at_steps(space, goal.cost)
    influence = Influence(task, space)
    plain = [name for name, ends in zip(space.bounds, space.pieces, strict=True) if len(ends) == 1]
    stepwise += [name for name in influence.stepwise if name in plain]
    names = " and ".join(map(repr, dict.fromkeys(stepwise)))
    fault = f"a descent cannot follow the steps that {names} causes; use a tvbo.Catalogue"
    return goal.but(space=space), influence, fault if stepwise else None
