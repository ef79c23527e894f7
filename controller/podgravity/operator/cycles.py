"""One policy's life in the leader: read and plan at each interval, and start the plan's steps."""

import functools
import logging
import time
import uuid
from collections.abc import Sequence
from concurrent.futures import BrokenExecutor, Future
from dataclasses import dataclass

from podgravity import errors
from podgravity.cluster import api as kube
from podgravity.cluster import fields
from podgravity.cluster.protections import Circumstances, Scope
from podgravity.files.documents import Raw
from podgravity.model.selectors import Selector
from podgravity.operator import dispatch, jobs, metrics, probing, record, releasing, status
from podgravity.operator.events import Events
from podgravity.operator.ledger import Charge, Ledger
from podgravity.operator.settings import Settings
from podgravity.operator.store import LedgerStore
from podgravity.operator.worker import Worker
from podgravity.policy import parsing
from podgravity.policy.spec import Policy

log = logging.getLogger(__name__)

RESET = "podgravity.dev/reset"
_RETRY = 30  # seconds after a failed cycle or probe, if the interval is longer


@dataclass(frozen=True)
class Shared:
    api: kube.Api
    settings: Settings
    events: Events
    worker: Worker


@dataclass(frozen=True)
class Situation:
    """The rest of the cluster at one turn of the leader."""

    books: LedgerStore | errors.InputError
    older: Sequence[Scope]
    running: list[record.Migration]  # a policy adds those that it starts, for the next to see

    @property
    def ledger(self) -> Ledger:
        return self.books.ledger if isinstance(self.books, LedgerStore) else Ledger()


