"""An input that is a function of design variables, or of other inputs: its parents."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any

from tvbo.problem import checks
from tvbo.problem.inputs.fields import RandomField
from tvbo.problem.inputs.parts import Input, is_function


class InputFunction:
    """Attributes: `names`, all that it is called with, and `parents`, the inputs among them."""

    def __init__(self, shell: Input, design: Collection[str], inputs: Collection[str]) -> None:
        """`shell` has the function for its distribution, perhaps within a process or a sum."""
        self._shell, self._design, self._inputs = shell, list(design), list(inputs)
        required = checks.required_names(shell.distribution, shell.what)
        if "t" in required and "t" not in (*design, *inputs):
            raise ValueError(
                f"{shell.what} is a function of 't'. Only a process's marginal may be that, and "
                "then of nothing else, as in tvbo.PulseProcess(lambda t: ..., period=1)."
            )
        what = f"{shell.what}, a function of design variables or other inputs,"
        taken = checks.names_taken(shell.distribution, [*design, *inputs], what)
        # A default value or **kwargs never makes an input depend on another by accident.
        self.parents = tuple(name for name in required if name in inputs)
        self.names = [name for name in taken if name in design or name in self.parents]

    @classmethod
    def of(
        cls, part: Input, design: Collection[str], inputs: Collection[str]
    ) -> "InputFunction | None":
        if not is_function(part.distribution):
            return None
        others = set(inputs) - {part.name}
        if part.drifts and others.isdisjoint(checks.required_names(part.distribution, part.what)):
            _check_drift(part, design)
            return None
        return cls(part, design, inputs)

    def __call__(self, arguments: Mapping[str, Any]) -> Input:
        try:
            part = Input.of(self._shell.name, self._shell.distribution(**arguments))
        except (ArithmeticError, LookupError, ValueError) as error:
            if not self.parents:
                error.add_note(f"{self._shell.what} raised this, at {dict(arguments)}.")
                raise
            raise self.failure(arguments, f"{type(error).__name__}: {error}") from error
        return replace(
            part,
            process=part.process or self._shell.process,
            accumulated=part.accumulated or self._shell.accumulated,
            parents=self.parents,
        )

    def failure(self, arguments: Mapping[str, Any], reason: str) -> ValueError:
        where = ", ".join(f"{name} = {value!r:.40}" for name, value in arguments.items())
        return ValueError(
            f"{self._shell.what} has no distribution at {where}, which can occur. Mend its "
            f"function, or bound what it is given. {reason}"
        )

    def settle(self, arguments: Mapping[str, Any], inputs: Mapping[str, Input]) -> Input:
        """The input at typical `arguments`. A bare law that is given processes is drawn in step
        with them from now on, as a wave period is with each wave height."""
        part, parents = self(arguments), [inputs[name] for name in self.parents]
        if part.drifts:
            _check_drift(part, [*self._design, *(set(self._inputs) - {part.name})])
        if part.drifts and parents:
            raise ValueError(f"{part.what} cannot be a function both of other inputs and of t.")
        for parent in parents:
            if isinstance(parent.distribution, RandomField):
                raise ValueError(f"{part.what} cannot be given {parent.name!r}, which is a field.")
        moving = {p.rhythm: p for p in parents if p.process and not p.accumulated}
        if part.accumulated and part.process:
            moving.setdefault(part.rhythm, part)
        if len(moving) > 1 and (part.accumulated or not part.process):
            raise ValueError(
                f"{part.what} follows {' and '.join(repr(p.name) for p in moving.values())}, which "
                "change at different rates. Return a process, to say how often it is drawn; an "
                "Accumulated rate must keep pace with what it is given."
            )
        if moving and not part.process:
            self._shell = replace(self._shell, process=next(iter(moving.values())).process)
        return self(arguments)


def _check_drift(part: Input, forbidden: Collection[str]) -> None:
    """A process's marginal is called with the time, if its argument names nothing else."""
    what = f"The marginal of input {part.name!r}"
    names = checks.required_names(part.distribution, what)
    if len(names) > 1 or set(names).intersection(forbidden):
        raise ValueError(
            f"{what} may depend only on t. To make it depend on the design, wrap the whole "
            "process, as in lambda d: tvbo.RandomProcess(tvbo.normal(d, cov=0.1), 1.0)."
        )
