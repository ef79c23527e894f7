"""Durations as Go and Prometheus spell them."""

import re

_SECONDS = {"ns": 1e-9, "us": 1e-6, "µs": 1e-6, "μs": 1e-6, "ms": 1e-3, "s": 1, "m": 60, "h": 3600}
_SECONDS |= {"d": 86400, "w": 7 * 86400, "y": 365 * 86400}
_PART = rf"([0-9]+(?:\.[0-9]*)?|\.[0-9]+)({'|'.join(_SECONDS)})"
PATTERN = rf"^\+?(0|({_PART})+)$"


def parse(text: str) -> float:
    """Seconds, from such as `90s`, `1h30m`, `1.5h` or `1d`."""
    if len(text) > 64 or not re.match(PATTERN, text.strip()):
        raise ValueError("expected a duration with a unit, such as 30s, 5m or 1h30m")
    return sum(float(number) * _SECONDS[unit] for number, unit in re.findall(_PART, text))


def spell(seconds: float) -> str:
    """The shortest spelling that both Go and Prometheus read."""
    rest, text = round(seconds * 1000), ""
    for unit, size in (("h", 3_600_000), ("m", 60_000), ("s", 1000), ("ms", 1)):
        count, rest = divmod(rest, size)
        text += f"{count}{unit}" if count else ""
    return text or "0s"
