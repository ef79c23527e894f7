"""What a placement costs: the paper's Eq. 2, carried over to replicas behind a Service."""

from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import pairwise

from podgravity.model.snapshot import Flow, Placement, Routing, Snapshot
from podgravity.model.topology import Domain, Topology

SECONDS_A_MONTH = 730 * 3600


@dataclass(frozen=True, slots=True)
class Totals:
    """`first_differ[i]` is the bytes per second whose two ends first differ at level i."""

    rate: float
    first_differ: tuple[float, ...]
    cost: float
    money: float  # a month

    def __add__(self, other: "Totals") -> "Totals":
        first_differ = tuple(a + b for a, b in zip(self.first_differ, other.first_differ))
        return Totals(self.rate + other.rate, first_differ, self.cost + other.cost, self.money + other.money)

    @property
    def per_byte(self) -> float:
        return self.cost / self.rate if self.rate else 0.0

    def crossing(self, level: int) -> float:
        """Bytes per second that leave their domain at `level`, however far they go."""
        return sum(self.first_differ[: level + 1])

    def share(self, level: int) -> float:
        return self.crossing(level) / self.rate if self.rate else 0.0


def totals(snapshot: Snapshot, placement: Placement, flows: Iterable[Flow] | None = None) -> Totals:
    levels = snapshot.topology.levels
    rate, sums = 0.0, [0.0] * len(levels)
    for flow in snapshot.flows if flows is None else flows:
        rate += flow.rate
        for level, (wider, here) in enumerate(pairwise([1.0, *kept_shares(snapshot, placement, flow)])):
            if wider - here > 1e-12:
                sums[level] += flow.rate * (wider - here)
    return Totals(
        rate=rate,
        first_differ=tuple(sums),
        cost=sum(part * level.cost for part, level in zip(sums, levels)),
        money=sum(monthly(part, level.price_per_gb) for part, level in zip(sums, levels)),
    )


def monthly(rate: float, price_per_gb: float) -> float:
    return rate * SECONDS_A_MONTH / 1e9 * price_per_gb


def kept_shares(snapshot: Snapshot, placement: Placement, flow: Flow) -> list[float]:
    """For each level, the share of the flow's bytes that stay inside one of its domains."""
    topology = snapshot.topology
    if flow.routing is Routing.LOCAL:
        return list(flow.fixed) or [1.0 for _ in topology.levels]
    clients = snapshot.peers[flow.client].nodes(placement)
    servers = snapshot.peers[flow.server].nodes(placement)
    return kept_between(topology, clients, servers, flow.routing)


def kept_between(topology: Topology, clients: Sequence[str], servers: Sequence[str], routing: Routing) -> list[float]:
    """The same for clients and servers on these nodes."""
    if routing.prefers:
        return _kept_preferring(topology, clients, servers, routing)
    a, b = topology.populations(clients), topology.populations(servers)
    kept = [0.0 for _ in topology.levels]
    for domain in a:
        if domain and domain in b:
            x, y = a[domain] / len(clients), b[domain] / len(servers)
            kept[len(domain) - 1] += min(x, y) if routing is Routing.BALANCED else x * y
    return kept


def scope_of(topology: Topology, client: Domain, servers: Counter[Domain], routing: Routing) -> Domain:
    """The domain over whose replicas a client spreads its bytes. `client` is its node's path, or its zone."""
    if routing is Routing.SAME_NODE and client in servers:
        return client
    zone = client[: topology.zone_depth]
    return zone if routing.prefers and zone in servers else ()


def _kept_preferring(
    topology: Topology, clients: Sequence[str], servers: Sequence[str], routing: Routing
) -> list[float]:
    population = topology.populations(servers)
    kept = [0.0] * len(topology.levels)
    for client in clients:
        reach = population[scope_of(topology, topology.paths[client], population, routing)]
        for level in range(len(kept)):
            kept[level] += min(population[topology.domain(client, level)], reach) / reach
    return [share / len(clients) for share in kept]
