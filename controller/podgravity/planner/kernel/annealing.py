"""Anneals towards a good placement, with a price on each eviction.

A trial sends one pod, or a super-process, towards its partners, and then makes room for it.
"""

import math
from typing import NamedTuple

from podgravity.planner.kernel.board import (
    LEAST_RELIEF,
    NONE,
    Array,
    Board,
    Positions,
    any_member,
    any_node_near,
    below,
    drop,
    first_overfull,
    has_room,
    is_overfull,
    lift,
    may_go,
    population,
    put,
    random,
    relief,
    take_back,
    try_move,
)
from podgravity.planner.kernel.compiling import entry, inline, inner, refer
from podgravity.planner.kernel.load_guard import overloads
from podgravity.planner.kernel.pricing import move_gain, price_of
from podgravity.planner.kernel.rules import allows_in_search

# Cumulative shares of the trials; the rest follow a flow. Many go home, since that frees evictions for better moves.
# Few move a group, since that takes many times as long.
_GO_HOME, _RANDOM_MOVE, _TOGETHER = 0.2, 0.25, 0.28
_NEAR_PARTNER = 0.3  # of the trials that follow a flow aim near the partner's node, which is often full
# Cumulative chances that a displaced pod tries a partner's node, and the room just vacated, before any other room.
_TO_PARTNER, _TO_VACATED = 0.25, 0.6
_WIDER = 0.5  # the chance that a group spans the next wider level: no level is favoured over all the wider ones
_LARGEST_GROUP = 12  # a little over the default maxPodsPerStep; a much larger group could not be moved
_HOPELESS = 12  # a loss of so many temperatures passes 6 times in a million, so no number is drawn for it
_DISPLACED_EXTRA = 4  # pods that a trial may displace beyond one for each that it moves, as one large pod may need
_NODE_TRADES = 1024  # trials between two attempts to trade whole nodes, each of which prices all their pods
_CANDIDATES = 3  # pods looked at for each one that is displaced: many quick trials beat a few thorough ones
_ROOM_TRIES = 8  # random nodes, half of them nearby; in a full cluster more would mostly fail too


class Search(NamedTuple):
    start: Positions
    load_ceilings: Array
    samples: Array  # (peer, partner) pairs; the heavier a flow, the more often it stands here
    away: Array  # pods that were not at home when last counted
    trial: Array


@inline
def _evictions(board: Board, search: Search, pod: int, target: int) -> float:
    """What a move adds to the evictions. Replicas stand in for each other, so only their counts matter."""
    peer, source, last = board.pods[pod]["peer"], board.now.where[pod], len(board.weight) - 1
    extra = population(board, board.now, peer, last, target) >= population(board, search.start, peer, last, target)
    spared = population(board, board.now, peer, last, source) > population(board, search.start, peer, last, source)
    return 1.0 * extra - spared


@inner
def _worth(board: Board, search: Search, price: float, pod: int, target: int) -> float:
    return move_gain(board, pod, target) - price_of(board, pod, price) * _evictions(board, search, pod, target)


@inline
def _node_with_room(board: Board, pod: int, near: int) -> int:
    level = below(board, len(board.weight)) - 1
    for attempt in range(_ROOM_TRIES):
        node = any_node_near(board, near, level if 2 * attempt < _ROOM_TRIES else NONE)
        if has_room(board, pod, node) and may_go(board, pod, node):
            return node
    return NONE


@inline
def _displacement_target(board: Board, search: Search, pod: int, vacated: int) -> int:
    """Where a displaced pod might go: home, into the room just vacated, to a partner, or to any room."""
    home, peer, draw = search.start.where[pod], board.peers[board.pods[pod]["peer"]], random(board)
    if may_go(board, pod, home) and has_room(board, pod, home):
        return int(home)
    if draw < _TO_PARTNER and peer["end_edge"] > peer["first_edge"]:
        edge = board.edges[peer["first_edge"] + below(board, peer["end_edge"] - peer["first_edge"])]
        node = board.now.where[any_member(board, edge["other"])]
        if may_go(board, pod, node) and has_room(board, pod, node):
            return int(node)
    exchange = may_go(board, pod, vacated)
    node = (
        vacated
        if exchange and draw < _TO_VACATED and has_room(board, pod, vacated)
        else _node_with_room(board, pod, board.now.where[pod])
    )
    return vacated if node == NONE and exchange else node


