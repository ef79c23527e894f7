"""How far a saving may be from its plan where clients keep their connections.

The model has each client spread its bytes over the replicas. One that keeps a connection sends them all to the replica
that it happened to dial, and heeds a move or a new routing only when it dials again.
"""

import functools
import math
import operator
from collections import ChainMap, defaultdict
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from podgravity.model import cost
from podgravity.model.snapshot import Connection, Flow, Placement, Routing, Snapshot

# Chance stays within so many standard deviations about 99 times in 100.
_DEVIATIONS = 2.5
_FIRST_BATCH = 0.25  # of the replicas, as in a default rollout. All clients may gather on those

Shares = list[float]  # of some bytes, for each level, those that stay inside it


class Bounds(NamedTuple):
    least: float
    most: float


class Range(NamedTuple):
    gain: Bounds
    money: Bounds  # a month
    clients: frozenset[str]  # the workloads whose connections it depends on


class _Outlook(NamedTuple):
    """One connection's bytes per second, where they go now, and each way in which they may go afterwards."""

    rate: float
    now: Shares
    ways: Sequence[Shares]


def saving(snapshot: Snapshot, replaced: Placement, services: Collection[str]) -> Range | None:
    """If these pods are replaced on these nodes, and these Services route locally. None if the model is exact."""
    if not snapshot.connections:
        return None
    change = _Change(snapshot, replaced, services)
    lasting = {flow: list(change.outlooks(flow)) for flow in snapshot.flows if change.disturbs(flow)}
    outlooks = [one for own in lasting.values() for one in own]
    if not outlooks:
        return None
    others = [flow for flow in snapshot.flows if flow not in lasting and change.touches(flow)]
    before = cost.totals(snapshot, snapshot.placement, others)
    after = cost.totals(snapshot, change.placement, map(change.routed, others))
    levels = snapshot.topology.levels
    gain = _bounds(before.cost - after.cost, outlooks, [level.cost for level in levels])
    money = _bounds(before.money - after.money, outlooks, [cost.monthly(1, level.price_per_gb) for level in levels])
    clients = frozenset(change.workload(flow.client) for flow in lasting if change.is_lasting(flow))
    return Range(gain, money, clients)


class _Change:
    def __init__(self, snapshot: Snapshot, replaced: Placement, services: Collection[str]) -> None:
        self._snapshot, self._replaced, self._services = snapshot, replaced, services
        self.placement: Placement = ChainMap(dict(replaced), snapshot.placement)  # type: ignore[arg-type]
        self._connections: dict[tuple[str | None, ...], list[Connection]] = defaultdict(list)
        for one in snapshot.connections:
            self._connections[snapshot.peer_of.get(one.client), snapshot.peer_of.get(one.server)].append(one)

    def workload(self, peer: str) -> str:
        return self._snapshot.pods[self._snapshot.peers[peer].pods[0]].workload

    def routed(self, flow: Flow) -> Flow:
        return self._snapshot.routed(flow, self._services)

    def touches(self, flow: Flow) -> bool:
        pods = (pod for peer in (flow.client, flow.server) for pod in self._snapshot.peers[peer].pods)
        return self.routed(flow) != flow or any(pod in self._replaced for pod in pods)

    def is_lasting(self, flow: Flow) -> bool:
        is_seen = (flow.client, flow.server) in self._connections
        clients = self._snapshot.lasting_clients.get(self.workload(flow.server), ()) if is_seen else ()
        return bool(clients) and self.workload(flow.client) in clients

    def _has_new_senders(self, flow: Flow) -> bool:
        """A middle tier's replicas send as they receive, so new connections to it shift its own calls among them."""
        served = (one for one in self._snapshot.flows_by_peer[flow.client] if one.server == flow.client)
        return any(self.is_lasting(one) and self.touches(one) for one in served)

    def disturbs(self, flow: Flow) -> bool:
        is_seen = (flow.client, flow.server) in self._connections
        return is_seen and (self.touches(flow) or self._has_new_senders(flow))

    def outlooks(self, flow: Flow) -> Iterator[_Outlook]:
        snapshot, own = self._snapshot, self._connections[flow.client, flow.server]
        replicas = snapshot.peers[flow.server].pods
        nodes = tuple(self.placement[pod] for pod in replicas)
        staying = tuple(self.placement[pod] for pod in replicas if pod not in self._replaced)
        senders = tuple(snapshot.peers[flow.client].nodes(self.placement)) if self._has_new_senders(flow) else ()
        kept = functools.partial(cost.kept_between, snapshot.topology)

        @functools.cache
        def ways(sources: tuple[str, ...], *, is_cut: bool) -> list[Shares]:
            """A client that is cut off dials again at once, and may find only the replicas that stay, or come first."""
            early = [kept(sources, staying, flow.routing)] if is_cut and staying else []
            if is_cut and not staying:
                early = [kept(sources, first, Routing.EVEN) for first in self._first_replaced(sources[0], nodes)]
            return [kept(sources, nodes, self.routed(flow).routing), *early]

        scale = flow.rate / sum(one.rate for one in own)
        for client, server, rate in own:
            now = kept([snapshot.placement[client]], [snapshot.placement[server]], Routing.EVEN)
            is_cut = client in self._replaced or server in self._replaced
            then = ways(senders or (self.placement[client],), is_cut=is_cut)
            yield _Outlook(rate * scale, now, then if is_cut else [*then, now])

    def _first_replaced(self, client: str, nodes: Sequence[str]) -> tuple[Sequence[str], Sequence[str]]:
        """At worst and at best."""
        paths, count = self._snapshot.topology.paths, math.ceil(_FIRST_BATCH * len(nodes))
        ordered = sorted(nodes, key=lambda node: list(map(operator.eq, paths[node], paths[client])))
        return ordered[:count], ordered[-count:]


def _bounds(certain: float, outlooks: Sequence[_Outlook], prices: Sequence[float]) -> Bounds:
    """Each connection goes its dearest way, or its cheapest. Within a way it lands by chance, on one replica."""
    certain += sum(one.rate * _Draw.of(one.now, prices).mean for one in outlooks)
    draws = [(one.rate, [_Draw.of(way, prices) for way in one.ways]) for one in outlooks]
    luck = _DEVIATIONS * math.sqrt(sum(rate**2 * max(way.variance for way in ways) for rate, ways in draws))

    dearest = min(
        sum(rate * max(way.mean for way in ways) for rate, ways in draws) + luck,
        sum(rate * max(way.most for way in ways) for rate, ways in draws),
    )
    cheapest = max(
        sum(rate * min(way.mean for way in ways) for rate, ways in draws) - luck,
        sum(rate * min(way.least for way in ways) for rate, ways in draws),
    )
    return Bounds(certain - dearest, certain - cheapest)


class _Draw(NamedTuple):
    """The price of a byte on a connection that lands by chance."""

    mean: float
    variance: float
    least: float
    most: float

    @classmethod
    def of(cls, kept: Shares, prices: Sequence[float]) -> "_Draw":
        chances = (wider - here for wider, here in pairwise([1.0, *kept, 0.0]))
        odds = [(chance, price) for chance, price in zip(chances, [*prices, 0.0]) if chance > 1e-12]
        mean, possible = sum(chance * price for chance, price in odds), [price for _, price in odds]
        return cls(mean, sum(chance * (price - mean) ** 2 for chance, price in odds), min(possible), max(possible))
