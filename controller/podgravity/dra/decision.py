"""What one node decides, as a pure function of its local view (the paper's section IV)."""

import functools
import math
from collections.abc import Callable, Collection, Iterator, Mapping
from dataclasses import dataclass

import networkx as nx

from podgravity.dra.networks import Network

_SOURCE, _DESTINATION = 0, 1  # not strings, so no process can share their names


@dataclass(frozen=True)
class LocalView:
    """All that a node knows.

    `external` holds, for each node, what the real processes here exchange with it; what they exchange with
    the node's own virtual processes stands under `node`. `internal` is the traffic between two real processes.
    """

    node: str
    processes: Collection[str]
    external: Mapping[str, Mapping[str, float]]
    internal: Mapping[tuple[str, str], float]


@dataclass(frozen=True)
class Migration:
    """A process or super-process, and how much its move lowers the cost."""

    processes: frozenset[str]
    source: str
    destination: str
    benefit: float


Admits = Callable[[str, Collection[str]], bool]


@dataclass(frozen=True)
class Loads:
    """The loads of every hosted process towards one destination: the weights of the min-cut graph."""

    positive: Mapping[str, float]
    negative: Mapping[str, float]
    internal: Mapping[tuple[str, str], float]

    @functools.cached_property
    def bound(self) -> float:
        """No group's benefit is greater."""
        return sum(max(0.0, load - self.negative[process]) for process, load in self.positive.items())

    def positive_load(self, group: Collection[str]) -> float:
        """Eq. 4 for one process, Eq. 7 for several."""
        return sum(self.positive[process] for process in sorted(group))

    def negative_load(self, group: Collection[str]) -> float:
        """Eq. 5 and Eq. 8: an edge inside the group moves with it, so it does not count."""
        torn = sum(load for (a, b), load in self.internal.items() if (a in group) != (b in group))
        return sum(self.negative[process] for process in sorted(group)) + torn

    def benefit(self, group: Collection[str], inertia: float = 1) -> float:
        """Eq. 6 and Eq. 9."""
        return self.positive_load(group) - inertia * self.negative_load(group)


def loads_towards(view: LocalView, network: Network, destination: str) -> Loads:
    """A move of several hops is scored over its whole path (Eq. 10)."""
    positive, negative = dict.fromkeys(view.processes, 0.0), dict.fromkeys(view.processes, 0.0)
    for node, volumes in view.external.items():
        if nearer := network.distance(view.node, node) - network.distance(destination, node):
            side = positive if nearer > 0 else negative
            for process, volume in volumes.items():
                side[process] += volume * abs(nearer)
    hops = network.distance(view.node, destination)
    return Loads(positive, negative, {pair: volume * hops for pair, volume in view.internal.items()})


def super_process(loads: Loads, inertia: float = 1) -> frozenset[str]:
    """The most beneficial group, by steps 1 to 5. Of equal cuts, the one that moves the fewest."""
    if not any(loads.internal.values()):
        # No two processes are adjacent, so the single-process mechanism is enough.
        return frozenset(p for p in loads.positive if loads.benefit({p}, inertia) > 0)
    graph = _min_cut_graph(loads, inertia)
    group = nx.node_connected_component(graph, _DESTINATION)
    if _SOURCE in group:
        # networkx puts on the destination's side only what can still reach it: the smallest such side.
        _, (_, group) = nx.minimum_cut(graph, _SOURCE, _DESTINATION)
    return frozenset(process for process in group if isinstance(process, str))


def _min_cut_graph(loads: Loads, inertia: float) -> "nx.Graph[str | int]":
    edges: list[tuple[str | int, str | int, float]] = []
    edges += [(a, b, inertia * load) for (a, b), load in loads.internal.items()]
    edges += [(process, _DESTINATION, load) for process, load in loads.positive.items()]
    edges += [(process, _SOURCE, inertia * load) for process, load in loads.negative.items()]
    # networkx's flows are exact only in integers; a power of two scales without rounding.
    shift = 60 - math.frexp(max(weight for _, _, weight in edges))[1]
    graph: nx.Graph[str | int] = nx.Graph()
    graph.add_nodes_from((_SOURCE, _DESTINATION))
    graph.add_edges_from((a, b, {"capacity": round(math.ldexp(w, shift))}) for a, b, w in edges if w > 0)
    return graph


def _prunings(loads: Loads, group: frozenset[str], inertia: float) -> Iterator[frozenset[str]]:
    """The group, and what remains as its least beneficial processes are dropped one by one."""
    while group:
        yield group
        share = {p: loads.positive[p] - inertia * loads.negative[p] for p in sorted(group)}
        for pair, load in loads.internal.items():
            for one, other in (pair, pair[::-1]):
                if one in group:
                    share[one] += inertia * (load if other in group else -load)
        group -= {min(share, key=share.__getitem__)}


def _best_group(loads: Loads, inertia: float, admits: Callable[[Collection[str]], bool]) -> frozenset[str]:
    for group in _prunings(loads, super_process(loads, inertia), inertia):
        if loads.benefit(group, inertia) > 1e-12 * loads.positive_load(group) and admits(group):
            return group
    return frozenset()


def decide(view: LocalView, network: Network, *, inertia: float, admits: Admits) -> Migration | None:
    """The node's most beneficial migration that its destination admits: between clusters, else inside one."""
    for tier in network.destinations(view.node):
        options = {to: loads_towards(view, network, to) for to in tier}
        best = Migration(frozenset(), view.node, view.node, 0.0)
        for to, loads in sorted(options.items(), key=lambda option: -option[1].bound):
            if loads.bound <= best.benefit:
                break
            group = _best_group(loads, inertia, functools.partial(admits, to))
            if loads.benefit(group) > best.benefit:
                best = Migration(group, view.node, to, loads.benefit(group))
        if best.processes:
            return best
    return None
