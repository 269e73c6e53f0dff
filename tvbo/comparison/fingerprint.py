"""What a kept replication is known by: its method and problem, and tvbo's own source."""

from functools import cache
from pathlib import Path
from typing import Any

from tvbo.study import fingerprint as objects


def fingerprint(value: Any) -> str:
    # Unlike a stored answer, a replication is dear to make again, so a lock must not count as new.
    return objects.fingerprint([_our_source(), value], skip_opaque=True)


@cache
def _our_source() -> list[bytes]:
    folders = [Path(__file__).parents[2] / package for package in ("tvbo", "acquisitions")]
    return [file.read_bytes() for folder in folders for file in sorted(folder.rglob("*.py"))]