@inner
def _displace(board: Board, search: Search, price: float, count: int, node: int) -> tuple[int, float]:
    """Sends away the least attached of a few of the node's pods."""
    best, best_score, best_worth, best_target = NONE, -math.inf, 0.0, NONE
    vacated = search.trial[below(board, count)]["source"]
    for _ in range(min(_CANDIDATES, board.resident_count[node])):
        pod = board.residents[node, below(board, board.resident_count[node])]
        target = NONE if board.pods[pod]["chosen"] else _displacement_target(board, search, pod, vacated)
        if target != NONE:
            worth = _worth(board, search, price, pod, target)
            further = 1 / max(relief(board, pod, node), LEAST_RELIEF) + (not has_room(board, pod, target))
            if worth - price * further > best_score:
                best, best_score, best_worth, best_target = pod, worth - price * further, worth, target
    if best == NONE:
        return NONE, 0.0
    return try_move(board, search.trial, count, best, best_target), best_worth


@inline
def _companion(board: Board, search: Search, count: int, level: int) -> int:
    """A pod that a member of the group talks to, the more the likelier, in the domain that it leaves."""
    move = search.trial[below(board, count)]
    peer = board.peers[board.pods[move["pod"]]["peer"]]
    best, best_draw = NONE, 0.0
    for i in range(peer["first_edge"], peer["end_edge"]):
        pod = any_member(board, board.edges[i]["other"])
        beside = board.domain[board.now.where[pod], level] == board.domain[move["source"], level]
        if beside and board.pods[pod]["movable"] and not board.pods[pod]["chosen"]:
            draw = board.edges[i]["rate"] * random(board)
            if draw > best_draw:
                best, best_draw = pod, draw
    return best


@inner
def _bring_along(board: Board, search: Search, price: float) -> tuple[int, float]:
    """Grows the trial's first pod into a super-process, with a node, a rack or a zone acting as one node."""
    first, level = search.trial[0], len(board.weight) - 1
    while (
        level > 0
        and board.domain[first["source"], level - 1] != board.domain[first["target"], level - 1]
        and random(board) < _WIDER
    ):
        level -= 1
    count, worth = 1, 0.0
    # Mostly small groups. Twice the largest, since many draws find no companion.
    for _ in range(1 + int(random(board) ** 2 * 2 * _LARGEST_GROUP)):
        pod = _companion(board, search, count, level)
        if pod == NONE or count == _LARGEST_GROUP:
            continue
        target = any_node_near(board, first["target"], level)
        for i in range(count):  # pods that share a node go on sharing one
            if search.trial[i]["source"] == board.now.where[pod]:
                target = search.trial[i]["target"]
        if may_go(board, pod, target):
            worth += _worth(board, search, price, pod, target)
            count = try_move(board, search.trial, count, pod, target)
    return count, worth


@inner
def _accept(board: Board, search: Search, count: int) -> None:
    """Makes the trial's moves for good, if the rules let them all land."""
    trial, lands = search.trial, True
    for i in range(count):
        lift(board, trial[i]["pod"])
    for i in range(count):
        lands = lands and allows_in_search(board, search.start, trial[i]["pod"], trial[i]["source"], trial[i]["target"])
        put(board, trial[i]["pod"], trial[i]["target"])
    # Each must also fit as the last, or a replica could enter a full zone while another moves within it.
    for i in range(count - 1 if len(board.weight) > 1 else 0):
        if lands:
            lift(board, trial[i]["pod"])
            lands = allows_in_search(board, search.start, trial[i]["pod"], trial[i]["source"], trial[i]["target"])
            drop(board, trial[i]["pod"])
    for i in range(count):
        lands = lands and not (
            board.peers[board.pods[trial[i]["pod"]]["peer"]]["coupled"]
            and overloads(board, trial[i]["pod"], trial[i]["source"], search.load_ceilings)
        )
    for i in range(0 if lands else count):
        put(board, trial[i]["pod"], trial[i]["source"])


@inline
def _propose(board: Board, search: Search, away: int, draw: float) -> tuple[int, int]:
    if draw < _RANDOM_MOVE and away > 0:
        pod = int(search.away[below(board, away)])
        if draw < _GO_HOME:
            return pod, int(search.start.where[pod])
        return pod, any_node_near(board, board.now.where[pod], below(board, len(board.weight)) - 1)
    sample = below(board, len(search.samples))
    pod = any_member(board, search.samples[sample, 0])
    target = int(board.now.where[any_member(board, search.samples[sample, 1])])
    if random(board) < _NEAR_PARTNER:
        target = any_node_near(board, target, below(board, len(board.weight)) - 1)
    return pod, target


