"""The zones and nodes that may take one more pod of a workload."""

from collections import Counter
from collections.abc import Sequence

from podgravity.model import spread
from podgravity.model.targets import Reach, Targets
from podgravity.model.topology import Domain


class Shares:
    """The policy's share limits, or an even spread where that would pass them. `evenly` asks for one at each pod."""

    def __init__(self, targets: Targets, reach: Reach, replicas: int, own: Counter[Domain], *, evenly: bool) -> None:
        self._own, self._paths = own, targets.topology.paths
        on_nodes = [count for domain, count in own.items() if len(domain) == len(targets.topology.levels)]
        in_zones = [own[zone] for zone in reach.zones if own[zone]]
        if evenly:
            self._node_most, zone_most = _fewest(on_nodes, reach.nodes) + 1, _fewest(in_zones, len(reach.zones)) + 1
        else:
            self._node_most = _most(replicas, targets.node_share_percent, on_nodes, reach.nodes)
            zone_most = _most(replicas, targets.zone_share_percent, in_zones, len(reach.zones))
        self.places = {zone: zone_most - own[zone] for zone in reach.zones}  # how many more each may take

    def node_is_open(self, node: str) -> bool:
        return self._own[self._paths[node]] < self._node_most


def _fewest(occupied: Sequence[int], domains: int) -> int:
    return min(occupied, default=0) if len(occupied) >= domains else 0


def _most(replicas: int, percent: float, occupied: Sequence[int], domains: int) -> int:
    """An even spread gives each domain `each`, and `extra` of them one more."""
    each, extra = divmod(replicas, max(1, domains))
    return max(spread.share_limit(replicas, percent), each + (sum(count > each for count in occupied) < extra))
