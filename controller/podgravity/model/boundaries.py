"""How much traffic passes the boundary of each zone, rack and node."""

from collections import defaultdict

from podgravity.model import cost, load_guard
from podgravity.model.snapshot import Flow, Placement, Routing, Snapshot
from podgravity.model.topology import Domain


def crossing(snapshot: Snapshot, placement: Placement) -> dict[Domain, float]:
    """Bytes per second with one end inside the domain and the other outside."""
    total: dict[Domain, float] = defaultdict(float)
    for flow in snapshot.flows:
        if flow.routing is not Routing.LOCAL:
            _add(snapshot, placement, flow, total)
        elif flow.fixed:
            _add_fixed(snapshot, flow, total)
    return {domain: max(0.0, rate) for domain, rate in total.items()}


def _add_fixed(snapshot: Snapshot, flow: Flow, total: dict[Domain, float]) -> None:
    """We know how much crosses but not where, so each pod is given an equal part, as it stands before the plan."""
    for peer in (flow.client, flow.server):
        nodes = snapshot.peers[peer].nodes(snapshot.placement)
        for node in nodes:
            for level, kept in enumerate(flow.fixed):
                total[snapshot.topology.domain(node, level)] += flow.rate * (1 - kept) / len(nodes)


def _add(snapshot: Snapshot, placement: Placement, flow: Flow, total: dict[Domain, float]) -> None:
    """Counts the bytes at both ends, and takes off twice those that stay inside."""
    topology = snapshot.topology
    levels = range(len(topology.levels))
    clients = snapshot.peers[flow.client].nodes(placement)
    servers = snapshot.peers[flow.server].nodes(placement)
    senders, receivers = topology.populations(clients), topology.populations(servers)
    for node, load in zip(
        servers, load_guard.replica_loads(topology, load_guard.under(snapshot, placement), flow.server, [flow])
    ):
        for level in levels:
            total[topology.domain(node, level)] += load
    for node in clients:
        reach = receivers[cost.scope_of(topology, topology.paths[node], receivers, flow.routing)]
        for domain in (topology.domain(node, level) for level in levels):
            kept = receivers[domain] / reach
            if flow.routing is Routing.BALANCED:
                kept *= len(clients) / senders[domain]
            total[domain] += flow.rate / len(clients) * (1 - 2 * min(kept, 1.0))