@inline
def _try_once(board: Board, search: Search, away: int, price: float, temperature: float) -> None:
    draw = random(board)
    pod, target = _propose(board, search, away, draw)
    if not (board.pods[pod]["movable"] and may_go(board, pod, target)):
        return
    together = _RANDOM_MOVE <= draw < _TOGETHER
    worth = _worth(board, search, price, pod, target)
    if worth < -_HOPELESS * temperature and not together:
        return
    worth -= temperature * math.log(1 - random(board))  # Metropolis: the trial stands if this stays above 0
    if worth < 0 and not together:
        return
    count = try_move(board, search.trial, 0, pod, target)
    if together:
        count, more = _bring_along(board, search, price)
        worth += more
    most = 2 * count + _DISPLACED_EXTRA
    node = first_overfull(board, search.trial, count)
    while node != NONE and count < most and worth >= 0:
        grown, more = _displace(board, search, price, count, node)
        if grown == NONE:
            break
        count, worth = grown, worth + more
        node = first_overfull(board, search.trial, count)
    take_back(board, search.trial, count)
    if node == NONE and worth >= 0:
        _accept(board, search, count)


@inner
def _send_residents(
    board: Board, search: Search, price: float, count: int, node: int, target: int, talking: bool
) -> tuple[int, float]:
    """Sends all the talking pods, or silent ones until the node fits: to `target`, or where there is room."""
    worth, first = 0.0, count == 0
    for slot in range(board.resident_count[node]):
        pod = board.residents[node, slot]
        peer = board.peers[board.pods[pod]["peer"]]
        if (peer["end_edge"] > peer["first_edge"]) == talking and (talking or is_overfull(board, node)):
            fits = may_go(board, pod, target) and (first or has_room(board, pod, target))
            to = target if fits else NONE if first else _node_with_room(board, pod, node)
            if to != NONE and count < len(search.trial):
                worth += _worth(board, search, price, pod, to)
                count = try_move(board, search.trial, count, pod, to)
    return count, worth


@inner
def _trade_nodes(board: Board, search: Search, price: float, temperature: float) -> None:
    """Two nodes trade their talking pods. A group that formed on too small a node has no other way out."""
    one = board.now.where[any_member(board, search.samples[below(board, len(search.samples)), 0])]
    other = any_node_near(board, one, below(board, len(board.weight)) - 1)
    count, worth = 0, -temperature * math.log(1 - random(board))
    for node, target, talking in ((one, other, True), (other, one, True), (other, one, False)):
        if one != other and (count > 0 or node == one):
            count, more = _send_residents(board, search, price, count, node, target, talking)
            worth += more
    fits = first_overfull(board, search.trial, count) == NONE
    take_back(board, search.trial, count)
    if fits and worth >= 0:
        _accept(board, search, count)


@inner
def _send_home(board: Board, search: Search, pod: int) -> bool:
    """If a replica like this pod came to its home, the two trade places: the same placement, a move less."""
    peer, home, node = board.peers[board.pods[pod]["peer"]], search.start.where[pod], board.now.where[pod]
    for i in range(peer["first_member"], peer["end_member"]):
        other = board.members[i]
        newcomer = board.now.where[other] == home and search.start.where[other] != home
        if newcomer and board.pods[other]["replica_class"] == board.pods[pod]["replica_class"]:
            put(board, pod, home)
            put(board, other, node)
            return True
    return False


@inner
def _count_away(board: Board, search: Search) -> int:
    for pod in range(len(board.pods)):
        if board.now.where[pod] != search.start.where[pod]:
            _send_home(board, search, pod)
    away = 0
    for pod in range(len(board.pods)):
        if board.now.where[pod] != search.start.where[pod]:
            search.away[away] = pod
            away += 1
    return away


@entry
def anneal(the_board: Board, the_search: Search, away: int, price: float, temperature: float, trials: int) -> int:
    """Takes and returns the number of pods that are away from where they started."""
    board, search = refer(the_board), refer(the_search)
    for trial in range(trials):
        _try_once(board, search, away, price, temperature)
        if trial % _NODE_TRADES == 0:
            _trade_nodes(board, search, price, temperature)
    return _count_away(board, search)
