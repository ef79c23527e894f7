"""Stand-ins for the Deployment and ReplicaSet controllers, the scheduler and the kubelet. They know only CPU."""

import contextlib
import hashlib
import json
import math

from podgravity.cluster.objects import fields
from tests.harness.kube import KubeError, url
from tests.harness.kubelet import Faults, is_ready
from tests.harness.simulated.api_server import merge_patched

HASH = "pod-template-hash"
_DELETION_COST = "controller.kubernetes.io/pod-deletion-cost"


def _controller(raw):
    return next((one["uid"] for one in raw["metadata"].get("ownerReferences", ()) if one.get("controller")), None)


def _reference(raw):
    named = {key: raw["metadata"][key] for key in ("name", "uid")}
    return {"apiVersion": "apps/v1", "kind": raw["kind"], **named, "controller": True}


def _is_living(pod):
    return "deletionTimestamp" not in pod["metadata"]


def _cores(quantity):
    return int(quantity[:-1]) / 1000 if quantity.endswith("m") else float(quantity)


def _requested(pod):
    return sum(_cores(fields.at(one, "resources", "requests", "cpu") or "0") for one in pod["spec"]["containers"])


def _pods_of(share, replicas, rounded):
    return share if isinstance(share, int) else rounded(int(share[:-1]) * replicas / 100)


