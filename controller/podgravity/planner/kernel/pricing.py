"""What flows cost and what a move changes. The plain twin is `model.cost`."""

from podgravity.planner.kernel.board import BALANCED, EVEN, NONE, SAME_NODE, SAME_ZONE, Board, population, shift
from podgravity.planner.kernel.compiling import inline, inner


@inline
def _scope(board: Board, server: int, routing: int, node: int) -> int:
    """The level of the domain whose replicas a client on `node` uses, or NONE for all replicas."""
    last = len(board.weight) - 1
    if routing == SAME_NODE and population(board, board.now, server, last, node) > 0:
        return last
    if routing >= SAME_ZONE and board.zone != NONE and population(board, board.now, server, board.zone, node) > 0:
        return board.zone
    return NONE


@inline
def _reach(board: Board, server: int, scope: int, node: int) -> int:
    if scope == NONE:
        return int(board.parties[server]["end_member"] - board.parties[server]["first_member"])
    return population(board, board.now, server, scope, node)


@inner
def _byte_cost(board: Board, server: int, routing: int, node: int) -> float:
    """What a byte from a client on `node` costs, under any routing but Balanced."""
    scope = _scope(board, server, routing, node)
    reach = _reach(board, server, scope, node)
    cost = 0.0
    for level in range(scope + 1, len(board.weight)):
        cost += board.weight[level] * (reach - population(board, board.now, server, level, node))
    return cost / reach


@inline
def _balanced_byte_cost(board: Board, client: int, server: int, node: int) -> float:
    cost = 0.0
    for level in range(len(board.weight)):
        offered = population(board, board.now, server, level, node) * board.parties[server]["share"]
        wanted = population(board, board.now, client, level, node) * board.parties[client]["share"]
        cost += board.weight[level] * max(0.0, 1 - offered / wanted)
    return cost


@inner
def flow_cost(board: Board, index: int) -> float:
    flow = board.flows[index]
    client = board.parties[flow["client"]]
    cost = 0.0
    for i in range(client["first_member"], client["end_member"]):
        node = board.now.where[board.members[i]]
        if flow["routing"] == BALANCED:
            cost += _balanced_byte_cost(board, flow["client"], flow["server"], node)
        else:
            cost += _byte_cost(board, flow["server"], flow["routing"], node)
    return float(cost * flow["rate"] * client["share"])


@inner
def _preferring_gain(board: Board, pod: int, target: int) -> float:
    """The gain on the flows whose cost is no simple sum over domains."""
    party, source = board.parties[board.pods[pod]["party"]], board.now.where[pod]
    gain = 0.0
    for node, sign in ((source, 1.0), (target, -1.0)):
        shift(board, pod, node)
        for i in range(party["first_edge"], party["end_edge"]):
            edge = board.edges[i]
            if edge["coupled"]:
                gain += sign * flow_cost(board, edge["flow"])
            elif edge["routing"] >= SAME_ZONE:
                gain += sign * edge["rate"] * party["share"] * _byte_cost(board, edge["other"], edge["routing"], node)
    shift(board, pod, source)
    return gain


@inline
def _gain_at_level(board: Board, party: int, level: int, source: int, target: int) -> float:
    """The bytes per second that come to stay inside a domain of this level: Eq. 6, with replicas."""
    own = board.parties[party]
    left = population(board, board.now, party, level, source) * own["share"]
    joined = population(board, board.now, party, level, target) * own["share"]
    gain = 0.0
    for i in range(own["first_edge"], own["end_edge"]):
        edge = board.edges[i]
        if edge["routing"] <= BALANCED and not edge["coupled"]:
            share = board.parties[edge["other"]]["share"]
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
    party, source = board.pods[pod]["party"], board.now.where[pod]
    gain = _preferring_gain(board, pod, target) if board.parties[party]["coupled"] else 0.0
    for level in range(len(board.weight)):
        if board.domain[source, level] != board.domain[target, level]:
            gain += board.weight[level] * _gain_at_level(board, party, level, source, target)
    return gain


@inner
def _load_on(board: Board, server: int, replica_node: int) -> float:
    """In equal shares of all that the server is sent."""
    own = board.parties[server]
    load = total = 0.0
    for i in range(own["first_edge"], own["end_edge"]):
        flow = board.flows[board.edges[i]["flow"]]
        if flow["server"] != server:
            continue
        total += flow["rate"]
        client = board.parties[flow["client"]]
        for j in range(client["first_member"], client["end_member"]):
            node = board.now.where[board.members[j]]
            scope = _scope(board, server, flow["routing"], node)
            if scope == NONE or board.domain[node, scope] == board.domain[replica_node, scope]:
                load += flow["rate"] * client["share"] / _reach(board, server, scope, node)
    return float(load / total / own["share"])


@inner
def busiest_replica(board: Board, server: int) -> float:
    busiest = 0.0
    for i in range(board.parties[server]["first_member"], board.parties[server]["end_member"]):
        busiest = max(busiest, _load_on(board, server, board.now.where[board.members[i]]))
    return busiest
