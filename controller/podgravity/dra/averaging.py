"""The paper's answer to traffic that changes."""

from collections.abc import Mapping
from typing import TypeVar

Key = TypeVar("Key")


def average(past: Mapping[Key, float], measured: Mapping[Key, float], constant: float) -> dict[Key, float]:
    """volume[t] = a * volume[t-1] + (1 - a) * c[t], for every pair in either mapping.

    >>> average({"ab": 10}, {"ab": 20, "bc": 4}, 0.75)
    {'ab': 12.5, 'bc': 1.0}
    """
    if not 0 <= constant <= 1:
        raise ValueError(f"the averaging constant must be between 0 and 1, not {constant}")
    return {key: constant * past.get(key, 0) + (1 - constant) * measured.get(key, 0) for key in {**past, **measured}}
