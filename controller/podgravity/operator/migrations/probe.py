"""Proof that the API server reaches the webhook. With `failurePolicy: Ignore`, nothing else would show it."""

import time

from podgravity.kube import api as kube
from podgravity.operator import metrics
from podgravity.operator.migrations import record

CURE = (
    "the API server does not reach the webhook, so new pods may wait for its timeout, and none can be moved; "
    "let the control plane through firewalls and network policies to the operator's webhook port (9443 by default)"
)
# Seconds between probes. A new install's Service may have no endpoint for a moment, so a first failure is soon retried.
_FIRST_PAUSE, _PAUSE = 4, 60


class Probe:
    """Remembers its answer, since a probe that meets a firewall takes the webhook's whole timeout."""

    def __init__(self, api: kube.Api) -> None:
        self._api, self._asked, self._failures = api, 0.0, 0

    def reached(self, max_age: float = _PAUSE) -> bool:
        pause = min(_PAUSE, _FIRST_PAUSE * 2 ** (self._failures - 1)) if self._failures else _PAUSE
        if time.time() >= self._asked + min(max_age, pause):
            self._failures = 0 if webhook_is_reached(self._api) else self._failures + 1
            self._asked = time.time()
            metrics.WEBHOOK_UNREACHABLE.set(bool(self._failures))
        return not self._failures


def webhook_is_reached(api: kube.Api) -> bool:
    """Creates a DRAMigration as a dry run, and looks for the webhook's stamp on it."""
    nobody = record.Reference(kind="ReplicaSet", name="none", uid="none")
    move = record.MoveSpec(
        pod="none/none", uid="none", workload=nobody, owner=nobody, source="none", target="none", method="Evict", wave=0
    )
    spec = record.Spec(policy="none", gain=0, gate_seconds=1, ready_seconds=1, drain_seconds=0, moves=[move])
    probe = kube.typed("DRAMigration", metadata={"generateName": "probe-"}, spec=spec.dump())
    return record.Migration.read(api.create(probe, dry_run=True)).seen_by_webhook
