"""Whether a lifted pod may be put down on a node. The plain twin is `model.landing`."""

from podgravity.planner.kernel.board import NONE, Board, Positions
from podgravity.planner.kernel.compiling import inline, inner

ABSENT, PRESENT, SKEW, SKEW_FROM_ZERO, CAP, ANCHOR = range(6)  # as in `model.snapshot.RuleKind`
_FEW_DOMAINS = 4  # as many as a region usually has zones


@inner
def _counted(board: Board, at: Positions, index: int, domain: int, lifted_too: bool) -> int:
    tally = board.tallies[index]
    if domain == NONE:
        return 0
    if tally["row"] != NONE:
        return int(at.tally_counts[tally["row"] + domain])
    count = 0
    for i in range(tally["first_member"], tally["end_member"]):
        pod = board.members[i]
        count += board.keys[tally["key"], at.where[pod]] == domain and (lifted_too or not board.pods[pod]["lifted"])
    return count


@inline
def _others(board: Board, index: int, domain: int) -> int:
    return _counted(board, board.now, index, domain, False)


@inline
def _emptiest(board: Board, index: int, lingers_in: int) -> int:
    tally = board.tallies[index]
    if tally["row"] == NONE:
        return 0  # a tally has no row only if it has far more domains than members
    fewest = 1 << 30
    for domain in range(tally["domains"]):
        fewest = min(fewest, board.now.tally_counts[tally["row"] + domain] + (domain == lingers_in))
    return fewest


@inner
def _holds(board: Board, index: int, pod: int, source: int, target: int) -> bool:
    rule = board.rules[index]
    tally = board.tallies[rule["tally"]]
    leaves, enters = board.keys[tally["key"], source], board.keys[tally["key"], target]
    others = _others(board, rule["tally"], enters)
    if rule["kind"] == CAP:
        return bool(others < rule["bound"] or others <= _others(board, rule["tally"], leaves))
    if rule["kind"] == ANCHOR:
        needed = leaves != enters and _others(board, rule["dependents"], leaves) > 0
        return bool(not needed or _others(board, rule["tally"], leaves) >= rule["bound"])
    own = board.pods[pod]
    lingers = (own["lingers"] if rule["kind"] == ABSENT else own["surges"]) and rule["member"]
    lingers_in = leaves if lingers else NONE
    if enters == NONE:
        return bool(rule["kind"] == ABSENT)
    if rule["kind"] == PRESENT:
        alone = tally["end_member"] - tally["first_member"] == rule["member"] and (not lingers or leaves == enters)
        return bool(others > 0 or (rule["bound"] == 1 and alone))
    others += lingers_in == enters
    if rule["kind"] == SKEW:
        others -= _emptiest(board, rule["tally"], lingers_in)
    return bool(others <= rule["bound"])


@inner
def allows(board: Board, pod: int, source: int, target: int) -> bool:
    for index in range(board.pods[pod]["first_rule"], board.pods[pod]["end_rule"]):
        if not _holds(board, index, pod, source, target):
            return False
    return True


@inner
def _holds_in_search(board: Board, start: Positions, index: int, pod: int, source: int, target: int) -> bool:
    """A search undoes its own trials, so it may refill a domain to its count at the start.

    Refilling a crowded node and passing the crowd on could then crowd any number of nodes, which no real
    steps can do. So among many domains, only those below the cap or the average take a pod. Among a few, none
    grows past what the pod's own held at the start.
    """
    rule = board.rules[index]
    tally = board.tallies[rule["tally"]]
    enters = board.keys[tally["key"], target]
    others = _others(board, rule["tally"], enters)
    if rule["member"] and SKEW <= rule["kind"] <= CAP:
        if others < _counted(board, start, rule["tally"], enters, True):
            return True
        leaves = board.keys[tally["key"], source]
        if rule["kind"] == CAP and others >= rule["bound"]:
            if tally["domains"] > _FEW_DOMAINS:
                crowded = others * tally["domains"] >= tally["end_member"] - tally["first_member"]
            else:
                crowded = others >= _counted(board, start, rule["tally"], leaves, True)
            if crowded:
                return bool(enters == leaves)
    return _holds(board, index, pod, source, target)


@inner
def allows_in_search(board: Board, start: Positions, pod: int, source: int, target: int) -> bool:
    for index in range(board.pods[pod]["first_rule"], board.pods[pod]["end_rule"]):
        if not _holds_in_search(board, start, index, pod, source, target):
            return False
    return True
