"""Keeps to the load guard while a workload's pods arrive one at a time, by looking ahead to the end of its rollout."""

import functools
import itertools
import math
from collections import Counter
from collections.abc import Callable, Mapping, Sequence
from enum import IntEnum

from podgravity.model import load_guard
from podgravity.model.load_guard import ROUNDING, NodesOf
from podgravity.model.snapshot import Routing
from podgravity.model.targets import Targets
from podgravity.model.topology import Domain

_SLOTS_TRIED = 4
_MOST_ZONES = 5  # for looking ahead, which tries every set of them


class Need(IntEnum):
    """A zone's claim to the next pod, strongest first."""

    OVERLOADED = 0  # its replicas take too much
    NONE = 1
    WOULD_OVERLOAD = 2  # the pod would take too much there, or send too much to a server there


class Balance:
    def __init__(self, targets: Targets, running: NodesOf, zones: Sequence[Domain]) -> None:
        self._targets, self._running, self._zones = targets, running, zones
        self._by_zone = functools.cache(self._count)

    def _count(self, key: str) -> Counter[Domain]:
        """The group's pods in each zone, and under `()` in all."""
        zone_of = self._targets.topology.zone_of
        zones = [zone_of[node] for node in self._running(key) if node in zone_of]
        return +Counter({**Counter(zones), (): len(zones)})

    def needs(self, key: str, own: Counter[Domain], replicas: int, places: Mapping[Domain, int]) -> dict[Domain, Need]:
        """`places` is how many more of the pods each zone may take."""
        found = dict.fromkeys(self._zones, Need.NONE)
        group = self._targets.groups[key]
        for flow in group.flows:
            if flow.routing.prefers and flow.client == key != flow.server:
                found |= dict.fromkeys(self._swamped(flow.server, key, own, replicas), Need.WOULD_OVERLOAD)
        demand = self._demand(key)
        for zone, share in demand.items():
            load, most = share * replicas, own[zone] + min(places[zone], replicas - own[()])
            if own[zone] and load > load_guard.GUARD * own[zone] + ROUNDING:
                found[zone] = Need.OVERLOADED
            elif not own[zone] and load > group.load_ceiling * most + ROUNDING:
                found[zone] = Need.WOULD_OVERLOAD
        if any(demand.values()) and len(demand) <= _MOST_ZONES:
            found |= dict.fromkeys(_dead_ends(demand, own, replicas, places, group.load_ceiling), Need.WOULD_OVERLOAD)
        return found

    def by_node(self, key: str, siblings: Sequence[str], replicas: int) -> Callable[[str], bool]:
        """Under PreferSameNode the node matters too: whether a pod there leaves the rollout within the guard.

        The pods still to come are taken to fill the free slots, all but the one that this pod stands for.
        """
        groups, topology = self._targets.groups, self._targets.topology
        servers = {f.server for f in groups[key].flows if f.routing is Routing.SAME_NODE and f.server in groups}
        if not servers:
            return lambda node: True
        placed = list(filter(topology.paths.get, siblings))
        free = Counter(filter(topology.paths.get, groups[key].slots)) - Counter(placed)
        running = functools.cache(lambda peer: list(filter(topology.paths.get, self._running(peer))))

        def ends_safely(own: Sequence[str]) -> bool:
            def nodes_of(peer: str) -> Sequence[str]:
                return own if peer == key else running(peer)

            loads = ((load_guard.busiest(topology, nodes_of, one, groups[one].flows), one) for one in servers)
            return all(load_guard.is_safe(load, groups[one].load_ceiling) for load, one in loads)

        def is_safe(node: str) -> bool:
            given_up = [node] if node in free or not free else list(free)[:_SLOTS_TRIED]
            return any(ends_safely([*placed, node, *(free - Counter([one])).elements()][:replicas]) for one in given_up)

        return is_safe

    def _demand(self, server: str, without: str = "") -> dict[Domain, float]:
        """The share of all that the server is sent which its replicas in each zone would have to take."""
        served = [flow for flow in self._targets.groups[server].flows if flow.server == server]
        whole, demand = sum(flow.rate for flow in served), dict.fromkeys(self._zones, 0.0)
        for flow in served:
            if flow.routing.prefers and flow.client != without and (clients := self._by_zone(flow.client)):
                for zone in self._zones:
                    demand[zone] += flow.rate / whole * clients[zone] / clients[()]
        return demand

    def _swamped(self, server: str, client: str, own: Counter[Domain], replicas: int) -> list[Domain]:
        """The zones in which one more pod of the client would load the server's replicas past their ceiling."""
        group, servers = self._targets.groups.get(server), self._by_zone(server)
        if group is None or servers[()] <= group.load_ceiling:
            return []
        served = [flow for flow in group.flows if flow.server == server]
        sent = sum(flow.rate for flow in served if flow.client == client)
        each = sent and sent / sum(flow.rate for flow in served) / replicas
        return [
            zone
            for zone, others in self._demand(server, without=client).items()
            if each
            and servers[zone]
            and (others + each * (own[zone] + 1)) * servers[()] > group.load_ceiling * servers[zone] + ROUNDING
        ]


def _dead_ends(
    demand: Mapping[Domain, float], own: Counter[Domain], replicas: int, places: Mapping[Domain, int], ceiling: float
) -> list[Domain]:
    """The zones after which no way to place the other pods keeps to the ceiling, if after some zone there is one.

    A zone that is left without a replica loads all the others. Each rollout would then need an eviction to mend it.
    """

    def can_end_in(used: Sequence[Domain], taken: Counter[Domain]) -> bool:
        spare = ceiling - (1 - sum(demand[zone] for zone in used)) + ROUNDING
        least = {zone: max(1, taken[zone], math.ceil(demand[zone] * replicas / spare)) for zone in used}
        most = {zone: own[zone] + places[zone] for zone in used}
        return all(least[zone] <= most[zone] for zone in used) and sum(least.values()) <= replicas <= sum(most.values())

    def is_open(zone: Domain) -> bool:
        taken = own + Counter([zone])
        held, empty = [one for one in demand if taken[one]], [one for one in demand if not taken[one]]
        more = (some for count in range(len(empty) + 1) for some in itertools.combinations(empty, count))
        return any(can_end_in([*held, *some], taken) for some in more)

    closed = [zone for zone in demand if not is_open(zone)]
    return closed if len(closed) < len(demand) else []
