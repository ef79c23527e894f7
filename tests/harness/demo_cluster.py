"""`make demo-cluster`: the made-up shop on a real control plane, moved by the real operator."""

import contextlib
import sys
import tempfile
import threading
from pathlib import Path

from benchmarks import cases, replay
from podgravity.demo import shop
from tests.harness import servers
from tests.harness.cluster import Cluster
from tests.harness.scene import Scene

FLOWS = [(client, server, megabytes * 1e6) for client, server, megabytes in shop.FLOWS]


def _measure(scene):
    labels = {node["metadata"]["name"]: node["metadata"]["labels"] for node in shop.nodes()}
    nodes = {name: cases.Node(0, 0, scene.zones[name], own["podgravity.dev/rack"]) for name, own in labels.items()}
    score = replay.score(cases.Case("Shop", nodes, {}, {}, FLOWS), scene.placement())
    return scene.cross_zone_share(FLOWS), 1 - score["onNode"], score["cost"]


def _narrator():
    told = set()

    def tell(migration, _):
        for move, status in zip(migration["spec"]["moves"], migration.get("status", {}).get("moves", ())):
            if status["phase"] in ("Landed", "Missed", "Failed", "Withdrawn") and move["uid"] not in told:
                told.add(move["uid"])
                way = f"{move['from']} -> {move['to']}  {move['method']:<5}"
                print(f"  {move['workload']['name']:<15} {way}  {status['phase']}", flush=True)

    return tell


def run(cluster):
    """Returns whether the cost fell."""
    scene = Scene(cluster, shop.NAMESPACE)
    print("Deploying the made-up shop; the real scheduler places it.", flush=True)
    scene.add_nodes(shop.nodes())
    for raw in shop.applications():
        cluster.kube.create(raw)
    scene.await_steady()
    scene.export(FLOWS)
    before, stopping = _measure(scene), threading.Event()
    print("Applying a policy in Enforce. Moves:", flush=True)
    cluster.kube.follow("DRAMigration", _narrator(), stopping)
    try:
        scene.enforce(None)
        scene.await_rest(seconds=600)
        scene.assert_unharmed()
        after = _measure(scene)
    finally:
        stopping.set()
    print(f"\nFrom the pods' real nodes, after {len(scene.evictions())} evictions:\n{'':16}{'Before':>8}{'After':>8}")
    print(f"{'  Across zones':16}{before[0]:8.1%}{after[0]:8.1%}\n{'  Across nodes':16}{before[1]:8.1%}{after[1]:8.1%}")
    print(f"{'  Cost':16}{before[2] / 1e6:7.0f}M{after[2] / 1e6:7.0f}M")
    scene.clear()
    return after[2] < before[2]


if __name__ == "__main__":
    servers.directory()
    with contextlib.ExitStack() as stack:
        print("Starting etcd, the API server, the scheduler, the controllers and Prometheus.", flush=True)
        started = Cluster(Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
        print("Installing the chart with Helm.", flush=True)
        started.install()
        sys.exit(0 if run(started) else "The cost did not fall.")
