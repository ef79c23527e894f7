"""Savings that need no eviction: one line in a Service."""

from collections import defaultdict
from dataclasses import replace

from podgravity.model import cost
from podgravity.model.plan import Advice
from podgravity.model.snapshot import Flow, Routing, Snapshot

_LEAST_SHARE = 1e-4  # of the whole cost


def on_services(snapshot: Snapshot, whole_cost: float) -> tuple[Advice, ...]:
    """For the pods where they are now. Left out where it would overload a replica."""
    zone = snapshot.topology.zone_level
    by_service: dict[str, list[Flow]] = defaultdict(list)
    for flow in snapshot.flows:
        server = snapshot.parties[flow.server]
        if server.advisable_service and flow.directed and flow.routing is Routing.EVEN and len(server.pods) > 1:
            by_service[server.advisable_service].append(flow)
    found = []
    for service, flows in by_service.items() if zone is not None else ():
        local = [replace(flow, routing=Routing.SAME_ZONE) for flow in flows]
        now, then = (cost.totals(snapshot, snapshot.placement, these) for these in (flows, local))
        loads = (cost.busiest_replica(snapshot, snapshot.placement, s, local) for s in {f.server for f in flows})
        if now.cost - then.cost > _LEAST_SHARE * whole_cost and max(loads) <= cost.LOAD_GUARD + 1e-9:
            crossing = now.crossing(zone or 0) - then.crossing(zone or 0)
            found.append(Advice(service, now.cost - then.cost, now.money - then.money, crossing))
    return tuple(sorted(found, key=lambda advice: (-advice.gain, advice.service)))