class Cycles:
    """Lasts for one generation of a policy: a changed spec starts from a new plan."""

    def __init__(self, shared: Shared, raw: Raw) -> None:
        self._shared, self.raw = shared, raw
        meta = raw["metadata"]
        self.name, self.generation = str(meta["name"]), meta["generation"]
        self.reference = kube.typed("DRAPolicy", name=self.name, uid=meta["uid"])
        try:
            self._status = status.Status.model_validate(raw.get("status") or {})
        except ValueError:
            self._status = status.Status()
        self._status.observed_generation = self.generation
        try:
            self.policy, self._invalid = parsing.parse(raw.get("spec")), None
            self.scope = Scope.of(self.name, self.policy)
            self._set("Ready", False, "Planning", "the first cycle is under way")
        except errors.InputError as error:
            # What a broken policy selects is unknown, so it keeps newer ones from every pod.
            self.policy, self._invalid, self.scope = Policy(), error, Scope(self.name, Selector(), Selector())
            self._status.recommendation = None
            self._set("Ready", False, error.reason, str(error))
        self.due = self._started = self._probe_due = 0.0
        self._cycle: Future[jobs.Cycle] | None = None
        self._choice: Future[dispatch.Choice] | None = None
        self._traffic: jobs.Traffic | None = None
        self._queue: list[dispatch.Queued] = []
        self._chosen_for: object = None

    @property
    def abort(self) -> str | None:
        """Why its open migrations must be released at once, if they must."""
        if self.raw["metadata"].get("deletionTimestamp"):
            return "the policy was deleted"
        if self._invalid or self.policy.suspend or self.policy.mode != "Enforce":
            return "the policy no longer enforces"
        return None

    @property
    def _acting(self) -> bool:
        return not (self.abort or self._shared.settings.read_only)

    def turn(self, situation: Situation) -> None:
        own = [one for one in situation.running if one.spec.policy == self.name]
        token = fields.at(self.raw, "metadata", "annotations", RESET) or ""
        if token != situation.ledger.standing(self.name).reset:
            situation.ledger.reset(self.name, token)
            self.due = 0
        if not own:
            self.raw = releasing.set_finalizer(self._shared.api, self.raw, wanted=False)
        if self.raw["metadata"].get("deletionTimestamp"):
            return
        if self._cycle and self._cycle.done():
            self._take_cycle(self._cycle)
        if self._acting and time.time() >= self._probe_due:
            self._probe()
        obstacle = self._obstacle(situation)
        if self._choice and self._choice.done():
            self._take_choice(self._choice, situation, may_start=obstacle is None)
        elif not (self._cycle or self._choice or self._invalid or self.policy.suspend):
            self._submit(situation, own, may_start=obstacle is None)
        self._publish(situation, obstacle, moving=any(one.spec.policy == self.name for one in situation.running))

    def _job(self, situation: Situation) -> jobs.Job:
        settings, now = self._shared.settings, time.time()
        resting = situation.ledger.resting(now) if self._acting else {}
        circumstances = Circumstances(now, settings.operator_namespace, self._acting, situation.older, resting)
        return jobs.Job(settings, self.reference, self.policy, circumstances)

    def _allowance(self, situation: Situation) -> dispatch.Allowance:
        limits, running = self.policy.limits, [one.spec for one in situation.running]
        return dispatch.Allowance(
            steps=limits.max_concurrent_steps - sum(spec.policy == self.name for spec in running),
            evictions=limits.max_evictions_per_hour - situation.ledger.spent(self.name, time.time()),
            running=running,
        )

    def _submit(self, situation: Situation, own: Sequence[record.Migration], *, may_start: bool) -> None:
        allowance, worker = self._allowance(situation), self._shared.worker
        # Looking again is of use only once a step has ended or the budget has grown.
        news = ({one.name for one in situation.running}, allowance.evictions, len(self._queue))
        wanted = may_start and self._queue and allowance.steps > 0 and news != self._chosen_for
        fresh = self._traffic and time.time() - self._traffic.read_at < max(2 * self.policy.interval, _RETRY)
        if self._traffic and wanted and fresh:
            self._chosen_for = news
            self._choice = worker.submit(
                functools.partial(jobs.choose, self._job(situation), self._traffic, self._queue, allowance)
            )
        elif time.time() >= self.due:
            # A plan is followed to its end, since a new one might head for another placement.
            replan = not own and not (self._queue and may_start)
            self._started = time.time()
            self._cycle = worker.submit(functools.partial(jobs.cycle, self._job(situation), replan=replan))

    def _take_cycle(self, future: Future[jobs.Cycle]) -> None:
        self._cycle, now = None, time.time()
        metrics.CYCLE.labels(self.name).set(now - self._started)
        if error := future.exception():
            self._fail(error)
            return
        cycle = future.result()
        self.due, self._traffic, self._chosen_for = now + self.policy.interval, cycle.traffic, None
        self._status.source, self._status.last_reading = cycle.traffic.source, round(cycle.traffic.read_at)
        self._set("TrafficAvailable", True, "Read", f"reading {cycle.traffic.source}")
        self._set("Ready", True, "Planned", "the last cycle ended well")
        if cycle.recommendation:
            self._status.recommendation, self._queue = (
                cycle.recommendation,
                cycle.queue if self._acting else [],
            )
            owned = ", ".join(f"{count} belong to {name}" for name, count in sorted(cycle.overlaps.items()))
            message = f"an older policy owns some of its pods: {owned}" if owned else "no older policy selects its pods"
            self._set("Overlapping", bool(owned), "OlderPolicy" if owned else "NoOverlap", message)
            reason = "Planned" if cycle.queue else "NothingToDo"
            self._shared.events.tell(self.reference, reason, cycle.recommendation.summary, key=str(self.generation))
            for namespace, workload, why in cycle.explained:
                self._shared.events.tell(workload.dump(), "Staying", why, namespace=namespace)

    def _fail(self, error: BaseException) -> None:
        self._traffic, self._queue, self.due = None, [], time.time() + min(self.policy.interval, _RETRY)
        if isinstance(error, errors.InputError):
            reason, message = error.reason, str(error)
        elif isinstance(error, BrokenExecutor):
            reason, message = "PlannerDied", "the planner's process died; does the pod need more memory?"
        else:
            reason, message = "InternalError", f"{type(error).__name__}; the operator's log has the details"
            log.error("A cycle failed", exc_info=error, extra={"policy": self.name})
        if reason == "TrafficVanished":
            self.due = time.time() + self.policy.interval  # such readings are counted, so they keep their pace
        if isinstance(error, errors.TrafficError):
            self._set("TrafficAvailable", False, reason, message)
        self._set("Ready", False, reason, message)

    def _probe(self) -> bool:
        reached = probing.webhook_is_reached(self._shared.api)
        self._probe_due = time.time() + (self.policy.interval if reached else min(self.policy.interval, 5))
        message = "the API server reaches the webhook" if reached else probing.CURE
        self._set("WebhookReachable", reached, "Reached" if reached else "WebhookUnreachable", message)
        return reached

    def _obstacle(self, situation: Situation) -> tuple[str, str] | None:
        """Why no step may start now."""
        ready, webhook = self._status.condition("Ready"), self._status.condition("WebhookReachable")
        failures = situation.ledger.standing(self.name).failures
        if self.policy.suspend:
            return "Suspended", "spec.suspend is true"
        if ready and ready.status != "True":
            return ready.reason, ready.message
        if self.policy.mode != "Enforce":
            return "Recommending", "set spec.mode to Enforce to move pods"
        if self._shared.settings.read_only:
            return (
                "ReadOnly",
                "this install has no webhook and no right to evict; upgrade it with readOnly=false",
            )
        if isinstance(situation.books, errors.InputError):
            return situation.books.reason, str(situation.books)
        if failures >= self.policy.limits.max_consecutive_failures:
            cure = f"kubectl annotate --overwrite drapolicy {self.name} {RESET}=$(date +%s)"
            return (
                "TooManyFailures",
                f"{failures} steps failed in a row; see kubectl get dramigrations, then run: {cure}",
            )
        if webhook and webhook.status != "True":
            return webhook.reason, webhook.message
        if self._allowance(situation).evictions < (len(self._queue[0].moves) if self._queue else 1):
            return "BudgetSpent", "the next step does not fit in what is left of maxEvictionsPerHour"
        return None

    def _take_choice(self, future: Future[dispatch.Choice], situation: Situation, *, may_start: bool) -> None:
        self._choice = None
        if error := future.exception():
            self._fail(error)
            return
        choice = future.result()
        # A step that another policy began meanwhile was not weighed, so the choice is made again.
        known = isinstance(self._chosen_for, tuple) and {one.name for one in situation.running} <= self._chosen_for[0]
        if not (
            may_start and known and isinstance(situation.books, LedgerStore) and (not choice.start or self._probe())
        ):
            self._chosen_for = None
            return
        self._queue = choice.keep
        for why in choice.dropped[:1]:
            self._shared.events.tell(self.reference, "StepSkipped", f"A planned step no longer holds: {why}")
        for spec in choice.start:
            situation.running.append(self._open(spec, situation.books))

    def _open(self, spec: record.Spec, books: LedgerStore) -> record.Migration:
        api, name = self._shared.api, f"{self.name[:40].rstrip('.-')}-{uuid.uuid4().hex[:8]}"
        self.raw = releasing.set_finalizer(api, self.raw, wanted=True)
        workloads = sorted({move.workload_key for move in spec.moves})
        books.ledger.charges[name] = Charge(policy=self.name, evictions=len(spec.moves), workloads=workloads)
        books.save()
        meta = {
            "name": name,
            "labels": {record.OPEN: "true", record.POLICY: self.reference["uid"]},
            "finalizers": [record.FINALIZER],
            "ownerReferences": [self.reference],
        }
        return record.Migration.read(api.create(kube.typed("DRAMigration", metadata=meta, spec=spec.dump())))

    def _set(self, kind: str, holds: bool, reason: str, message: str) -> None:
        self._status.set(kind, holds, reason, message, time.time())

    def _publish(self, situation: Situation, obstacle: tuple[str, str] | None, *, moving: bool) -> None:
        shown, ledger = self._status, situation.ledger
        busy = (
            ("Moving", "steps are under way") if moving or self._queue else ("Settled", "no step is worth taking now")
        )
        reason, message = obstacle or busy
        self._set("Enforcing", obstacle is None, reason, message)
        if obstacle and reason not in ("Planning", "Recommending"):
            self._shared.events.tell(
                self.reference,
                reason,
                message,
                warning=reason not in ("Suspended", "BudgetSpent"),
                key=reason,
            )
        shown.state, standing = reason, ledger.standing(self.name)
        shown.budget = f"{ledger.spent(self.name, time.time())}/{self.policy.limits.max_evictions_per_hour}"
        shown.evictions_made, shown.money_per_month_saved = (
            standing.evictions,
            round(standing.money_per_month, 2),
        )
        metrics.show(self.name, shown)
        if shown.dump() != self.raw.get("status"):
            self.raw = self._shared.api.replace(self.raw | {"status": shown.dump()}, "status")
