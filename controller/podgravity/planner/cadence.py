"""When the operator searches. A search takes many times as long as DRA's rounds, which run in every cycle."""

from typing import NamedTuple

SEARCH_EVERY = 24 * 3600  # seconds. Traffic can change and leave the cost as it was, so a day is the longest pause
MOST_DRIFT = 0.03  # no two readings are alike, but within this share of the cost the same placement is about the best


class LastSearch(NamedTuple):
    at: float
    cost: float  # of what it found, for each byte: traffic that rises and falls as a whole changes nothing

    def is_outdated(self, cost: float, now: float) -> bool:
        """`cost` is what the rounds have reached. If that is higher, the traffic has drifted or room is in the way."""
        return now - self.at >= SEARCH_EVERY or cost > (1 + MOST_DRIFT) * self.cost + 1e-9
