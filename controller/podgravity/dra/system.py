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


def run(
    decide: Callable[[], Iterable[Migration]],
    partners: Callable[[str], Iterable[str]],
    migrate: Callable[[Migration], bool],
    *,
    one_hop_moves: bool = False,
) -> Iterator[tuple[Migration, ...]]:
    """The rounds. In each, all nodes `decide`, and their migrations are made best first, unless `migrate` refuses.

    Benefits must add up within a round (Lemmas 1-4). On a tree only a swap of adjacent processes miscalculates.
    Elsewhere two gaining moves of adjacent processes can lose together, so they never share a round.
    """
    while True:
        done, moved = [], dict[str, Migration]()
        for move in sorted(decide(), key=lambda move: -move.benefit):
            rivals = (moved[other] for process in move.processes for other in partners(process) if other in moved)
            swap = (move.destination, move.source)
            if not any(not one_hop_moves or (one.source, one.destination) == swap for one in rivals) and migrate(move):
                done.append(move)
                moved |= dict.fromkeys(move.processes, move)
        if not done:
            return
        yield tuple(done)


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
    where, linked = dict(placement), defaultdict(set)
    for a, b in (pair for pair, volume in traffic.items() if volume):
        linked[a].add(b)
        linked[b].add(a)

    def admits(host: str, group: Collection[str]) -> bool:
        hosted = [*group, *(process for process in where if where[process] == host)]
        return sum((sizes or {}).get(p, 1) for p in hosted) <= (capacities or {}).get(host, float("inf"))

    def decide() -> Iterable[Migration]:
        views = (local_view(host, traffic, where) for host in network.hosts)
        return filter(None, [decision.decide(view, network, inertia=inertia, admits=admits) for view in views])

    def migrate(move: Migration) -> bool:
        if fits := admits(move.destination, move.processes):  # another node may have taken the room
            where.update(dict.fromkeys(move.processes, move.destination))
        return fits

    for done in run(decide, linked.__getitem__, migrate, one_hop_moves=network.one_hop_moves):
        yield Round(done, dict(where))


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
