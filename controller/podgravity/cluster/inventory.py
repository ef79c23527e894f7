"""All the objects that were read. Raw Kubernetes dictionaries stop here."""

from collections.abc import Iterable
from dataclasses import dataclass, field

from podgravity import errors
from podgravity.cluster import fields, objects, read_others, read_pod
from podgravity.files.documents import Raw
from podgravity.model.selectors import Labels

MAX_OBJECTS = 2_000_000

# Each kind's API version and plural.
KINDS = {
    "Node": ("v1", "nodes"),
    "Namespace": ("v1", "namespaces"),
    "Pod": ("v1", "pods"),
    "Service": ("v1", "services"),
    "PersistentVolumeClaim": ("v1", "persistentvolumeclaims"),
    "PersistentVolume": ("v1", "persistentvolumes"),
    "Deployment": ("apps/v1", "deployments"),
    "ReplicaSet": ("apps/v1", "replicasets"),
    "StatefulSet": ("apps/v1", "statefulsets"),
    "PodDisruptionBudget": ("policy/v1", "poddisruptionbudgets"),
    "CSINode": ("storage.k8s.io/v1", "csinodes"),
}


def is_relevant(raw: Raw) -> bool:
    """Other projects reuse names such as Service and StatefulSet in API groups of their own."""
    kind = raw.get("kind")
    if not isinstance(kind, str) or kind not in KINDS:
        return False
    version = KINDS[kind][0]
    return str(raw.get("apiVersion") or version).rpartition("/")[0] == version.rpartition("/")[0]


@dataclass
class Inventory:
    """Namespaced objects are keyed `namespace/name`, and controllers `namespace/kind/name`."""

    nodes: dict[str, objects.Node] = field(default_factory=dict)
    namespaces: dict[str, objects.Meta] = field(default_factory=dict)
    pods: dict[str, objects.Pod] = field(default_factory=dict)
    controllers: dict[str, objects.Controller] = field(default_factory=dict)
    services: dict[str, objects.Service] = field(default_factory=dict)
    budgets: dict[str, objects.DisruptionBudget] = field(default_factory=dict)
    claims: dict[str, objects.Claim] = field(default_factory=dict)
    volumes: dict[str, objects.Volume] = field(default_factory=dict)
    volume_limits: dict[str, dict[str, int]] = field(default_factory=dict)
    finished: dict[str, objects.Meta] = field(default_factory=dict)  # pods that take no room
    count: int = 0
    _specs: read_pod.Specs = field(default_factory=read_pod.Specs, compare=False)

    @classmethod
    def of(cls, raws: Iterable[Raw]) -> "Inventory":
        inventory = cls()
        for raw in raws:
            inventory.add(raw)
        return inventory

    def add(self, raw: Raw) -> None:
        self.count += 1
        if self.count > MAX_OBJECTS:
            raise errors.InputError(f"more than the limit of {MAX_OBJECTS:,} objects")
        try:
            if is_relevant(raw):
                self._add(raw)
        except (KeyError, TypeError, AttributeError, ValueError, OverflowError) as error:
            raise errors.InputError(f"{_title(raw)}: {_cause(error)}") from None

    def _add(self, raw: Raw) -> None:
        kind = raw["kind"]
        if kind == "Pod":
            self._add_pod(raw)
        elif kind == "Node":
            node = read_others.node(raw)
            self.nodes[node.meta.name] = node
        elif kind == "Namespace":
            meta = fields.meta(raw, namespaced=False)
            self.namespaces[meta.name] = meta
        elif kind == "Service":
            service = read_others.service(raw)
            self.services[service.meta.key] = service
        elif kind == "PodDisruptionBudget":
            budget = read_others.budget(raw)
            self.budgets[budget.meta.key] = budget
        elif kind == "PersistentVolumeClaim":
            claim = read_others.claim(raw)
            self.claims[claim.meta.key] = claim
        elif kind == "PersistentVolume":
            volume = read_others.volume(raw)
            self.volumes[volume.meta.name] = volume
        elif kind == "CSINode":
            self.volume_limits[fields.text(raw["metadata"]["name"])] = read_others.volume_limits(raw)
        else:
            controller = read_others.controller(raw)
            self.controllers[key(controller.meta.namespace, kind, controller.meta.name)] = controller

    def _add_pod(self, raw: Raw) -> None:
        if read_pod.is_finished(raw):
            meta = fields.meta(raw)
            self.finished[meta.key] = meta
        else:
            pod = read_pod.pod(raw, self._specs)
            self.pods[pod.meta.key] = pod

    def namespace_labels(self, name: str) -> Labels:
        known = self.namespaces.get(name)
        return {"kubernetes.io/metadata.name": name, **(known.labels if known else {})}

    def volumes_of(self, pod: objects.Pod) -> list[tuple[objects.Claim | None, objects.Volume | None]]:
        claims = (self.claims.get(f"{pod.meta.namespace}/{name}") for name in dict.fromkeys(pod.spec.claims))
        return [(claim, self.volumes.get(claim.volume) if claim else None) for claim in claims]

    def has_single_node_volume(self, pod: objects.Pod) -> bool:
        return any(claim is None or claim.single_node for claim, _ in self.volumes_of(pod))


def key(namespace: str, kind: str, name: str) -> str:
    return f"{namespace}/{kind.lower()}/{name}"


def _title(raw: Raw) -> str:
    meta = raw.get("metadata")
    parts = (meta.get("namespace"), meta.get("name")) if isinstance(meta, dict) else ()
    return f"{raw['kind']} {'/'.join(errors.excerpt(part) for part in parts if part) or 'without a name'}"


def _cause(error: Exception) -> str:
    if isinstance(error, KeyError):
        return f"the field {error} is missing"
    if isinstance(error, ValueError):
        return errors.excerpt(error, 200)
    return "a field is not of the type that Kubernetes gives it"
