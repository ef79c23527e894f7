"""What moves alone, and routing and moves together, could save. The operator only reports these plans.

Both come from the same search of the same snapshot, so they can be compared. A search takes as long as the rest of
a cycle, so its steps are kept while the cluster stays as it was, and only priced again.
"""

from dataclasses import dataclass, replace

from podgravity.model import cost
from podgravity.model.plan import Levers, Plan
from podgravity.model.snapshot import Snapshot
from podgravity.planner import joint, objective, planning
from podgravity.policy.spec import Policy

MOST_DRIFT = 0.05  # of all bytes. No two readings are alike, but within this the same steps are about the best
MOST_AGE = 3600  # seconds. The fingerprint leaves out requests and landing rules, which seldom change alone


@dataclass(frozen=True)
class Search:
    found: Levers  # each placement has only the pods that move, since it is sent between processes
    fingerprint: int
    rates: tuple[float, ...]  # by flow
    at: float

    def holds_for(self, snapshot: Snapshot, own: Plan, now: float) -> bool:
        if now - self.at > MOST_AGE or self.fingerprint != _fingerprint(snapshot):
            return False
        if own.advised != self.found.moves.advised:
            return False  # a small Service's load can pass the guard while the whole hardly drifts
        drift = sum(abs(flow.rate - rate) for flow, rate in zip(snapshot.flows, self.rates))
        return drift <= MOST_DRIFT * sum(self.rates)


def weigh(
    snapshot: Snapshot, policy: Policy, own: Plan, last: Search | None, *, steered: bool, most: int, now: float
) -> tuple[Levers, Search]:
    """`own` is the operator's plan. If it is `steered` it heads for steering's target, and leaves small gains out."""
    aim = objective.of(snapshot.topology, policy)

    def price(plan: Plan) -> float:
        return aim.of(plan.after) + aim.least * plan.evictions

    if last and last.holds_for(snapshot, own, now):
        moves = min(own, _priced(snapshot, last.found.moves, own), key=price) if steered else own
        both = _priced(snapshot, last.found.both, own)
        if not both.advice:
            return Levers(moves, replace(moves, withheld=both.withheld, follows_advice=True)), last
        if price(both) <= price(moves):  # or the traffic has drifted too far for these steps
            return Levers(moves, both), last
    moves = min(own, planning.plan(snapshot, policy, max_evictions=most), key=price) if steered else own
    found = Levers(moves, joint.plan(snapshot, policy, moves, max_evictions=most))
    kept = Levers(*(replace(plan, placement=plan.replaced) for plan in found))
    return found, Search(kept, _fingerprint(snapshot), tuple(flow.rate for flow in snapshot.flows), now)


def _priced(snapshot: Snapshot, kept: Plan, own: Plan) -> Plan:
    """With today's totals. Those of each step stay as they were."""
    placement = {**snapshot.placement, **kept.placement}
    routed = snapshot.routed_locally(kept.advised) if kept.follows_advice else snapshot
    after = cost.totals(routed, placement) if kept.steps or routed is not snapshot else own.before
    plan = replace(kept, before=own.before, after=after, placement=placement)
    return plan if kept.follows_advice else replace(plan, advice=own.advice, withheld=own.withheld)


def _fingerprint(snapshot: Snapshot) -> int:
    """Silent pods that may not move are left out, or each run of a CronJob would count as a change."""
    pods = (pod for name, pod in snapshot.pods.items() if name in snapshot.party_of or not pod.holds)
    return hash(
        (
            frozenset((pod.name, pod.node, frozenset(pod.holds), len(pod.unfit_nodes)) for pod in pods),
            tuple((f.client, f.server, f.routing, snapshot.advisable_service(f)) for f in snapshot.flows),
            frozenset(snapshot.topology.paths.values()),
            snapshot.topology.levels,
        )
    )
