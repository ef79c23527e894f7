"""`doctor`: each check passes, or names its cure."""

import time
from collections.abc import Callable, Iterator
from functools import cached_property, partial
from typing import NamedTuple

from podgravity import errors
from podgravity.cli import console, options
from podgravity.cli.inputs import Inputs
from podgravity.cluster import levels
from podgravity.cluster.objects import fields, inventory, marks
from podgravity.cluster.rules.protections import PlanContext
from podgravity.files.documents import Raw
from podgravity.kube import api as kube
from podgravity.operator import lease
from podgravity.operator.controllers.migrations import probe, releasing
from podgravity.operator.controllers.policies import reporter
from podgravity.operator.state import record
from podgravity.policy import parsing
from podgravity.report import layout, units
from podgravity.sources.gathering import Gathered

OK, NOTE, FAIL = "ok", "note", "FAIL"
_OLDEST_MINOR = 30
_MUCH_UNMATCHED = 0.5
_INSTALL = "install the chart to get recommendations in the cluster; plan works without it"


class Finding(NamedTuple):
    verdict: str
    text: str


class _Doctor:
    def __init__(self, inputs: Inputs, namespace: str) -> None:
        self._inputs, self._api, self._namespace = inputs, inputs.api, namespace

    @cached_property
    def _found(self) -> inventory.Inventory:
        return inventory.Inventory.of(self._api.everything())

    @cached_property
    def policies(self) -> list[Raw] | None:
        try:
            return list(self._api.items("DRAPolicy"))
        except kube.ApiError as error:
            if error.status == 404:
                return None
            raise

    def version(self) -> Finding:
        version = self._api.call("GET", "/version")
        if int(version["minor"].rstrip("+") or 0) < _OLDEST_MINOR:
            return Finding(FAIL, f"{version['gitVersion']} is too old: upgrade to 1.{_OLDEST_MINOR} or later")
        return Finding(OK, version["gitVersion"])

    def access(self) -> Finding:
        if denied := [kind.plural for name, kind in inventory.KINDS.items() if not self._api.may("list", name)]:
            return Finding(FAIL, f"ask for a ClusterRole that may list {', '.join(denied)}")
        return Finding(OK, "you may list all that a plan reads")

    def labels(self) -> Finding:
        topology, warnings = levels.build(self._found.nodes, self._inputs.policy.topology)
        if warnings:
            return Finding(
                NOTE, f"{' '.join(warnings)} Label the nodes, or list your own labels in spec.topology.levels."
            )
        return Finding(
            OK, ", ".join(units.count(len(topology.domains(i)), one.name) for i, one in enumerate(topology.levels))
        )

    def traffic(self) -> Finding:
        reading = self._inputs.reading(self._found)
        assert reading is not None
        matched = Gathered(self._found, self._inputs.policy, reading, PlanContext(time.time())).matched
        flows = units.count(len(matched.flows), "flow")
        text = f"{reading.source}: {flows}, {matched.unmatched_share:.0%} of the bytes unmatched."
        if matched.unmatched_share > _MUCH_UNMATCHED:
            return Finding(NOTE, f"{text} If other clusters share this Prometheus, pass --match cluster=NAME.")
        return Finding(OK, " ".join((text, *reading.notes)))

    def operator(self) -> Finding:
        if self.policies is None:
            return Finding(NOTE, f"not installed: {_INSTALL}")
        held = fields.at(self._api.get("Lease", lease.NAME, self._namespace), "spec") or {}
        age = time.time() - fields.moment(held.get("renewTime"))
        if held.get("holderIdentity") and age < 2 * held.get("leaseDurationSeconds", 0):
            return Finding(OK, f"{held['holderIdentity'].partition('_')[0]} leads")
        return Finding(
            FAIL, f"no replica leads: see kubectl -n {self._namespace} get pods, or pass --operator-namespace"
        )

    def webhook(self) -> Finding:
        ours = self._api.items("MutatingWebhookConfiguration", labels="app.kubernetes.io/name=podgravity")
        if self.policies is None or not any(ours):
            return Finding(
                NOTE, "none is installed, so nothing can move: for that, install the chart with readOnly=false"
            )
        if probe.webhook_is_reached(self._api):
            return Finding(OK, "the API server reaches it")
        return Finding(FAIL, probe.CURE)

    def policy(self, raw: Raw) -> Finding:
        parsing.parse(raw.get("spec"))
        state, message = fields.at(raw, "status", "state"), fields.condition(raw, "Enforcing").get("message")
        if state is None:
            return Finding(NOTE, "it has no status yet: wait for the operator")
        if state == "ReplacementMissing":
            message = fields.condition(raw, "ReplacementsMade").get("message")
        return Finding(OK if state in reporter.CALM else FAIL, f"{state}: {message}")

    def held_pods(self) -> Finding:
        running = self._api.items("DRAMigration", labels=record.OPEN) if self.policies is not None else ()
        patience = {raw["metadata"]["name"]: raw["spec"]["gateSeconds"] for raw in running}
        stuck = [
            pod.meta.key
            for pod in releasing.held_pods(self._api)
            if (migration := pod.meta.labels.get(marks.MIGRATION)) not in patience
            or (marks.GATE in pod.gates and time.time() - pod.meta.created > patience[migration])
            if marks.GATE in pod.gates or (marks.DETACHED in pod.meta.annotations and not pod.meta.deleting)
        ]
        if stuck:
            return Finding(FAIL, f"{', '.join(stuck[:3])} left gated or detached: run podgravity release")
        return Finding(OK, "none is left gated or detached")

    def checks(self) -> Iterator[tuple[str, Callable[[], Finding]]]:
        yield from (("Access", self.access), ("Labels", self.labels), ("Traffic", self.traffic))
        yield from (("Operator", self.operator), ("Webhook", self.webhook), ("Pods", self.held_pods))
        try:
            policies = self.policies or []
        except kube.ApiError:  # the check of the operator has said why
            return
        for raw in policies:
            yield f"Policy {raw['metadata']['name']}", partial(self.policy, raw)


def _examine(check: Callable[[], Finding]) -> Finding:
    try:
        return check()
    except errors.InputError as error:
        if isinstance(error, kube.ApiError) and error.status == 403:
            return Finding(NOTE, f"not checked: {error}. Run this as someone who may.")
        return Finding(FAIL, str(error))


def run(metrics: options.Metrics, cluster: options.Cluster) -> bool:
    doctor = _Doctor(Inputs(options.Files(), metrics, cluster), cluster.operator_namespace)
    try:
        findings = [("Kubernetes", doctor.version())]
    except kube.ApiError as error:  # every other check would fail in the same way
        findings = [("Kubernetes", Finding(FAIL, f"{error}. Check --kubeconfig and --context."))]
    else:
        with console.progress() as progress:
            for name, check in doctor.checks():
                progress(f"Checking: {name}", None)
                findings.append((name, _examine(check)))
    console.show(layout.table(("", "", ""), ((one.verdict, name, one.text) for name, one in findings)))
    return all(one.verdict != FAIL for _, one in findings)
