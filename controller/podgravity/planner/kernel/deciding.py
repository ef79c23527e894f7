"""What each node decides in a round of DRA. Its plain twin is `dra.decision.decide`.

The loads come from what a move would really gain, so the cut is the paper's under even routing, and a close guide
under any other. Pods of a node that are not linked by traffic cannot sway each other, so each group has its own cut.
"""

from typing import NamedTuple

import numpy as np

from podgravity.planner.kernel.board import NONE, Array, Board, has_room, may_go, shift
from podgravity.planner.kernel.compiling import entry, inline, inner, refer
from podgravity.planner.kernel.cutting import Cut, super_process
from podgravity.planner.kernel.destinations import Shortlist, draw_up
from podgravity.planner.kernel.pricing import move_gain, price_of
from podgravity.planner.kernel.steps import Terms, carry_out, undo

MOST_IN_CUT = 64  # as many as the largest step. Further pods of a group form the next


class Deciding(NamedTuple):
    stale: Array  # by peer: its pods must decide again
    at_stake: Array  # by peer: the most that moving one of its pods could gain
    benefits: Array  # by pod: that of the migration which it heads, or 0
    heads: Array  # by pod: the head of the migration that it is in, or NONE
    destinations: Array  # by head
    shortlist: Shortlist
    cut: Cut
    waiting: Array  # a node's pods that are in no group yet
    group: Array
    first_alike: Array  # by place in the group: the first place whose pod can stand in for it
    linked: Array  # by two places in the group
    loads: Array  # the same: half of what the two gain by going together
    alone: Array  # by place in the group: what it gains by going alone, less the price of its eviction
    trial: Array


@entry
def decide(the_board: Board, the_terms: Terms, the_state: Deciding, most: int, price: float, least: float) -> None:
    """Each node proposes the best migration of at most `most` pods, for each group that might gain `least` by one."""
    board, terms, state = refer(the_board), refer(the_terms), refer(the_state)
    for node in range(len(board.domain)):
        left = _list_talkers(board, state, node) if _is_stale(board, state, node) else 0
        while left > 0:
            size = _next_group(board, state, left)
            left -= size
            if _may_gain(board, state, size, least):
                _decide_for_group(board, terms, state, size, most, price)


@inline
def _is_stale(board: Board, state: Deciding, node: int) -> bool:
    for slot in range(board.resident_count[node]):
        if state.stale[board.pods[board.residents[node, slot]]["peer"]]:
            return True
    return False


@inline
def _list_talkers(board: Board, state: Deciding, node: int) -> int:
    """Sorted, so that a decision depends on where the pods are and not on how they got there."""
    count = 0
    for slot in range(board.resident_count[node]):
        pod, at = board.residents[node, slot], count
        peer = board.peers[board.pods[pod]["peer"]]
        if peer["first_edge"] < peer["end_edge"]:
            while at > 0 and state.waiting[at - 1] < pod:
                state.waiting[at], at = state.waiting[at - 1], at - 1
            state.waiting[at], count = pod, count + 1
    return count


@inline
def _talk(board: Board, pod: int, other: int) -> bool:
    peer = board.peers[board.pods[pod]["peer"]]
    for i in range(peer["first_edge"], peer["end_edge"]):
        if board.edges[i]["other"] == board.pods[other]["peer"] and board.edges[i]["rate"] > 0:
            return True
    return False


@inner
def _next_group(board: Board, state: Deciding, left: int) -> int:
    """Takes the last waiting pod, and all that traffic links to it."""
    state.group[0], size, done = state.waiting[left - 1], 1, 0
    while done < size:
        kept = 0
        for i in range(left - size):
            if size < MOST_IN_CUT and _talk(board, state.group[done], state.waiting[i]):
                state.group[size], size = state.waiting[i], size + 1
            else:
                state.waiting[kept], kept = state.waiting[i], kept + 1
        done += 1
    return size


@inline
def _may_gain(board: Board, state: Deciding, size: int, least: float) -> bool:
    is_stale = matters = False
    for i in range(size):
        peer = board.pods[state.group[i]]["peer"]
        is_stale, matters = is_stale or state.stale[peer], matters or state.at_stake[peer] >= least
    return is_stale and matters


