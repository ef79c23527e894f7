"""What flows cost and what a move changes. The plain twin is `model.cost`."""

from podgravity.planner.kernel.board import (
    BALANCED,
    EVEN,
    FORGONE,
    NONE,
    SAME_NODE,
    SAME_ZONE,
    Board,
    population,
    shift,
)
from podgravity.planner.kernel.compiling import inline, inner
from podgravity.planner.kernel.load_guard import may_route_locally

# Moving a pod that we already placed costs so many evictions more, and this share of its own traffic's cost.
_SETTLED_EVICTIONS, _SETTLED_SHARE = 2.0, 0.02


@inline
def price_of(board: Board, pod: int, price: float) -> float:
    """Of this pod's eviction, where an ordinary one has `price`."""
    if board.pods[pod]["settled"]:
        price += _SETTLED_EVICTIONS * price + _SETTLED_SHARE * board.peers[board.pods[pod]["peer"]]["stake"]
    return price


@inline
def _byte_cost(board: Board, server: int, routing: int, node: int) -> float:
    """What a byte from a client on `node` costs, under any routing but Balanced."""
    if routing == SAME_NODE and population(board, board.now, server, len(board.weight) - 1, node) > 0:
        return 0.0
    first, reach = 0, board.peers[server]["end_member"] - board.peers[server]["first_member"]
    if routing >= SAME_ZONE and board.zone != NONE:
        near = population(board, board.now, server, board.zone, node)
        if near > 0:
            first, reach = board.zone + 1, near
    cost = 0.0
    for level in range(first, len(board.weight)):
        if board.weight[level] != 0:
            cost += board.weight[level] * (reach - population(board, board.now, server, level, node))
    return float(cost / reach)


@inline
def _balanced_byte_cost(board: Board, client: int, server: int, node: int) -> float:
    cost = 0.0
    for level in range(len(board.weight)):
        offered = population(board, board.now, server, level, node) * board.peers[server]["share"]
        wanted = population(board, board.now, client, level, node) * board.peers[client]["share"]
        cost += board.weight[level] * max(0.0, 1 - offered / wanted)
    return cost


@inner
def _cost_under(board: Board, index: int, routing: int) -> float:
    flow = board.flows[index]
    client = board.peers[flow["client"]]
    cost = 0.0
    for i in range(client["first_member"], client["end_member"]):
        node = board.now.where[board.members[i]]
        if routing == BALANCED:
            cost += _balanced_byte_cost(board, flow["client"], flow["server"], node)
        else:
            cost += _byte_cost(board, flow["server"], routing, node)
    return float(cost * flow["rate"] * client["share"])


@inner
def _forgone(board: Board, server: int) -> float:
    cost, own = 0.0, board.peers[server]
    for i in range(own["first_edge"], own["first_edge"] if may_route_locally(board, server) else own["end_edge"]):
        index = board.edges[i]["flow"]
        if board.edges[i]["routing"] == SAME_ZONE and board.flows[index]["server"] == server:
            cost += _cost_under(board, index, EVEN) - _cost_under(board, index, SAME_ZONE)
    return cost


@inline
def flow_cost(board: Board, index: int) -> float:
    flow = board.flows[index]
    if flow["routing"] == FORGONE:
        return _forgone(board, flow["server"])
    return _cost_under(board, index, flow["routing"])


@inline
def _nearness(board: Board, server: int, node: int, mover: int) -> tuple[float, float]:
    """What a byte from `node` saves below the zone: summed over the server's replicas, and to a replica on `mover`."""
    every = one = 0.0
    for level in range(board.zone + 1, len(board.weight)):
        if board.weight[level] != 0:
            every += board.weight[level] * population(board, board.now, server, level, node)
            one += board.weight[level] * (board.domain[node, level] == board.domain[mover, level])
    return every, one


@inline
def _zone_gain(board: Board, server: int, client: int, routing: int, mover: int, change: int) -> float:
    """What the clients in `mover`'s zone save on a byte each, as a replica comes to that node (1) or leaves it (-1).

    The zone must be the widest level.
    """
    zone, last = board.zone, len(board.weight) - 1
    replicas, inside = population(board, board.now, server, zone, mover), 0.0
    for level in range(zone + 1, len(board.weight)):
        inside += board.weight[level]
    if inside == 0:
        opened = int(replicas == 0) - int(replicas + change == 0)
        return float(opened * board.weight[zone] * population(board, board.now, client, zone, mover))
    before, after = 1 / max(replicas, 1), 1 / max(replicas + change, 1)
    gain = 0.0
    for i in range(board.peers[client]["first_member"], board.peers[client]["end_member"]):
        node = board.now.where[board.members[i]]
        if board.domain[node, zone] == board.domain[mover, zone]:
            every, one = _nearness(board, server, node, mover)
            was = every * before if replicas > 0 else -board.weight[zone]
            then = (every + change * one) * after if replicas + change > 0 else -board.weight[zone]
            if routing == SAME_NODE:
                beside = population(board, board.now, server, last, node)
                was, then = inside if beside > 0 else was, inside if beside + change * (node == mover) > 0 else then
            gain += then - was
    return gain


