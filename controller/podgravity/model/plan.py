"""A plan: steps in order, after each of which the cluster fits and costs strictly less."""

from collections.abc import Mapping
from dataclasses import dataclass
from itertools import groupby

from podgravity.model.cost import Totals


@dataclass(frozen=True, slots=True)
class Move:
    pod: str
    source: str
    target: str
    wave: int = 0  # waves run one after another; moves that share one are an exchange


@dataclass(frozen=True, slots=True)
class Step:
    moves: tuple[Move, ...]
    gain: float
    money: float = 0.0  # a month

    def waves(self) -> list[list[Move]]:
        return [list(moves) for _, moves in groupby(self.moves, key=lambda move: move.wave)]


@dataclass(frozen=True, slots=True)
class Advice:
    """What `trafficDistribution: PreferSameZone` on a Service would save, with no eviction."""

    service: str
    gain: float
    money: float
    cross_zone_rate: float


@dataclass(frozen=True)
class Plan:
    before: Totals
    after: Totals
    steps: tuple[Step, ...]
    placement: Mapping[str, str]  # after the last step
    advice: tuple[Advice, ...] = ()

    @property
    def evictions(self) -> int:
        return sum(len(step.moves) for step in self.steps)
