"""What a policy keeps from one cycle to the next, and which steps it starts."""

import time
from concurrent.futures import Future
from unittest import mock

import pytest

from podgravity import errors
from podgravity.operator import metrics
from podgravity.operator.controllers.policies import dispatch, jobs, recommending, reconciler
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


@pytest.fixture
def reconciling():
    meta = {"name": "p", "uid": "u", "generation": 1}
    yield lambda **spec: reconciler.PolicyReconciler(mock.Mock(), {"metadata": meta, "spec": spec})
    metrics.forget("p")


def finished(seen, *planned):
    (done := Future()).set_result(
        jobs.Cycle(jobs.Traffic("test", None, {}, 1), None, {}, set(), 0, seen, None, *planned)
    )
    return done


def test_at_a_short_interval_a_quick_cycles_target_outlasts_a_slow_cycle_but_not_a_failed_one(reconciling):
    owner, quick, failed = reconciling(mode="Steer", interval="20s"), finished(loads_of(*three_levers())), Future()
    failed.set_exception(errors.TrafficError("no data"))
    owner._started = time.time()
    owner._take_cycle(quick)
    assert owner.fresh_cycle[1] >= owner._started + 600
    owner._take_cycle(failed)
    assert owner.fresh_cycle is None


def test_mending_steps_go_first_and_are_renewed_while_a_plan_is_followed(reconciling):
    owner = reconciling(mode="Enforce")
    gain, old, new = (dispatch.Queued((), (), mends) for mends in (None, "old", "new"))
    seen, plan = loads_of(*three_levers()), recommending.recommend(weigh(*three_levers())[0])

    def queue_after(mend, *planned):
        owner._take_cycle(finished(seen._replace(mends=[mend]), *planned))
        return owner._queue

    assert (queue_after(old, plan, [gain]), queue_after(new)) == ([old, gain], [new, gain])
