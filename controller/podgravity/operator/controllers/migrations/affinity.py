"""The preferred node affinity that draws a new pod to a node, or failing that to its rack or zone."""

from collections.abc import Iterable, Sequence

from podgravity.cluster.objects import fields, k8s, marks, read_pod
from podgravity.files.documents import Raw
from podgravity.model.selectors import Requirement
from podgravity.operator.state.record import Expression, Preference, Term

HOST = "kubernetes.io/hostname"
_PLATFORM = ("kubernetes.io/os", "kubernetes.io/arch")
_WEIGHT = 100  # the most that Kubernetes allows


def terms(pod: k8s.Pod, node: k8s.Node, levels: Sequence[str], *, name_host: bool) -> list[Term]:
    """One for each domain of the node, and as many again for the node itself, so that it beats an emptier neighbour.

    Ours outweigh the owner's preferences, so each repeats those that the node meets, and the node's platform.
    """
    labels = node.meta.labels

    def same(keys: Iterable[str]) -> list[Requirement]:
        return [Requirement(key, "In", (labels[key],)) for key in keys if labels.get(key)]

    wishes = (one for _, term in pod.spec.node_preferences if term.matches(node) for one in term.labels.requirements)
    common, path = [*same(_PLATFORM), *wishes], same(label for label in levels if label != HOST)
    wanted = [[*path[: depth + 1], *common] for depth in range(len(path))]
    if name_host and (host := same([HOST])):
        wanted += [host] * max(1, len(path))
    return [Term(weight=_WEIGHT, preference=Preference(match_expressions=list(map(_stored, one)))) for one in wanted]


def _stored(one: Requirement) -> Expression:
    return Expression(key=one.key, operator=one.operator, values=list(one.values) or None)


def may_name_host(nodes: Iterable[k8s.Node]) -> bool:
    """Karpenter before 1.5 makes no node for a pod whose affinity names a host."""
    return not any(one.meta.labels.keys() & {"karpenter.sh/nodepool", "karpenter.sh/provisioner-name"} for one in nodes)


def patch(pod: Raw, ours: Sequence[Term]) -> Raw:
    """A merge patch that adds our terms after the owner's, and records how many they are."""
    changes: Raw = {"metadata": {"annotations": {marks.AFFINITY_TERMS: str(len(ours))}}, "spec": {}}
    if ours:
        own = fields.at(pod, "spec", "affinity", "nodeAffinity", read_pod.PREFERRED) or []
        changes["spec"]["affinity"] = {"nodeAffinity": {read_pod.PREFERRED: [*own, *(one.dump() for one in ours)]}}
    return changes
