"""How a workload's pods spread: as the scheduler does it by default, and as far as the policy's share limits allow."""

import itertools
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence

from podgravity.model.topology import Domain


def emptiest(counts: Mapping[Domain, int], zones: Iterable[Domain]) -> list[Domain]:
    """The zones that the scheduler prefers for the next pod: those with the fewest of its siblings."""
    own = {zone: counts.get(zone, 0) for zone in zones}
    fewest = min(own.values(), default=0)
    return [zone for zone, count in own.items() if count == fewest]


def ways_to_add(counts: Mapping[Domain, int], zones: Sequence[Domain], more: int) -> Iterator[tuple[Domain, ...]]:
    """The zones in which the scheduler might put so many more pods."""
    first = emptiest(counts, zones)
    if more <= len(first):
        yield from itertools.combinations(first[: more + 3], more)  # with many zones, a few stand for all
    else:
        grown = {**counts, **{zone: counts.get(zone, 0) + 1 for zone in first}}
        yield from ((*first, *rest) for rest in ways_to_add(grown, zones, more - len(first)))


def share_limit(replicas: int, percent: float) -> int:
    """The most of a workload's pods that one zone or node may hold."""
    return max(1, math.floor(replicas * percent / 100))
