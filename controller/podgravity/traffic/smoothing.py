"""The operator's memory of the traffic: the paper's average, kept clear of doubtful readings."""

import heapq
from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from podgravity import dra

Rates = Mapping[tuple[str, str], float]

VANISHED = 0.5  # of the last reading's total
PATIENCE = 6  # readings; a fall that lasts longer is real
MOST_FLOWS = 100_000


@dataclass(frozen=True)
class Average:
    source: str = ""
    rates: Rates = field(default_factory=dict)
    last_total: float = 0.0
    doubts: int = 0  # readings in a row that were set aside

    def after(self, source: str, measured: Rates, constant: float) -> "Average":
        """If `doubts` of the result is not 0, the reading was set aside and nothing may move."""
        total = sum(measured.values())
        vanished = total < VANISHED * self.last_total
        if vanished and self.doubts < PATIENCE:
            return replace(self, doubts=self.doubts + 1)
        if vanished or source != self.source or not self.rates:
            return Average(source, dict(measured), total)
        rates = dra.average(self.rates, measured, constant)
        # A flow that has stopped never quite reaches zero.
        living = (item for item in rates.items() if item[1] > 1e-3 or item[0] in measured)
        return Average(source, dict(heapq.nlargest(MOST_FLOWS, living, key=lambda item: item[1])), total)
