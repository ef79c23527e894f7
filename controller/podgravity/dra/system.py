"""Many nodes deciding at once, in rounds (the paper's section V)."""

from collections import defaultdict
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from dataclasses import dataclass

from podgravity.dra import decision
from podgravity.dra.decision import LocalView, Migration
from podgravity.dra.networks import Network

Traffic = Mapping[tuple[str, str], float]


@dataclass(frozen=True)
class Round:
    """Migrations that ran together, and where every real process is after them."""

    migrations: tuple[Migration, ...]
    placement: Mapping[str, str]


def cost(network: Network, traffic: Traffic, placement: Mapping[str, str]) -> float:
    """Eq. 2. An end that is not in `placement` is the virtual process of the host of that name."""
    return sum(
        volume * network.distance(placement.get(a, a), placement.get(b, b)) for (a, b), volume in traffic.items()
    )


def local_view(node: str, traffic: Traffic, placement: Mapping[str, str]) -> LocalView:
    hosted = {process for process, host in placement.items() if host == node}
    external: dict[str, dict[str, float]] = defaultdict(lambda: defaultdict(float))
    internal: dict[tuple[str, str], float] = defaultdict(float)
    for (a, b), volume in traffic.items():
        if a in hosted and b in hosted:
            if a != b:
                internal[min(a, b), max(a, b)] += volume
        elif a in hosted:
            external[placement.get(b, b)][a] += volume
        elif b in hosted:
            external[placement.get(a, a)][b] += volume
    return LocalView(node, sorted(hosted), external, internal)


def concurrent(
    proposals: Iterable[Migration], network: Network, adjacent: Callable[[Migration, Migration], bool]
) -> list[Migration]:
    """The proposals that may run together, best first, so that their benefits add up (Lemmas 1-4).

    On a tree only a swap of adjacent processes miscalculates. Elsewhere two gaining moves of adjacent
    processes can lose together, so they never share a round.
    """
    chosen: list[Migration] = []
    for move in sorted(proposals, key=lambda move: -move.benefit):
        rivals = chosen
        if network.one_hop_moves:
            rivals = [m for m in chosen if (m.source, m.destination) == (move.destination, move.source)]
        if not any(adjacent(move, rival) for rival in rivals):
            chosen.append(move)
    return chosen


def rounds(
    network: Network,
    traffic: Traffic,
    placement: Mapping[str, str],
    *,
    inertia: float = 1,
    sizes: Mapping[str, float] | None = None,
    capacities: Mapping[str, float] | None = None,
) -> Iterator[Round]:
    """Runs DRA until no node wants to move anything. Each round lowers the cost (Theorem 1).

    `traffic` maps two processes, or a process and a host, to the bytes between them. A process has size 1
    and a host no limit unless `sizes` and `capacities` say otherwise. The last placement is optimal on a
    `Tree` without capacities and with inertia 1 (Theorem 2), and only there.
    """
    _check(network, traffic, placement, inertia)
    where = dict(placement)
    linked = {frozenset(pair) for pair, volume in traffic.items() if volume}

    def admits(host: str, group: Collection[str]) -> bool:
        hosted = [*group, *(process for process in where if where[process] == host)]
        return sum((sizes or {}).get(p, 1) for p in hosted) <= (capacities or {}).get(host, float("inf"))

    def adjacent(one: Migration, other: Migration) -> bool:
        return any(frozenset((a, b)) in linked for a in one.processes for b in other.processes)

    while True:
        views = (local_view(host, traffic, where) for host in network.hosts)
        decided = [decision.decide(view, network, inertia=inertia, admits=admits) for view in views]
        done = []
        for move in concurrent(filter(None, decided), network, adjacent):
            if admits(move.destination, move.processes):  # another node may have taken the room
                where |= dict.fromkeys(move.processes, move.destination)
                done.append(move)
        if not done:
            return
        yield Round(tuple(done), dict(where))


def _check(network: Network, traffic: Traffic, placement: Mapping[str, str], inertia: float) -> None:
    if inertia < 1:
        raise ValueError(f"inertia must be at least 1, not {inertia}")
    for process, host in placement.items():
        if host not in network.hosts or process in network.hosts:
            raise ValueError(f"process {process!r} must be on a host, and must not share a host's name")
    for pair, volume in traffic.items():
        if not all(end in placement or end in network.hosts for end in pair):
            raise ValueError(f"the traffic of {pair!r} names neither a process nor a host")
        if not 0 <= volume < float("inf"):
            raise ValueError(f"the traffic of {pair!r} must be finite and not negative")
