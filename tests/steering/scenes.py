"""Small made-up clusters with their targets."""

from types import SimpleNamespace

from podgravity.cluster import assembly
from podgravity.planner import planning
from podgravity.steering import eligibility, matching, slots, targets
from tests import builders


def key(name, kind="Deployment"):
    return f"shop/{kind.lower()}/{name}"


WEB = key("web")


def planned(raws, flows, spec=None, *, previous=None, now=0):
    found = builders.gathered(raws, flows, spec)
    subjects = {name for name, pod in found.snapshot().pods.items() if eligibility.steerable(pod)}
    snapshot = assembly.snapshot(found.catalog, found.policy, found.matched, found.context, subjects=subjects)
    made = targets.plan(snapshot, found.policy, previous, now=now)
    return SimpleNamespace(snapshot=snapshot, policy=found.policy, targets=made)


def evictions(snapshot, policy, target, most):
    return planning.plan(snapshot, policy, max_evictions=most, goal=matching.goal(snapshot, target.slots), steered=True)


def slots_for(scene, workload, replicas=1, siblings=(), *, pod="", running=None, may_use=lambda node: True):
    """`running` overrides where some workloads' pods are."""

    def nodes_of(name):
        return (running or {}).get(name, [one.node for one in scene.snapshot.pods.values() if one.workload == name])

    return list(slots.ranked(scene.targets, workload, pod, replicas, siblings, nodes_of, may_use))
