"""What a policy keeps from one cycle to the next, and which steps it starts."""

from unittest import mock

import pytest

from podgravity.operator.controllers.policies import dispatch
from podgravity.planner import joint
from tests import builders
from tests.builders import app, nodes, service
from tests.harness.scene import PINNED, merged
from tests.operator.cycles import CROWDED, HOSTS, LOPSIDED, SPREAD, calling, loads_of, three_levers, weigh


def choose(raws, flows, queue):
    found = builders.gathered(raws, flows)
    return dispatch.choose("p", found.policy, found.catalog, found.snapshot(), queue, dispatch.Allowance(5, 9, []))


def test_a_mending_migration_says_why_and_needs_a_gate_only_for_its_node():
    for value, domain in (("PreferSameZone", {builders.ZONE: "a"}), ("PreferSameNode", None)):
        cluster = calling(CROWDED, api=LOPSIDED, value=value)
        (spec,) = choose(*cluster, loads_of(*cluster).mends).start
        assert spec.dump()["mends"] == {"service": "shop/api", "busiestReplica": 3, "plannedBusiestReplica": 1.5}
        assert spec.moves[0].domain == domain


def test_two_clients_of_a_local_server_do_not_move_together():
    def started(**routing):
        raws = [*nodes(*HOSTS), *app("api", SPREAD[:2], PINNED), service("api", **routing)]
        raws += [*app("u", ["c1"]), *app("v", ["c2"])]
        flows = [("u", "api", 1e6), ("v", "api", 1e6), ("api", "api", 1e7)]
        snapshot = builders.snapshot(raws, flows)
        pods = [(builders.pod_of(snapshot, name), to) for name, to in (("u", "a1"), ("v", "a2"))]
        queue = [dispatch.Queued((dispatch.Move(pod.name, pod.node, to),), (pod.workload,)) for pod, to in pods]
        return len(choose(raws, flows, queue).start)

    assert (started(), started(trafficDistribution="PreferSameZone")) == (2, 1)


def test_the_savings_do_not_depend_on_how_far_steering_s_target_goes():
    free, steered = (weigh(*three_levers(), steered=steered)[0] for steered in (False, True))
    assert (steered.plan.evictions, steered.levers.savings()) == (0, free.levers.savings())


@pytest.mark.parametrize("steered", [False, True])
def test_the_search_is_repeated_only_after_a_change_but_always_priced_anew(steered):
    _, first = weigh(*three_levers(), steered=steered)
    with mock.patch.object(joint, "plan", side_effect=AssertionError):
        kept, search = weigh(*three_levers(1.1e6), first, steered=steered)
    fresh = weigh(*three_levers(1.1e6), steered=steered)[0].levers.savings()
    assert search is first
    for lever, saving in kept.levers.savings().items():
        assert (saving.money, saving.evictions) == (pytest.approx(fresh[lever].money), fresh[lever].evictions)

    raws, flows = three_levers()
    routed = [*raws, service("api", trafficDistribution="PreferSameZone")]
    moved = [
        merged(raw, {"spec": {"nodeName": "c3"}}) if raw.get("spec", {}).get("nodeName") == "c2" else raw
        for raw in raws
    ]
    for changed, now in ((three_levers(2e6), 0), ((routed, flows), 0), ((moved, flows), 0), ((raws, flows), 4000)):
        assert weigh(*changed, first, now=now, steered=steered)[1] is not first
