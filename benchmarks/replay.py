"""Checks and scores a plan from its JSON alone. It shares no code with podgravity."""

import math
from collections import Counter, defaultdict
from itertools import groupby

from benchmarks.cases import COSTS

DEFAULTS = {
    "inertia": 1.1,
    "minGainPerEviction": 10000,
    "maxPodsPerStep": 10,
    "maxNodeUtilizationPercent": 90,
    "maxZoneSharePercent": 50,
    "maxNodeSharePercent": 25,
    "singleReplica": "Surge",
}


class BrokenPlanError(Exception):
    pass


def _require(condition, what):
    if not condition:
        raise BrokenPlanError(what)


def _place(case, node):
    where = case.nodes[node]
    return (where.zone, (where.zone, where.rack), node)


def _reached(case, client, servers):
    same_node = [s for s in servers if s == client] if case.routing == "PreferSameNode" else []
    prefers = case.routing.startswith("Prefer")
    same_zone = [s for s in servers if case.nodes[s].zone == case.nodes[client].zone] if prefers else []
    return same_node or same_zone or servers


def crossing(case, clients, servers):
    """The share of a flow's bytes that leaves its zone, its rack and its node."""
    if case.routing == "Balanced":
        shares = []
        for level in range(3):
            a, b = (Counter(_place(case, node)[level] for node in side) for side in (clients, servers))
            shares.append(1 - sum(min(a[d] / len(clients), b[d] / len(servers)) for d in a))
        return shares
    shares = [0.0, 0.0, 0.0]
    for client, count in Counter(clients).items():
        reached = _reached(case, client, servers)
        for server, times in Counter(reached).items():
            for level, (here, there) in enumerate(zip(_place(case, client), _place(case, server))):
                shares[level] += (here != there) * count * times / len(clients) / len(reached)
    return shares


def flow_cost(case, placement, flow):
    zone, rack, node = crossing(case, placement[flow[0]], placement[flow[1]])
    return flow[2] * (COSTS[0] * zone + COSTS[1] * (rack - zone) + COSTS[2] * (node - rack))


def score(case, placement):
    """The cost, and the share of the traffic that stays on its node."""
    leaving = sum(rate * crossing(case, placement[a], placement[b])[2] for a, b, rate in case.flows)
    return {
        "cost": sum(flow_cost(case, placement, flow) for flow in case.flows),
        "onNode": 1 - leaving / sum(rate for _, _, rate in case.flows),
    }


def moved(case, placement):
    """The fewest evictions that turn the case's placement into this one."""
    return sum((Counter(placement[name]) - Counter(hosts)).total() for name, hosts in case.placement.items())


class Replay:
    def __init__(self, case):
        self.case = case
        self.rules = DEFAULTS | case.settings.get("algorithm", {}) | case.settings.get("limits", {})
        self.placement = {name: list(hosts) for name, hosts in case.placement.items()}
        self.used = defaultdict(lambda: [0, 0, 0])
        self.flows = defaultdict(list)
        for name, hosts in self.placement.items():
            for host in hosts:
                self._occupy(name, host, 1)
        for flow in case.flows:
            for end in set(flow[:2]):
                self.flows[end].append(flow)

    def _occupy(self, workload, node, sign):
        for index, amount in enumerate((*self.case.sizes[workload], 1)):
            self.used[node][index] += sign * amount

    def run(self, plan):
        for number, step in enumerate(plan["steps"], start=1):
            try:
                self._step(step)
            except BrokenPlanError as error:
                raise BrokenPlanError(f"step {number} {error}") from None
        result = score(self.case, self.placement)
        _require(math.isclose(result["cost"], plan["after"]["cost"], rel_tol=1e-6, abs_tol=1e-3), "misstates its cost")
        return result | {"evictions": sum(len(step["moves"]) for step in plan["steps"])}

    def _step(self, step):
        moves = [(m["pod"].split("/")[1].rsplit("-", 2)[0], m["from"], m["to"], m["wave"]) for m in step["moves"]]
        _require(len(moves) <= self.rules["maxPodsPerStep"], "moves too many pods")
        flows = list(dict.fromkeys(flow for move in moves for flow in self.flows[move[0]]))
        before = [flow_cost(self.case, self.placement, flow) for flow in flows]
        loads = {flow[1]: self._busiest(flow[1]) for flow in flows if self.case.routing.startswith("Prefer")}
        held = {move[2]: list(self.used[move[2]]) for move in moves}
        for _, wave in groupby(moves, key=lambda move: move[3]):
            self._wave(list(wave), held)
        changes = [was - flow_cost(self.case, self.placement, flow) for was, flow in zip(before, flows)]
        gain, added, slack = sum(changes), -sum(c for c in changes if c < 0), 1e-9 * sum(before)
        _require(gain > 0 and math.isclose(gain, step["gain"], abs_tol=slack), "does not gain what it says")
        _require(gain + slack >= self.rules["minGainPerEviction"] * len(moves), "gains too little")
        _require(gain + added + slack > self.rules["inertia"] * added, "fails inertia")
        _require(all(self._busiest(s) <= max(was, 1.5) + 1e-6 for s, was in loads.items()), "overloads a replica")

    def _wave(self, wave, held):
        _require(len({move[0] for move in wave}) == len(wave), "has two pods of one workload down")
        for workload, source, target, _ in wave:
            hosts = self.placement[workload]
            _require(source in hosts and source != target, "moves a pod that is not there")
            _require(len(wave) == 1 or len(hosts) > 1 or self.rules["singleReplica"] == "Evict", "exchanges a lone pod")
            for level, limit in ((0, "maxZoneSharePercent"), (2, "maxNodeSharePercent")):
                counts = Counter(_place(self.case, host)[level] for host in hosts)
                leaves, enters = _place(self.case, source)[level], _place(self.case, target)[level]
                most = max(1, len(hosts) * self.rules[limit] // 100, counts[leaves])
                _require(leaves == enters or counts[enters] < most, f"breaks {limit}")
            hosts[hosts.index(source)] = target
            self._occupy(workload, source, -1)
            self._occupy(workload, target, 1)
        for _, _, target, _ in wave:
            node, share = self.case.nodes[target], self.rules["maxNodeUtilizationPercent"] / 100
            limits = zip((node.cpu, node.memory, 110), (node.cpu * share, node.memory * share, 110), held[target])
            for used, (whole, limit, was) in zip(self.used[target], limits):
                _require(used <= min(whole, max(limit, was)), f"overfills {target}")

    def _busiest(self, server):
        servers, load = self.placement[server], Counter()
        for client, called, rate in self.flows[server]:
            for node in self.placement[client] if called == server else ():
                reached = _reached(self.case, node, servers)
                for replica in reached:
                    load[replica] += rate / len(self.placement[client]) / len(reached)
        return max(load[node] / servers.count(node) for node in servers) * len(servers) / load.total()
