"""The few nodes that a group of pods asks about: those of its partners, and one with room in each of their domains."""

from typing import NamedTuple

from podgravity.planner.kernel.board import EVEN, NONE, Array, Board, drop, has_room, lift, may_go
from podgravity.planner.kernel.compiling import inline, inner
from podgravity.planner.kernel.rules import allows

_NODES_SCANNED = 48  # of a zone or a rack, for one with room


class Shortlist(NamedTuple):
    """Each row is for other zones, since the rough scores cannot compare two zones under local routing."""

    nodes: Array  # NONE where there is none
    scores: Array
    weight: Array  # by level, as the board's; but where only zones have a price, nearer nodes break ties
    pull: Array  # by domain: what one pod would gain by being inside it; all 0 between uses
    pulling: Array  # by level: the domains that pull
    counts: Array  # by level: how many do


@inner
def draw_up(board: Board, found: Shortlist, group: Array, size: int) -> None:
    """The group's pods must be marked as `chosen`: they may go together, so they do not hold each other back."""
    for row in range(found.nodes.shape[0]):
        for column in range(found.nodes.shape[1]):
            found.nodes[row, column] = NONE
    for i in range(size):
        pod, source, last = group[i], board.now.where[group[i]], len(board.weight) - 1
        if i > 0 and board.pods[pod]["replica_class"] == board.pods[group[i - 1]]["replica_class"]:
            continue
        is_exact = _gather_pull(board, found, pod)
        home = _pull_on(board, found, source, last)
        lift(board, pod)
        for level in range(last, -1, -1):
            for j in range(found.counts[level]):
                domain = found.pulling[level, j]
                score = _pull_on(board, found, board.nodes[board.first_node[domain]], level) - home
                if domain != board.domain[source, level] and (score > 0 or not is_exact):
                    _offer(board, found, pod, size, domain, score)
        drop(board, pod)
        for level in range(last + 1):
            for j in range(found.counts[level]):
                found.pull[found.pulling[level, j]] = 0.0
            found.counts[level] = 0


@inline
def _gather_pull(board: Board, found: Shortlist, pod: int) -> bool:
    """Takes every flow to be routed evenly, and returns whether that is so."""
    peer, is_exact = board.peers[board.pods[pod]["peer"]], True
    for i in range(peer["first_edge"], peer["end_edge"]):
        edge = board.edges[i]
        other = board.peers[edge["other"]]
        is_exact = is_exact and edge["routing"] == EVEN
        for j in range(other["first_member"], other["end_member"] if edge["rate"] > 0 else 0):
            partner = board.members[j]
            for level in range(0 if board.pods[partner]["chosen"] else len(board.weight)):
                domain = board.domain[board.now.where[partner], level]
                gain = found.weight[level] * edge["rate"] * peer["share"] * other["share"]
                if gain > 0 and found.pull[domain] == 0:
                    found.pulling[level, found.counts[level]] = domain
                    found.counts[level] += 1
                found.pull[domain] += max(gain, 0.0)
    return is_exact


@inline
def _pull_on(board: Board, found: Shortlist, node: int, narrowest: int) -> float:
    pull = 0.0
    for level in range(narrowest + 1):
        pull += found.pull[board.domain[node, level]]
    return pull


@inner
def _offer(board: Board, found: Shortlist, pod: int, size: int, domain: int, score: float) -> None:
    row, worst = board.domain[board.nodes[board.first_node[domain]], 0] % found.nodes.shape[0], 0
    for column in range(found.nodes.shape[1]):
        if found.nodes[row, column] == NONE:
            worst = column
            break
        worst = column if found.scores[row, column] < found.scores[row, worst] else worst
    if found.nodes[row, worst] != NONE and found.scores[row, worst] >= score:
        return
    node = _roomiest(board, pod, size, domain)
    for column in range(found.nodes.shape[1]):
        if node != NONE and found.nodes[row, column] == node:
            found.scores[row, column], node = max(score, found.scores[row, column]), NONE
    if node != NONE:
        found.nodes[row, worst], found.scores[row, worst] = node, score


@inline
def _roomiest(board: Board, pod: int, size: int, domain: int) -> int:
    """A node that takes the lifted pod, and if possible `size` like it. Each source starts its look elsewhere."""
    first, source = board.first_node[domain], board.now.where[pod]
    count, best, most = board.first_node[domain + 1] - first, NONE, 0
    for i in range(min(count, _NODES_SCANNED)):
        node = board.nodes[first + (source + i) % count]
        if most < size and may_go(board, pod, node) and has_room(board, pod, node):
            places = size
            for resource in range(board.requests.shape[1]):
                if board.requests[pod, resource] > 0:
                    free = board.ceiling[node, resource] - board.used[node, resource]
                    places = min(places, free // board.requests[pod, resource])
            if places > most and allows(board, pod, source, node):
                best, most = node, places
    return best
