"""The networks that DRA runs on."""

from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Protocol

import networkx as nx


class Network(Protocol):
    # Lemmas 2 and 3 hold only for one-hop moves on a tree.
    one_hop_moves: bool

    @property
    def hosts(self) -> Collection[str]: ...

    def distance(self, one: str, other: str) -> float: ...

    def destinations(self, source: str) -> Sequence[Sequence[str]]:
        """Where `source` may send processes, in tiers: a later one counts only if no earlier one gains."""


def _hops(edges: Iterable[tuple[str, str]], vertices: Iterable[str] = ()) -> dict[str, dict[str, int]]:
    graph: nx.Graph[str] = nx.Graph(list(edges))
    graph.add_nodes_from(vertices)
    if not graph or not nx.is_tree(graph):
        raise ValueError("the edges do not form one tree")
    return dict(nx.all_pairs_shortest_path_length(graph))


class Tree:
    """The paper's own setting: a tree whose every vertex hosts processes."""

    one_hop_moves = True

    def __init__(self, edges: Iterable[tuple[str, str]]) -> None:
        self._hops = _hops(edges)
        self.hosts: Collection[str] = self._hops.keys()

    def distance(self, one: str, other: str) -> float:
        return self._hops[one][other]

    def destinations(self, source: str) -> Sequence[Sequence[str]]:
        return [[host for host, hops in self._hops[source].items() if hops == 1]]


class ClusterTree:
    """The paper's hierarchical network: a tree of clusters, each of fully connected servers.

    Two servers of one cluster are 1 apart, and each hop between clusters adds 1.
    """

    one_hop_moves = False

    def __init__(self, edges: Iterable[tuple[str, str]], servers: Mapping[str, Iterable[str]]) -> None:
        self._hops = _hops(edges, servers)
        self._cluster = {server: cluster for cluster, members in servers.items() for server in members}
        self.hosts: Collection[str] = self._cluster.keys()

    def distance(self, one: str, other: str) -> float:
        return 0 if one == other else 1 + self._hops[self._cluster[one]][self._cluster[other]]

    def destinations(self, source: str) -> Sequence[Sequence[str]]:
        return [[host for host in self.hosts if self.distance(source, host) == far] for far in (2, 1)]


class Hierarchy:
    """A tree whose leaves alone host, as with zones and racks. A cluster is a domain of its lowest level.

    `paths` gives each host's domains, widest first. `costs` has one entry more than a path: the distance
    of two hosts that first differ at each level, and lastly of two in one cluster.
    """

    one_hop_moves = False

    def __init__(self, paths: Mapping[str, Sequence[str]], costs: Sequence[float]) -> None:
        if any(len(path) + 1 != len(costs) for path in paths.values()):
            raise ValueError("costs must have one entry more than each path")
        self._paths = {host: (*path, host) for host, path in paths.items()}
        self._costs = costs
        self.hosts: Collection[str] = self._paths.keys()

    def distance(self, one: str, other: str) -> float:
        levels = zip(self._paths[one], self._paths[other], self._costs)
        return next((cost for a, b, cost in levels if a != b), 0)

    def destinations(self, source: str) -> Sequence[Sequence[str]]:
        cluster = self._paths[source][:-1]
        return [
            [host for host, path in self._paths.items() if path[:-1] != cluster],
            [host for host, path in self._paths.items() if path[:-1] == cluster and host != source],
        ]
