"""The paper's minimum cut (steps 1 to 5). Its plain twin, on networkx, is `dra.decision.super_process`."""

from typing import NamedTuple

from podgravity.planner.kernel.board import NONE, Array
from podgravity.planner.kernel.compiling import inline, inner


class Cut(NamedTuple):
    """The graph of a few pods of one node, towards one destination."""

    net: Array  # by pod: its positive load less its negative load, which stand for its edges to the two ends
    residual: Array  # by two pods: the load between them, less what flows from the first to the second
    parent: Array  # by pod: from which one the last search reached it
    reached: Array  # the pods that the last search reached


@inner
def super_process(cut: Cut, size: int) -> int:
    """Leaves the most beneficial group at the start of `reached`, and returns its size. Of equals, it is the smallest.

    Load flows from the pods that want to leave to those that want to stay, by shortest paths (Edmonds and Karp).
    Once none is left, the pods that still want to leave take along all whose edges are not used up.
    """
    while True:
        count, end = _search(cut, size)
        if end == NONE:
            return count
        start, load = end, -cut.net[end]
        while cut.parent[start] != start:
            start, load = cut.parent[start], min(load, cut.residual[cut.parent[start], start])
        load = min(load, cut.net[start])
        cut.net[start] -= load
        cut.net[end] += load
        while end != start:
            cut.residual[cut.parent[end], end] -= load
            cut.residual[end, cut.parent[end]] += load
            end = cut.parent[end]


@inline
def _search(cut: Cut, size: int) -> tuple[int, int]:
    """From the pods that want to leave: how many it reached, and the first that wants to stay, or NONE."""
    count = done = 0
    for pod in range(size):
        cut.parent[pod] = pod if cut.net[pod] > 0 else NONE
        cut.reached[count] = pod
        count += cut.net[pod] > 0
    while done < count:
        pod, done = cut.reached[done], done + 1
        for other in range(size):
            if cut.parent[other] == NONE and cut.residual[pod, other] > 0:
                cut.parent[other], cut.reached[count], count = pod, other, count + 1
                if cut.net[other] < 0:
                    return count, other
    return count, NONE
