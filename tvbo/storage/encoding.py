"""A store's values: strict JSON, in which a number that is not finite is null, and raw arrays."""

import json
import math
from typing import Any

import numpy as np

from tvbo.results.result import plain


def encode(value: Any) -> str:
    return json.dumps(plain(value), allow_nan=False)


def decode_numbers(text: str) -> dict[str, float]:
    """An object whose values are all numbers."""
    numbers = json.loads(text)
    if not all(isinstance(x, int | float | None) for x in numbers.values()):
        raise ValueError(f"{text:.80} should hold only numbers")
    return {name: math.nan if x is None else x for name, x in numbers.items()}


def encode_array(array: np.ndarray) -> tuple[str, bytes]:
    return encode(array.shape), array.astype("<f8", copy=False).tobytes()


def decode_array(shape: str, data: bytes) -> np.ndarray:
    return np.frombuffer(data, "<f8").reshape(json.loads(shape))


def difference(stored: Any, given: Any) -> list[str] | None:
    """The keys that lead to where `given` first differs from a stored value; None if nowhere."""
    return _difference(stored, json.loads(encode(given)))


def _difference(stored: Any, given: Any) -> list[str] | None:
    if isinstance(stored, dict) and isinstance(given, dict):
        for key in stored | given:
            if (keys := _difference(stored.get(key, ...), given.get(key, ...))) is not None:
                return [key, *keys]
        return None
    if isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        same = all(keys is None for keys in map(_difference, stored, given))
    elif isinstance(stored, float) and isinstance(given, float):
        # Quantiles may differ in their last digits between versions of scipy.
        same = math.isclose(stored, given, rel_tol=1e-7)
    else:
        same = stored == given
    return None if same else []