@inner
def _decide_for_group(board: Board, terms: Terms, state: Deciding, size: int, most: int, price: float) -> None:
    for i in range(size):
        board.pods[state.group[i]]["chosen"] = True
        state.heads[state.group[i]], state.benefits[state.group[i]] = NONE, 0.0
    draw_up(board, state.shortlist, state.group, size)
    for i in range(size):
        board.pods[state.group[i]]["chosen"] = False
        state.first_alike[i] = i
        for j in range(i - 1, -1, -1):
            state.linked[i, j] = _talk(board, state.group[i], state.group[j])
            if board.pods[state.group[i]]["replica_class"] == board.pods[state.group[j]]["replica_class"]:
                state.first_alike[i] = j
    shortlist = state.shortlist
    for row in range(shortlist.nodes.shape[0]):
        for _ in range(shortlist.nodes.shape[1]):  # the strongest pull first, so that it wins a tie
            best = NONE
            for column in range(shortlist.nodes.shape[1]):
                is_better = best == NONE or shortlist.scores[row, column] > shortlist.scores[row, best]
                best = column if shortlist.nodes[row, column] != NONE and is_better else best
            if best == NONE:
                break
            _ask(board, terms, state, size, shortlist.nodes[row, best], most, price)
            shortlist.nodes[row, best] = NONE


@inner
def _ask(board: Board, terms: Terms, state: Deciding, size: int, node: int, most: int, price: float) -> None:
    """The cut towards one node. While its group is not admitted, the least beneficial pod is left out."""
    cut = state.cut
    _weigh(board, state, size, node, price)
    count = super_process(cut, size)
    while count > 0:
        benefit, weakest, least = 0.0, 0, np.inf
        for i in range(count):
            company = 0.0
            for j in range(count):
                company += state.loads[cut.reached[i], cut.reached[j]]
            benefit += state.alone[cut.reached[i]] + company
            if state.alone[cut.reached[i]] + 2 * company < least:
                weakest, least = i, state.alone[cut.reached[i]] + 2 * company
        if count <= most and _propose(board, terms, state, count, node, benefit, price):
            return
        cut.reached[weakest], count = cut.reached[count - 1], count - 1
    for i in range(size if size > 1 else 0):  # that may have left out the one pod which is admitted
        cut.reached[0] = i
        _propose(board, terms, state, 1, node, state.alone[i], price)


@inline
def _weigh(board: Board, state: Deciding, size: int, node: int, price: float) -> None:
    """Replicas that can stand in for each other have the same loads, so those are worked out for the first."""
    source = board.now.where[state.group[0]]
    for i in range(size):
        pod, first = state.group[i], state.first_alike[i]
        if first < i:
            state.alone[i] = state.alone[first]
        elif may_go(board, pod, node) and has_room(board, pod, node):
            state.alone[i] = move_gain(board, pod, node) - price_of(board, pod, price)
        else:
            state.alone[i] = -np.inf
        state.cut.net[i], state.loads[i, i] = state.alone[i], 0.0
        for j in range(i):
            load, other = 0.0, state.first_alike[j]
            if first != other and (first < i or other < j):
                load = state.loads[first, other]
            elif state.linked[i, j] and min(state.alone[i], state.alone[j]) > -np.inf:
                shift(board, state.group[j], node)
                load = max(0.0, move_gain(board, pod, node) - price_of(board, pod, price) - state.alone[i]) / 2
                shift(board, state.group[j], source)
            state.loads[i, j] = state.loads[j, i] = state.cut.residual[i, j] = state.cut.residual[j, i] = load
            state.cut.net[i] += load
            state.cut.net[j] += load


@inner
def _propose(board: Board, terms: Terms, state: Deciding, count: int, node: int, benefit: float, price: float) -> bool:
    """Returns whether the group has a migration that is as good as this one. `benefit` is the cut's estimate."""
    head, charged = state.group[0], 0.0
    if benefit <= state.benefits[head] * (1 + 1e-9):
        return bool(state.benefits[head] > 0 and count == 1)
    for i in range(count):
        pod, place = state.group[state.cut.reached[i]], 0
        for j in range(count):  # sorted, as it will be when it is carried out
            place += state.group[state.cut.reached[j]] < pod
        move = state.trial[place]
        move["pod"], move["source"], move["target"] = pod, board.now.where[head], node
        charged += price_of(board, pod, price)
    gain = carry_out(board, terms, state.trial, count)
    if gain > 0:
        undo(board, state.trial, count)
    if gain - charged <= state.benefits[head] * (1 + 1e-9):
        return False
    for slot in range(board.resident_count[board.now.where[head]]):
        pod = board.residents[board.now.where[head], slot]
        state.heads[pod] = NONE if state.heads[pod] == head else state.heads[pod]
    for i in range(count):
        state.heads[state.trial[i]["pod"]] = head
    state.benefits[head], state.destinations[head] = gain - charged, node
    return True
