"""`--namespace`: the whole cluster is planned on, since every pod takes room and every flow loads a replica."""

from collections.abc import Sequence
from dataclasses import replace

from podgravity import errors
from podgravity.model import cost
from podgravity.model.plan import Levers
from podgravity.model.snapshot import Snapshot
from podgravity.policy import spec
from podgravity.report.summary import Summary
from podgravity.sources.gathering import Gathered


def selecting(gathered: Gathered, names: Sequence[str]) -> Gathered:
    """With a policy that selects no pod elsewhere."""
    if not names:
        return gathered
    found = gathered.inventory
    known = {*found.namespaces, *(pod.meta.namespace for pod in found.pods.values())}
    for name in names:
        if name not in known:
            hint = errors.suggestion(name, known) or ("; give -n once for each" if "," in name else "")
            raise errors.InputError(f"found no namespace {errors.excerpt(name)!r}{hint}")
    selector = gathered.policy.namespace_selector
    named = spec.Expression(key="kubernetes.io/metadata.name", operator="In", values=list(names))
    selector = selector.model_copy(update={"match_expressions": [*selector.match_expressions, named]})
    return replace(gathered, policy=gathered.policy.model_copy(update={"namespace_selector": selector}))


def advising(snapshot: Snapshot, names: Sequence[str]) -> Snapshot:
    """With no Service elsewhere open to advice."""
    if not names:
        return snapshot
    elsewhere = {
        key: replace(peer, advisable_service=None)
        for key, peer in snapshot.peers.items()
        if peer.advisable_service and peer.advisable_service.partition("/")[0] not in names
    }
    return replace(snapshot, peers={**snapshot.peers, **elsewhere})


def covering(summary: Summary, names: Sequence[str]) -> Summary:
    """Without the flows that have no end there. No lever changes those, so every saving stays as it is."""
    if not names:
        return summary
    whole, forecast = summary.snapshot, summary.steering
    inside = {key for key, peer in whole.peers.items() if peer.pods and peer.pods[0].partition("/")[0] in names}
    snapshot = replace(whole, flows=[flow for flow in whole.flows if flow.client in inside or flow.server in inside])
    before, was = cost.totals(snapshot, snapshot.placement), summary.plan.before

    def covered(after: cost.Totals) -> cost.Totals:
        rates = (own - (old - new) for own, old, new in zip(before.first_differ, was.first_differ, after.first_differ))
        left = (before.cost - (was.cost - after.cost), before.money - (was.money - after.money))
        return cost.Totals(before.rate, tuple(map(_without_rounding_error, rates)), *map(_without_rounding_error, left))

    plans = Levers(*(replace(plan, before=before, after=covered(plan.after)) for plan in summary.levers))
    return replace(
        summary,
        snapshot=snapshot,
        plan=plans.both if summary.plan.follows_advice else plans.moves,
        levers=plans,
        steering=forecast and replace(forecast, after=covered(forecast.after)),
        namespaces=names,
    )


def _without_rounding_error(amount: float) -> float:
    return amount if amount > 1e-6 else 0.0
