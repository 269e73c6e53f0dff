"""What a piece of work costs, and the machine that it ran on."""

import math
import os
import platform
import re
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import torch


@contextmanager
def measured() -> Iterator[dict[str, float]]:
    """On leaving, the dict has `seconds`, `cpu_seconds` and the process's peak `memory` in GB.

    `memory_before` is what the process held on entering.
    """
    with suppress(OSError):
        Path("/proc/self/clear_refs").write_text("5")  # Linux starts the peak afresh
    usage = {"memory_before": _peak_memory()}
    wall, cpu = time.perf_counter(), _cpu_seconds()
    try:
        yield usage
    finally:
        if torch.cuda.is_initialized():
            torch.cuda.synchronize()
        usage["seconds"] = time.perf_counter() - wall
        usage["cpu_seconds"] = _cpu_seconds() - cpu
        usage["memory"] = _peak_memory()


def hardware(device: str) -> str:
    processor = _field("/proc/cpuinfo", "model name") or platform.processor()
    gpu = "" if device == "cpu" else f" with {torch.cuda.get_device_name(device)}"
    threads = "one thread" if (count := torch.get_num_threads()) == 1 else f"{count} threads"
    return f"{threads} of {processor}{gpu}, torch {torch.__version__}"


def _cpu_seconds() -> float:
    times = os.times()
    return time.process_time() + times.children_user + times.children_system


def _peak_memory() -> float:
    if kibibytes := _field("/proc/self/status", "VmHWM"):
        return int(kibibytes.split()[0]) * 1024 / 1e9
    if sys.platform == "win32":
        return math.nan
    import resource  # Windows lacks it

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e9  # macOS: never reset


def _field(path: str, name: str) -> str | None:
    text = Path(path).read_text() if Path(path).exists() else ""
    match = re.search(rf"^{name}\s*:\s*(.+)$", text, re.MULTILINE)
    return match[1] if match else None
