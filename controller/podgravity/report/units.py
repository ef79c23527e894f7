"""Numbers and other people's text, made fit to read."""

import math

from podgravity.model import durations


def _scaled(amount: float, units: tuple[str, ...]) -> str:
    for unit in units:
        if abs(amount) < 999.5 or unit == units[-1]:
            break
        amount /= 1000
    return f"{amount:.3g}{unit}" if abs(amount) >= 0.01 else f"0{unit}"


def rate(bytes_per_second: float) -> str:
    return _scaled(bytes_per_second, (" B/s", " kB/s", " MB/s", " GB/s", " TB/s", " PB/s"))


def cost(units: float) -> str:
    return _scaled(units, ("", "k", "M", "G", "T", "P")) + " cost units"


def money(amount: float) -> str:
    amount = round(amount, 6)  # what is left of a sum less its parts is no money
    sign, amount = "-" if amount < 0 else "", abs(amount)
    if 0 < amount < 0.005:
        return f"{sign}<$0.01"
    return f"{sign}${amount:,.0f}" if amount >= 100 or amount == 0 else f"{sign}${amount:.2f}"


def price(amount: float) -> str:
    """In cents at least, and further where a price needs it."""
    whole, _, fraction = f"{amount:,.8f}".partition(".")
    return f"${whole}.{fraction.rstrip('0'):0<2}"


def percent(part: float, whole: float = 1) -> str:
    return f"{part / whole:z.1%}" if whole else "0.0%"


def shares(busiest: float) -> float:
    """Rounded up, so that a load is shown above the guard exactly if it is."""
    return math.ceil((busiest - 1e-9) * 100) / 100


def count(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"


def span(seconds: float) -> str:
    return durations.spell(math.floor(seconds / 60) * 60 if seconds >= 600 else round(seconds))


def printable(text: str) -> str:
    """Control characters in a name must not reach a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in text)


def peer(key: str) -> str:
    """`namespace/kind/name` without the kind."""
    namespace, *rest = key.split("/", 2)
    return f"{namespace}/{rest[-1]}" if rest else key
