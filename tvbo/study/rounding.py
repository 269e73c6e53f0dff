"""The digits that a deck's fields keep. A study learns from the values that the solver read."""

import math
from collections.abc import Sequence
from numbers import Real
from typing import Any

import numpy as np

from tvbo.learning.initial import wide_plan
from tvbo.learning.task import Task
from tvbo.simulators.templates import Field, TemplateError
from tvbo.tensors import RandomStream

_SAMPLES = 256  # of each argument, spread evenly over about ±4 standard deviations
# The middle half of those spans four deviations, so this allows steps of half a deviation.
_COARSEST = 1 / 16
_CONSTANT_ERROR = 5e-4  # relative: what four significant digits always achieve
_ARRAYS = 32  # of the samples are made into whole random fields
_ARRAY_ERROR = 0.005  # in standard deviations: more would show as noise in the margin


class Rounding:
    """Refuses a field that is unfit for its argument, and rounds points as the fields do.

    It serves any model with an attribute `fields`, which lists its templates' `Field`s.
    """

    def __init__(self, task: Task) -> None:
        space, listed = task.space, getattr(task.problem.model, "fields", None)
        fields = [
            field
            for field in (listed if isinstance(listed, list | tuple) else ())
            if isinstance(field, Field) and field.spec and field.name in task.problem.arguments
        ]
        self._fields: dict[int, list[Field]] = {}  # by column
        if not fields or task.problem.history:  # a history is learnt with its scatter
            return
        samples = wide_plan(task, _SAMPLES, RandomStream(0, task.device)).cpu().numpy()
        columns = task.problem.columns
        for field in fields:
            if field.name in columns.labels:
                _check_labels(field, columns.labels[field.name])
                continue
            if field.name in columns.fields:
                table = dict(zip(space.names, samples[:_ARRAYS].T, strict=True))
                _check_array(field, columns.arrays(table)[field.name])
                continue
            column = space.names.index(field.name)
            low, high = float(space.low[column]), float(space.high[column])
            _check_width(field, [low, high, *samples[:, column]])
            _check_digits(field, samples[:, column])
            if low < high:  # a constant keeps its value, by which its runs are recognised
                self._fields.setdefault(column, []).append(field)

    def as_read(self, point: Sequence[float]) -> tuple[float, ...]:
        """An argument with several fields is rounded by each, so that all hold one value."""
        values = list(point)
        for column, fields in self._fields.items():
            for field in fields:
                values[column] = field.as_read(values[column])
        return tuple(values)


def _check_labels(field: Field, labels: Sequence[Any]) -> None:
    for label in labels:
        text = field.write(label)
        if isinstance(label, Real) and not math.isclose(
            field.as_read(float(label)), label, rel_tol=_CONSTANT_ERROR
        ):
            raise TemplateError(f"The field {field} writes the label {label} as {text.strip()}.")


def _check_array(field: Field, arrays: np.ndarray) -> None:
    """A study knows a random field by its terms, so it cannot learn from the rounded values."""
    values = np.quantile(arrays, np.linspace(0, 1, _SAMPLES))
    _check_width(field, values.tolist())
    if max(abs(field.as_read(value) - value) for value in values) > _ARRAY_ERROR * values.std():
        raise TemplateError(
            f"The field {field} keeps too few digits of the random field {field.name!r}. Give it "
            f"more, or write {{{field.name}:fit{max(field.width or 0, 8)}}}."
        )


def _check_width(field: Field, values: Sequence[float]) -> None:
    try:
        for value in values:
            field.write(value)
    except TemplateError as error:
        raise TemplateError(
            f"{field.name!r} ranges from {min(values):.4g} to {max(values):.4g}, but {error}. "
            f"Widen the field, or write {{{field.name}:fit{field.width}}}."
        ) from None


def _check_digits(field: Field, values: np.ndarray) -> None:
    low, high = np.quantile(values, [0.25, 0.75], method="nearest")
    middle = values[(low <= values) & (values <= high)]
    worst = max(middle, key=lambda value: abs(field.as_read(value) - value))
    allowed = _COARSEST * (high - low) if low < high else _CONSTANT_ERROR * abs(low)
    if abs(field.as_read(worst) - worst) > allowed:
        lost = "scatter" if low < high else "value"
        raise TemplateError(
            f"The field {field} rounds away the {lost} of {field.name!r}: it writes {worst:.6g} "
            f"as {field.write(worst).strip()}. Give it more digits, or write "
            f"{{{field.name}:fit{max(field.width or 0, 8)}}}."
        )
