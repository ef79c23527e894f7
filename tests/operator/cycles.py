"""Made-up clusters, and what a policy's cycle makes of them."""

from podgravity.operator.controllers.policies import overloads, plans
from podgravity.report.summary import Summary
from podgravity.steering import targets
from tests import builders
from tests.builders import app, nodes, service
from tests.harness.scene import PINNED

HOSTS = [f"{zone}{number}" for zone in "abc" for number in (1, 2, 3)]
SPREAD, LOPSIDED, CROWDED = ["a1", "b1", "c1"], ["a1", "b1", "c1", "c2"], ["a1", "a2", "a3", "b1"]


def calling(clients, *changes, value="PreferSameZone", **servers):
    """`web` is pinned, and sends each server 1 MB/s."""
    raws = [*nodes(*HOSTS, cpu="400"), *app("web", clients, PINNED)]
    for name, hosts in servers.items():
        raws += [*app(name, hosts, *changes), service(name, **{"trafficDistribution": value} if value else {})]
    return raws, [("web", name, 1e6) for name in servers]


def loads_of(raws, flows, selects=lambda namespace: True, seed=0):
    return overloads.measure(builders.snapshot(raws, flows), selects, seed=seed)


def weigh(raws, flows, last=None, *, spec=None, now=0, steered=False):
    found = builders.gathered(raws, flows, spec)
    snapshot = found.snapshot()
    target = targets.plan(snapshot, found.policy, now=now) if steered else None
    levers, kept = plans.make(snapshot, found.policy, target, last or plans.Kept(), most=100, now=now)
    return Summary(snapshot, levers.moves, levers, policy=found.policy), kept


def three_levers(rate=1e6):
    """Routing pays for `api`. `db` can route locally only after a move, and `job` gains by a move alone."""
    raws, flows = calling(["a1", "a2", "b1", "b2"], api=["a1", "b1"], db=LOPSIDED, value="")
    raws += [*app("job", ["c1"]), *app("store", ["a1"], PINNED)]
    return raws, [*flows, ("job", "store", rate)]
