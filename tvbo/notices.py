"""Warnings that point at the user's own line."""

import inspect
import warnings

_LIBRARY = ("tvbo.", "torch.")  # `torch.no_grad` puts a frame between ours


class NotConvergedWarning(UserWarning):
    """A study used up its budget before it met its stopping rule."""


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(_LIBRARY):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
