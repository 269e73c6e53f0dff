"""What a study is asked, as plain data that its store keeps beside the answer.

A stored answer is given again only to the very same question, which is recognised in two ways.
Fingerprints see any change to code or data, however small the part of the design box or of the
life that it touches. Sampled values see what a function takes from elsewhere, such as a file.
A false alarm costs only a fresh answer from the stored runs.
"""

from collections.abc import Iterator
from dataclasses import fields
from typing import Any

import numpy as np
import torch
from torch import Tensor

from tvbo.learning.task import Task
from tvbo.problem import Integral, SpectralProblem, checks
from tvbo.problem.inputs.joint import Design
from tvbo.study.fingerprint import fingerprint
from tvbo.study.options import Options
from tvbo.tensors import tensor

# An answer holds whatever these parts of a task are. Any other part belongs to the question.
_INCIDENTAL = ("seed", "batch", "device", "observed", "stream")
_SCALES = np.array(
    [0.0, 1.0, 1.0, 1.0, 2.0, 4.0]
)  # of latent samples, from the median to far tails
_INNER_DESIGNS = 4  # sampled beside the corners of the design box


def question_of(task: Task, options: Options, subject: str) -> dict[str, Any]:
    """All that an answer depends on, but for the model and its runs."""
    parts = {f.name: getattr(task, f.name) for f in fields(task) if f.name not in _INCIDENTAL}
    for name in ("given", "max_hazard"):
        if not parts[name]:
            del parts[name]  # so that answers stored before there was such a part are still found
    parts["problem"] = {
        name: value
        for name, value in vars(task.problem).items()
        if name not in ("model", "vectorized", "joint_inputs") and not name.startswith("_")
    }
    parts |= {"method": options.method, "on_error": options.on_error}
    return {"subject": subject} | {name: fingerprint(part) for name, part in parts.items()}


def subject_of(task: Task) -> str:
    """A digest of the problem and the goal by their values alone, whatever method is used."""
    # Single precision hides the last digits, which differ between machines.
    values = [fingerprint(value.float()) for value in _sampled_values(task)]
    goal = task.goal and task.goal.description()
    return fingerprint([values, goal, task.problem.description()])


def _sampled_values(task: Task) -> Iterator[Tensor]:
    """Every input, limit and rate, for fixed latent vectors at all instants and some designs."""
    random = np.random.default_rng(0)
    designs = list(task.designs)
    if task.goal is not None:
        designs += map(task.goal.design, random.random((_INNER_DESIGNS, len(task.design))))
    u = _SCALES[:, None] * random.standard_normal((len(_SCALES), task.latent.dim))
    draw = task.latent.draw(tensor(np.concatenate([u, -u]), task.device))
    for design in designs:
        values = task.latent.values(draw, design)
        yield from (values[name] for name in sorted(values))
        if isinstance(task.problem, SpectralProblem):
            yield from _limits_and_rates(task.problem, values, design, task.device)


def _limits_and_rates(
    problem: SpectralProblem, values: dict[str, Tensor], design: Design, device: torch.device
) -> Iterator[Tensor]:
    scores = tensor(np.concatenate([_SCALES, -_SCALES]), device)
    values = values | dict.fromkeys(problem.needed_outputs, scores.exp()[:, None])
    for name, constraint in problem.constraints.items():
        yield problem.limit_at(name, design, device).from_normal(scores)
        for rate in constraint.functions if isinstance(constraint, Integral) else ():
            try:
                yield torch.as_tensor(checks.ByName(rate, values, name)(values))
            except Exception:  # these outputs are made up, and a rate may refuse them
                continue
