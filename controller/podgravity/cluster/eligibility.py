"""The nodes that a pod may not land on, whatever else runs there."""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

from podgravity.cluster import objects
from podgravity.cluster.inventory import Inventory
from podgravity.cluster.protections import Circumstances
from podgravity.model.reasons import Bar
from podgravity.policy.spec import Policy

LEAVING_TAINTS = frozenset(
    {
        "ToBeDeletedByClusterAutoscaler",
        "DeletionCandidateOfClusterAutoscaler",
        "karpenter.sh/disrupted",
        "karpenter.sh/disruption",
    }
)


class _Needs(NamedTuple):
    """Few pods differ in these, so each distinct one is held against the nodes only once."""

    tolerations: tuple[objects.Toleration, ...]
    node_affinity: tuple[objects.NodeTerms, ...]
    preferences: tuple[tuple[int, objects.NodeTerm], ...]
    present_rank: int
    volume_affinity: tuple[objects.NodeTerms, ...]
    drivers: frozenset[str]
    local_backends: frozenset[frozenset[str]]


def matches(affinity: Iterable[objects.NodeTerms], node: objects.Node) -> bool:
    return all(any(term.matches(node) for term in terms) for terms in affinity)


def tolerates(tolerations: Iterable[objects.Toleration], node: objects.Node) -> bool:
    repelling = (taint for taint in node.taints if taint.effect != "PreferNoSchedule")
    return all(any(one.tolerates(taint) for one in tolerations) for taint in repelling)


def _rank(preferences: Iterable[tuple[int, objects.NodeTerm]], node: objects.Node | None) -> int:
    return sum(weight for weight, term in preferences if node and term.matches(node))


class Eligibility:
    def __init__(self, found: Inventory, policy: Policy, circumstances: Circumstances) -> None:
        self._found, self._policy = found, policy
        born_by = circumstances.now - policy.limits.min_node_age
        ages = circumstances.acting and policy.limits.min_node_age
        self._closed = {
            name: bar
            for name, node in found.nodes.items()
            if (bar := _closed(node) or (Bar.NodeTooYoung if ages and node.meta.created > born_by else None))
        }
        self._known: dict[_Needs, Mapping[str, Bar]] = {}

    def barred(self, pod: objects.Pod, local_backends: frozenset[frozenset[str]]) -> Mapping[str, Bar]:
        """`local_backends` holds, for each node-local Service that the pod calls, the nodes that serve it."""
        volumes = [volume for _, volume in self._found.volumes_of(pod) if volume]
        preferences = () if self._policy.allow.worse_soft_spread else pod.spec.node_preferences
        needs = _Needs(
            tolerations=pod.spec.tolerations,
            node_affinity=pod.spec.node_affinity,
            preferences=preferences,
            present_rank=_rank(preferences, self._found.nodes.get(pod.node)),
            volume_affinity=tuple(terms for volume in volumes for terms in volume.node_affinity),
            drivers=frozenset([*pod.spec.inline_drivers, *(v.driver for v in volumes if v.driver)]),
            local_backends=local_backends,
        )
        if (known := self._known.get(needs)) is None:
            nodes = self._found.nodes.items()
            known = {name: bar for name, node in nodes if (bar := self._bar(needs, node))} | self._closed
            self._known[needs] = known
        return known

    def _bar(self, needs: _Needs, node: objects.Node) -> Bar | None:
        drivers = self._found.volume_limits.get(node.meta.name)
        if node.taints and not tolerates(needs.tolerations, node):
            return Bar.Taint
        if not matches(needs.node_affinity, node):
            return Bar.NodeAffinity
        if not matches(needs.volume_affinity, node) or (drivers is not None and needs.drivers - drivers.keys()):
            return Bar.Volume
        if any(node.meta.name not in nodes for nodes in needs.local_backends):
            return Bar.NoLocalBackend
        return Bar.NodePreference if _rank(needs.preferences, node) < needs.present_rank else None


def _closed(node: objects.Node) -> Bar | None:
    if node.meta.deleting or any(taint.key in LEAVING_TAINTS for taint in node.taints):
        return Bar.NodeLeaving
    if node.cordoned:
        return Bar.Cordoned
    return None if node.ready else Bar.NodeNotReady
