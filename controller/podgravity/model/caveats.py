"""What a plan's moves risk that its figures do not show."""

from collections.abc import Iterable, Iterator

from podgravity import errors
from podgravity.model import load_guard
from podgravity.model.plan import Plan
from podgravity.model.snapshot import Snapshot

_NAMED = 5  # so that a warning stays a few lines long


def warnings(snapshot: Snapshot, plan: Plan) -> list[str]:
    moved = sorted(pod for pod, node in plan.replaced.items() if node != snapshot.placement[pod])
    return [
        *_at_risk(snapshot, plan, moved),
        *_idle(snapshot, plan, moved),
        *_passing(plan),
        *_without_hooks(snapshot, plan),
    ]


def _some(names: Iterable[str]) -> str:
    return errors.some(sorted(set(names)), _NAMED)


def _at_risk(snapshot: Snapshot, plan: Plan, moved: list[str]) -> Iterator[str]:
    zone = snapshot.topology.zone
    leaving = [snapshot.pods[pod] for pod in moved if zone(plan.placement[pod]) != zone(snapshot.placement[pod])]
    worst = [(pod.workload, risk.per_pod) for pod in leaving for risk in snapshot.risks.get(pod.workload, ())]
    if worst:
        yield (
            f"Pods of {_some(name for name, _ in worst)} change zone despite unexplained bytes. At worst "
            f"{sum(rate for _, rate in worst) / 1e6:,.2f} MB/s more cross zones than the plan shows."
        )


def _idle(snapshot: Snapshot, plan: Plan, moved: list[str]) -> Iterator[str]:
    """A middle tier's replica sends in proportion to what it receives, but the model has all send alike."""
    idle = []
    for server in {flow.server for flow in snapshot.flows_of(*moved) if flow.routing.prefers}:
        if any(flow.client == server != flow.server for flow in snapshot.flows_by_peer[server]):
            served = snapshot.served_by(server)
            before, after = (
                load_guard.replica_loads(snapshot.topology, load_guard.under(snapshot, at), server, served)
                for at in (snapshot.placement, plan.placement)
            )
            pods = snapshot.peers[server].pods
            idle += [pod for pod, old, new in zip(pods, before, after) if not new and (old or pod in moved)]
    if idle:
        yield (
            f"After the plan no client is near {_some(idle)}. A replica without requests will not send what the model "
            "expects, and the others will send more, so the saving on their calls is uncertain."
        )


def _passing(plan: Plan) -> Iterator[str]:
    if passing := {number: step.overload for number, step in enumerate(plan.steps, start=1) if step.overload}:
        worst = max(passing.values())
        yield (
            f"No order of the moves keeps to the load guard in step {errors.some(list(map(str, passing)), _NAMED)}. "
            f"Between two moves, a replica of {worst.server} takes {worst.load:.2f} times an equal share for a while."
        )


def _without_hooks(snapshot: Snapshot, plan: Plan) -> Iterator[str]:
    """A pod is told to stop while proxies still send it calls. A preStop hook that sleeps covers that gap."""
    if lacking := {pod.workload for pod in map(snapshot.pods.__getitem__, plan.replaced) if not pod.pre_stop}:
        yield (
            f"No preStop hook on {_some(lacking)}: a move may lose a few calls, as a rolling restart does. "
            "Add a hook that sleeps for a few seconds, unless the program keeps serving after SIGTERM."
        )