@inline
def _gain_within_zone(board: Board, server: int, client: int, routing: int, source: int, target: int) -> float:
    """The same for a replica that stays in its zone."""
    zone, last = board.zone, len(board.weight) - 1
    each, gain = 1 / population(board, board.now, server, zone, source), 0.0
    if routing == SAME_ZONE:
        for level in range(zone + 1, len(board.weight)):
            ahead = population(board, board.now, client, level, target)
            gain += board.weight[level] * (ahead - population(board, board.now, client, level, source))
        return gain * each
    inside = 0.0
    for level in range(zone + 1, len(board.weight)):
        inside += board.weight[level]
    for i in range(board.peers[client]["first_member"], board.peers[client]["end_member"]):
        node = board.now.where[board.members[i]]
        if board.domain[node, zone] == board.domain[source, zone]:
            every, lost = _nearness(board, server, node, source)
            won, beside = _nearness(board, server, node, target)[1], population(board, board.now, server, last, node)
            then = inside if beside + (node == target) - (node == source) > 0 else (every + won - lost) * each
            gain += then - (inside if beside > 0 else every * each)
    return gain


@inner
def _gain_by_trying(board: Board, pod: int, target: int, index: int) -> float:
    source, before = board.now.where[pod], flow_cost(board, index)
    shift(board, pod, target)
    after = flow_cost(board, index)
    shift(board, pod, source)
    return before - after


@inner
def _preferring_gain(board: Board, pod: int, target: int) -> float:
    """The gain on the flows whose cost is no simple sum over domains."""
    own, source = board.pods[pod]["peer"], board.now.where[pod]
    peer = board.peers[own]
    stays = board.zone != NONE and board.domain[source, board.zone] == board.domain[target, board.zone]
    gain = 0.0
    for i in range(peer["first_edge"], peer["end_edge"]):
        edge = board.edges[i]
        other, routing = edge["other"], edge["routing"]
        if not edge["coupled"]:
            if routing >= SAME_ZONE:
                saved = _byte_cost(board, other, routing, source) - _byte_cost(board, other, routing, target)
                gain += edge["rate"] * peer["share"] * saved
        elif other == own or routing == FORGONE or not (stays or board.zone == 0):
            gain += _gain_by_trying(board, pod, target, edge["flow"])
        else:  # the pod serves this flow, and the usual cases have a short cut
            if stays:
                saved = _gain_within_zone(board, own, other, routing, source, target)
            else:
                saved = _zone_gain(board, own, other, routing, source, -1)
                saved += _zone_gain(board, own, other, routing, target, 1)
            gain += edge["rate"] * board.peers[other]["share"] * saved
    return gain


@inline
def _gain_at_level(board: Board, peer: int, level: int, source: int, target: int) -> float:
    """The bytes per second that come to stay inside a domain of this level: Eq. 6, with replicas."""
    own = board.peers[peer]
    left = population(board, board.now, peer, level, source) * own["share"]
    joined = population(board, board.now, peer, level, target) * own["share"]
    gain = 0.0
    for i in range(own["first_edge"], own["end_edge"]):
        edge = board.edges[i]
        if edge["routing"] <= BALANCED and not edge["coupled"]:
            share = board.peers[edge["other"]]["share"]
            behind = population(board, board.now, edge["other"], level, source) * share
            ahead = population(board, board.now, edge["other"], level, target) * share
            if edge["routing"] == EVEN:
                gain += edge["rate"] * own["share"] * (ahead - behind)
            else:
                won = min(joined + own["share"], ahead) - min(joined, ahead)
                lost = min(left, behind) - min(left - own["share"], behind)
                gain += edge["rate"] * (won - lost)
    return gain


@inline
def move_gain(board: Board, pod: int, target: int) -> float:
    """How much the cost would fall if the pod alone went to `target`."""
    peer, source = board.pods[pod]["peer"], board.now.where[pod]
    gain, matters = 0.0, False
    for level in range(len(board.weight)):
        if board.domain[source, level] != board.domain[target, level] and board.weight[level] != 0:
            matters = True
            if board.peers[peer]["summable"]:
                gain += board.weight[level] * _gain_at_level(board, peer, level, source, target)
    return gain + _preferring_gain(board, pod, target) if matters and board.peers[peer]["coupled"] else gain
