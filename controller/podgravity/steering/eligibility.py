"""Whose new pods may be steered."""

from dataclasses import replace

from podgravity.model.reasons import Hold
from podgravity.model.snapshot import Pod, Snapshot

# These say that stopping a pod would do harm, or would do so now. They say nothing about where the next may run.
# Any other hold forbids steering, so a new one does until it is listed here.
ONLY_AGAINST_EVICTION = frozenset(
    {
        *(Hold.LocalData, Hold.LoneReplica, Hold.RoleLabel),
        *(Hold.SeveralBudgets, Hold.BudgetForbids, Hold.BudgetExhausted),
        *(Hold.RollingOut, Hold.Paused, Hold.Unready, Hold.TooYoung),
        *(Hold.Cooldown, Hold.Moving, Hold.BackingOff, Hold.GivenUp),
        *(Hold.Quota, Hold.ReplacementRefused, Hold.ReplacementMissing),
    }
)


def steerable(pod: Pod) -> bool:
    return pod.holds.keys() <= ONLY_AGAINST_EVICTION


def freed(snapshot: Snapshot) -> Snapshot:
    """As if every steerable pod could be moved.

    One that may never be evicted counts as settled, so that where either of two pods could move, the other does.
    """
    pods = {
        name: replace(pod, holds={}, budget=None, surges=False, lingers=False, settled=_is_never_evicted(pod))
        for name, pod in snapshot.pods.items()
        if pod.node and steerable(pod)
    }
    return replace(snapshot, pods={**snapshot.pods, **pods})


def _is_never_evicted(pod: Pod) -> bool:
    return any(not hold.temporary for hold in pod.holds)


def by_workload(snapshot: Snapshot) -> dict[str, list[Pod]]:
    """The pods that have a node. Those with traffic come first: in a rollout the others are coming or going."""
    found: dict[str, list[Pod]] = {}
    for pod in sorted(snapshot.pods.values(), key=lambda pod: pod.name not in snapshot.peer_of):
        if pod.node:
            found.setdefault(pod.workload, []).append(pod)
    return found