class Workloads(Faults):
    def __init__(self, server, clock):
        self._server, self._clock, self._since = server, clock, {}
        self.reset()

    def tend(self):
        """One pass of each."""
        steps = {
            "Deployment": self._roll,
            "ReplicaSet": self._replicate,
            "Pod": self._run,
            "PodDisruptionBudget": lambda raw: self._change(raw, {"status": self._server.budget_status(raw)}),
        }
        for kind, step in steps.items():
            for raw in self._server.all(kind):
                with contextlib.suppress(KubeError):  # admission refused a pod, so the next pass tries again
                    step(raw)

    def _change(self, raw, patch):
        if (changed := merge_patched(raw, patch)) != raw:
            self._server.store(changed)

    def _owned(self, kind, owner):
        found = self._server.all(kind, owner["metadata"]["namespace"])
        return [raw for raw in found if _controller(raw) == owner["metadata"]["uid"] and _is_living(raw)]

    def _create(self, kind, owner, meta, spec):
        meta = meta | {"namespace": owner["metadata"]["namespace"], "ownerReferences": [_reference(owner)]}
        raw = {"apiVersion": "v1" if kind == "Pod" else "apps/v1", "kind": kind, "metadata": meta, "spec": spec}
        return self._server.call("controller-manager", "POST", url(kind, "", meta["namespace"]), raw)

    def _delete(self, pod, query=""):
        path = url("Pod", pod["metadata"]["name"], pod["metadata"]["namespace"])
        self._server.call("controller-manager", "DELETE", f"{path}?{query}")

    def _roll(self, deployment):
        spec = deployment["spec"]
        version = {HASH: hashlib.sha256(json.dumps(spec["template"], sort_keys=True).encode()).hexdigest()[:8]}
        sets, wanted = self._owned("ReplicaSet", deployment), spec["replicas"]
        new = next((one for one in sets if version.items() <= one["metadata"]["labels"].items()), None)
        if new is None:
            own = {"replicas": 0, "selector": {"matchLabels": version}, "template": {"metadata": {"labels": version}}}
            meta = {"name": f"{deployment['metadata']['name']}-{version[HASH]}", "labels": version}
            self._create("ReplicaSet", deployment, meta, merge_patched(spec, own))
            return
        olds = [one for one in sets if one is not new and one["spec"]["replicas"]]
        recreate, rolling = (
            fields.at(spec, "strategy", "type") == "Recreate",
            fields.at(spec, "strategy", "rollingUpdate"),
        )
        surge = 0 if recreate else _pods_of((rolling or {}).get("maxSurge", "25%"), wanted, math.ceil)
        down = wanted if recreate else _pods_of((rolling or {}).get("maxUnavailable", "25%"), wanted, math.floor)
        room = wanted + surge - sum(one["spec"]["replicas"] for one in olds)
        self._change(new, {"spec": {"replicas": min(wanted, max(room, new["spec"]["replicas"]))}})
        pods = [pod for one in sets for pod in self._owned("Pod", one)]
        ready = sum(map(is_ready, pods))
        starting = new["spec"]["replicas"] - sum(map(is_ready, self._owned("Pod", new)))
        spare = sum(one["spec"]["replicas"] for one in sets) - (wanted - down) - starting
        for old in olds[:1] if spare > 0 else ():
            self._change(old, {"spec": {"replicas": max(0, old["spec"]["replicas"] - spare)}})
        counts = {"replicas": len(pods), "updatedReplicas": len(self._owned("Pod", new)), "readyReplicas": ready}
        self._change(deployment, {"status": counts | {"observedGeneration": deployment["metadata"]["generation"]}})

    def _replicate(self, replica_set):
        meta, spec = replica_set["metadata"], replica_set["spec"]
        for pod in self._server.all("Pod", meta["namespace"]):
            if not _controller(pod) and spec["selector"]["matchLabels"].items() <= pod["metadata"]["labels"].items():
                self._change(pod, {"metadata": {"ownerReferences": [_reference(replica_set)]}})
        pods = sorted(self._owned("Pod", replica_set), key=self._worth)
        for pod in pods[: max(0, len(pods) - spec["replicas"])]:
            self._delete(pod)
        for _ in range(spec["replicas"] - len(pods)):
            named = spec["template"]["metadata"] | {"generateName": f"{meta['name']}-"}
            self._create("Pod", replica_set, named, spec["template"]["spec"])

    @staticmethod
    def _worth(pod):
        cost = int(fields.at(pod, "metadata", "annotations", _DELETION_COST) or 0)
        return "nodeName" in pod["spec"], is_ready(pod), cost, -int(pod["metadata"]["uid"].removeprefix("uid-"))

    def _has_waited(self, pod, delays, event):
        since = self._since.setdefault((pod["metadata"]["uid"], event), self._clock.time())
        return self._clock.time() >= since + delays.get(pod["metadata"].get("labels", {}).get("app"), 0)

    def _run(self, pod):
        node = pod["spec"].get("nodeName")
        if not node:
            self._schedule(pod)
        elif not _is_living(pod):
            if self._has_waited(pod, self.stop_delay, "stop"):
                self._delete(pod, "gracePeriodSeconds=0")
        elif not (is_ready(pod) or node in self.dead_nodes) and self._has_waited(pod, self.start_delay, "start"):
            ready = {"type": "Ready", "status": "True", "lastTransitionTime": fields.stamp(self._clock.time())}
            self._change(pod, {"status": {"phase": "Running", "conditions": [ready]}})

    def _schedule(self, pod):
        if pod["spec"].get("schedulingGates") or "schedulerName" in pod["spec"]:
            return
        others = [one for one in self._server.all("Pod") if one is not pod]
        preferred = fields.at(
            pod, "spec", "affinity", "nodeAffinity", "preferredDuringSchedulingIgnoredDuringExecution"
        )
        scores = {}
        for node in self._server.all("Node"):
            name, labels, spec = node["metadata"]["name"], node["metadata"]["labels"], node.get("spec", {})
            there = [
                one for one in others if name == one["spec"].get("nodeName", one["status"].get("nominatedNodeName"))
            ]
            free = _cores(node["status"]["allocatable"]["cpu"]) - sum(map(_requested, [*there, pod]))
            closed = spec.get("unschedulable") or spec.get("taints")
            if free >= 0 and not closed and pod["spec"].get("nodeSelector", {}).items() <= labels.items():
                liked = sum(
                    one["weight"] for one in preferred or () if fields.selector(one["preference"]).matches(labels)
                )
                siblings = sum(_controller(one) == _controller(pod) for one in there)
                scores[name] = name == pod["status"].get("nominatedNodeName"), liked, -siblings, free
        if scores:
            bound = {"spec": {"nodeName": max(scores, key=scores.get)}, "status": {"nominatedNodeName": None}}
            self._change(pod, bound)
