"""How many tensor operations a study makes. Each is overhead on a CPU, and a launch on a GPU."""

from functools import cache
from typing import Any

import numpy as np
from torch import DispatchKey, Tensor
from torch.utils._python_dispatch import TorchDispatchMode

import tvbo
from experiments.measures import study_options
from experiments.runner import Record, Replication


class Operations(TorchDispatchMode):
    """Keeps the size of each operation, views included: that of its largest argument or result."""

    def __init__(self) -> None:
        super().__init__()
        self.sizes: list[int] = []

    def __torch_dispatch__(
        self, operation: Any, types: Any, args: Any = (), kwargs: Any = None
    ) -> Any:
        kwargs = kwargs or {}
        # Under `inference_mode`, an operation made of others arrives whole. Count its parts.
        if _is_composite(operation):
            with self:
                return operation.decompose(*args, **kwargs)
        result = operation(*args, **kwargs)
        self.sizes.append(_size((*args, *kwargs.values(), result)))
        return result


@cache
def _is_composite(operation: Any) -> bool:
    return operation.has_kernel_for_dispatch_key(DispatchKey.CompositeImplicitAutograd)


def _size(value: Any) -> int:
    if isinstance(value, list | tuple):
        return max(map(_size, value), default=0)
    return value.numel() if isinstance(value, Tensor) else 0


def of_a_study(name: str, replication: Replication) -> Record:
    benchmark = tvbo.benchmarks.load(name)
    with Operations() as counted:
        result = benchmark.solve(**study_options(replication))
    return {
        "calls": result.calls,
        "operations_per_run": len(counted.sizes) / result.calls,
        "median_size": np.median(counted.sizes),
    }
