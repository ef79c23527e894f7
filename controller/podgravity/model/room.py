"""Whether a node has room. The kernel has a compiled twin."""

from collections import Counter
from collections.abc import Iterable, Mapping

from podgravity.model.reasons import Unfit
from podgravity.model.snapshot import Node, Placement, Pod, Snapshot

Amounts = Mapping[str, int]  # by resource


def total(requests: Iterable[Amounts]) -> Counter[str]:
    summed: Counter[str] = Counter()
    for one in requests:
        summed.update(one)
    return summed


def shortage(node: Node, asked: Amounts, *, there: Amounts, staying: Amounts, before: Amounts) -> Unfit | None:
    """Why `asked` does not fit beside what is `there`. As in the scheduler, only what it asks for is looked at.

    The policy's limit is on what is `staying` once the rollouts end. A node above it may stay as full as `before`.
    """
    wanted = [(name, amount) for name, amount in asked.items() if amount > 0]
    if any(there.get(name, 0) + amount > node.allocatable.get(name, 0) for name, amount in wanted):
        return Unfit.NoRoom
    over = (
        staying.get(name, 0) + amount > max(node.limit.get(name, 0), before.get(name, 0)) for name, amount in wanted
    )
    return Unfit.Utilization if any(over) else None


class Room:
    """What the nodes hold under a placement that is being changed."""

    def __init__(self, snapshot: Snapshot, placement: Placement) -> None:
        self._nodes = snapshot.nodes
        self.used: dict[str, dict[str, int]] = {node: {} for node in snapshot.nodes}
        for name, node in placement.items():
            if node:
                self.add(snapshot.pods[name], node)

    def add(self, pod: Pod, node: str, times: int = 1) -> None:
        used = self.used[node]
        for resource, amount in pod.requests.items():
            used[resource] = used.get(resource, 0) + times * amount

    def shortage(self, pod: Pod, node: str, *, leaving: int = 0) -> Unfit | None:
        """`leaving` is how many pods like it are about to leave the node."""
        there = self.used[node]
        staying = {name: there.get(name, 0) - leaving * amount for name, amount in pod.requests.items()}
        return shortage(self._nodes[node], pod.requests, there=there, staying=staying, before=there)

    def fullness(self, node: str) -> float:
        """In the resource of which the node has least to spare."""
        limit = self._nodes[node].limit
        return max((amount / limit[name] for name, amount in self.used[node].items() if limit.get(name)), default=0.0)
