"""1,000 moves on 500 nodes of a real control plane, with kills and churn. It fails if a promise is broken."""

import contextlib
import json
import random
import tempfile
import threading
import time
from collections import Counter
from pathlib import Path
from statistics import quantiles

import psutil
import urllib3

from benchmarks import running
from podgravity.demo import manifests
from tests.harness import exporters
from tests.harness.cluster import Cluster
from tests.harness.scene import PINNED, Scene

MOVES, APPS, MOST_SECONDS = 1000, 160, 3000
BUDGET = MOVES + 9  # a step has at most ten moves, so another fits until MOVES have begun
POLICY = {
    "interval": "10s",
    "traffic": {"smoothing": 0},
    "limits": {
        **{"maxEvictionsPerHour": BUDGET, "maxConcurrentSteps": 20, "backoff": "20s", "maxConsecutiveFailures": 1000},
        **{"maxZoneSharePercent": 100, "maxNodeSharePercent": 100},
    },
}


class _Soak:
    def __init__(self, cluster):
        self.cluster, self.scene, self.dice = cluster, Scene(cluster, "soak"), random.Random(0)
        self.hosts, self.apps = [f"n{i:03}" for i in range(500)], [f"web-{i}" for i in range(APPS)]
        self.outcomes, self.events = {}, Counter()

    def set_up(self):
        scene = self.scene
        scene.add_nodes(
            manifests.node(name, zone=f"zone-{i % 3}", rack=f"rack-{i // 30}", cpu="6")
            for i, name in enumerate(self.hosts)
        )
        for i, name in enumerate(self.apps):
            scene.deploy(f"db-{i}", [self.hosts[3 * i]], PINNED, wait=False)
            scene.deploy(name, 1 + i % 3, wait=False)
        scene.await_steady(300)
        for name in self.apps[::4]:
            scene.budget(name, minAvailable=1)
        self.shuffle_traffic()
        scene.enforce(None, POLICY, {"mode": "Recommend", "interval": "1s"})
        scene.await_state("Recommending")

    def shuffle_traffic(self):
        servers = self.dice.sample(range(APPS), APPS)
        peers = [exporters.Peer("soak", name, name, "") for name in (*self.apps, *(f"db-{i}" for i in servers))]
        series = [one for a, b in zip(peers, peers[APPS:]) for one in exporters.istio(exporters.Edge(a, b, 2e5, 8e5))]
        self.cluster.exporter.series = lambda: series

    def webhook_milliseconds(self, count=1000):
        """Asks the leader's webhook about a pod, while the leader plans again and again."""
        pod, pool = (
            self.scene.pods("web-0")[0],
            urllib3.PoolManager(
                ca_cert_data=self.cluster.webhook_authority(), server_hostname="podgravity.podgravity.svc"
            ),
        )
        asked = {
            "uid": "1",
            "operation": "CREATE",
            "userInfo": {},
            "resource": {"group": "", "version": "v1", "resource": "pods"},
            "object": pod,
        }
        address, times = f"https://{self.cluster.leader().address}:9443/steer", []
        for _ in range(count):
            started = time.perf_counter()
            assert pool.request("POST", address, body=json.dumps({"request": asked})).json()["response"]["allowed"]
            times.append(1000 * (time.perf_counter() - started))
            time.sleep(0.03)
        return quantiles(times, n=100)[98]

    def memory(self):
        leader = psutil.Process(self.cluster.leader().process.popen.pid)
        own, children = leader.memory_info().rss, sum(child.memory_info().rss for child in leader.children())
        return f"{own / 1e6:.0f} MB, and {children / 1e6:.0f} MB for planning"

    def disturb(self):
        kube, app, dice = self.cluster.kube, self.dice.randrange(APPS), self.dice
        event = dice.choice(["rollout", "scaling", "cordon"])
        if event == "rollout":
            kube.patch(
                "Deployment",
                f"web-{app}",
                "soak",
                {"spec": {"template": {"metadata": {"annotations": {"at": str(dice.random())}}}}},
            )
        elif event == "scaling":
            kube.patch(
                "Deployment",
                f"web-{app - app % 3 + 2 if app < APPS - 1 else 2}",
                "soak",
                {"spec": {"replicas": dice.choice([3, 4])}},
            )
        else:
            kube.patch("Node", self.hosts[3 * dice.randrange(12)], "", {"spec": {"unschedulable": dice.random() < 0.5}})
        self.events[event] += 1

    def note(self, migration, _):
        for index, move in enumerate(migration.get("status", {}).get("moves", ())):
            if move["begun"]:
                self.outcomes[migration["metadata"]["name"], index] = move["phase"], move.get("reason")

    def run(self):
        """The kills stop two thirds of the way, so that the last figure for memory is of a long-lived leader."""
        self.scene.change_policy(mode="Enforce", interval=POLICY["interval"])
        started = next_kill = time.monotonic()
        while (state := self.scene.status().get("state")) != "BudgetSpent" or len(self.outcomes) < MOVES:
            assert time.monotonic() < started + MOST_SECONDS, f"only {len(self.outcomes)} moves began in time"
            if state == "Settled" or len(self.outcomes) > 250 * (1 + self.events["new traffic"]):
                self.shuffle_traffic()
                self.events["new traffic"] += state != "Settled"
                time.sleep(15 * (state == "Settled"))
            if (
                time.monotonic() > next_kill + 20
                and len(self.outcomes) < MOVES * 2 / 3
                and all(one.ready for one in self.cluster.operators())
            ):
                self.cluster.leader().process.kill()
                self.events["kill"], next_kill = self.events["kill"] + 1, time.monotonic() + self.dice.uniform(0, 20)
            self.disturb()
            time.sleep(1)
        self.scene.await_steady(300)
        return time.monotonic() - started


def _landed(outcomes):
    rest = Counter(outcomes)
    share = rest.pop(("Landed", None), 0) / len(outcomes)
    causes = ", ".join(f"{phase} for {reason} {count}" for (phase, reason), count in rest.most_common())
    return f"{share:.1%}. The rest: {causes or 'none'}"


def soak():
    with contextlib.ExitStack() as stack:
        cluster = Cluster(Path(stack.enter_context(tempfile.TemporaryDirectory())), stack)
        cluster.install()
        test, stopping = _Soak(cluster), threading.Event()
        stack.callback(stopping.set)
        test.set_up()
        latency, first_memory = test.webhook_milliseconds(), test.memory()
        cluster.kube.follow("DRAMigration", test.note, stopping)
        seconds, evicted = test.run(), test.scene.evictions()
        test.scene.assert_unharmed()
        assert len(set(evicted)) == len(evicted) <= BUDGET
        outcomes = list(test.outcomes.values())
        rows = {
            "Moves begun": f"{len(test.outcomes):,} in {seconds:.0f} s, with {len(evicted):,} evictions",
            "Disturbances": ", ".join(f"{name} {count}" for name, count in sorted(test.events.items())),
            "Landed": _landed(outcomes),
            "Landed in the last quarter, with no kills": _landed(outcomes[-MOVES // 4 :]),
            "Promises broken": len(test.scene.watcher.violations),
            "Longest at a gate": f"{test.scene.watcher.longest_gate:.1f} s",
            "Leader's memory at the start": first_memory,
            "At the end": test.memory(),
            "Webhook's 99th percentile while planning": f"{latency:.0f} ms",
        }
        running.table("Soak", ("Measure", "Result"), rows.items())
