"""Accepting jobs, and seeing each through to an end."""

import hashlib
import json
import logging
import secrets
import sqlite3
import threading
import time
from dataclasses import dataclass, field, replace

from ..report.layout import printable
from .cluster import Cluster, Scheduler
from .limits import Limits, require_small_sketch
from .locations import check_quickly
from .metrics import Metrics
from .orders import Order, Outcome, carry_out
from .records import Record, Records
from .roots import Roots

_SEED_BITS = 53  # survives a trip through any JSON reader
_IDLE_SECONDS, _DISK_RETRY_SECONDS = 0.25, 2.0
_log = logging.getLogger(__name__)


@dataclass
class _Attempt:
    outcome: Outcome = field(default_factory=Outcome)
    cancelled: bool = False


class Jobs:
    def __init__(
        self, records: Records, cluster: Cluster, roots: Roots, limits: Limits, metrics: Metrics
    ) -> None:
        self._records, self._cluster, self._roots = records, cluster, roots
        self._limits, self._metrics = limits, metrics
        self._running: dict[str, _Attempt] = {}
        self._claiming = threading.Lock()
        self._submitted, self._stopping = threading.Event(), threading.Event()
        self._slots = [
            threading.Thread(target=self._serve, name="job", daemon=True)
            for _ in range(limits.running)
        ]

    def start(self) -> None:
        self._records.recover()
        for slot in self._slots:
            slot.start()

    def stop(self) -> None:
        """Running jobs go back in the queue."""
        self._stopping.set()
        self._submitted.set()
        for slot in self._slots:
            slot.join()

    def submit(self, request: Record, key: str | None) -> Record:
        fingerprint = hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()
        if earlier := self._records.submitted_before(key, fingerprint):
            return earlier
        check_quickly(request, self._roots)
        least_columns = len(request.get("features", "1")) + 1
        require_small_sketch(
            request.get("sketch_rows", 0), least_columns, self._limits.sketch_bytes
        )
        # Drawn now, so that every attempt makes the same sketch.
        seeded = {"seed": secrets.randbits(_SEED_BITS)} | request
        job = self._records.add(seeded, self._roots.names[0], key, fingerprint, self._limits.queued)
        self._submitted.set()
        return job

    def cancel(self, id: str) -> Record:
        job = self._records.cancel(id)
        with self._claiming:
            if attempt := self._running.get(id):
                attempt.cancelled = True
        return job

    def with_progress(self, job: Record) -> Record:
        if job["state"] == "queued" and not self._cluster.scheduler:
            return job | {"progress": {"stage": "waiting for the scheduler"}}
        if job["state"] == "running" and (attempt := self._running.get(job["id"])):
            warnings = job.get("warnings", []) + attempt.outcome.warnings
            return job | {"progress": attempt.outcome.progress, "warnings": warnings}
        return job

    def _serve(self) -> None:
        while not self._stopping.is_set():
            self._submitted.clear()
            scheduler = self._cluster.scheduler
            if not (scheduler and (job := self._claim())):
                self._submitted.wait(_IDLE_SECONDS)
                continue
            started = time.monotonic()
            self._attempt(job, scheduler)
            del self._running[job["id"]]
            ended = self._records.get(job["id"])
            self._metrics.attempts.labels(job["kind"], ended["state"]).observe(
                time.monotonic() - started
            )
            _log.info("Job %s: %s. %s", job["id"], ended["state"], printable(ended["error"] or ""))

    def _claim(self) -> Record | None:
        with self._claiming:
            try:
                job = self._records.claim()
            except sqlite3.Error as error:
                self._wait_for_disk(error)
                return None
            if job:
                self._running[job["id"]] = _Attempt()
            return job

    def _attempt(self, job: Record, scheduler: Scheduler) -> None:
        attempt = self._running[job["id"]]
        outcome = attempt.outcome

        def still_wanted() -> bool:
            ended = attempt.cancelled or self._stopping.is_set()
            return not ended and self._cluster.scheduler == scheduler

        if job["first_root"] in self._roots.names:
            roots = replace(self._roots, names=_starting_with(job["first_root"], self._roots.names))
            order = Order(job["kind"], job["request"], roots, self._limits.sketch_bytes, scheduler)
            try:
                carry_out(order, outcome, still_wanted)
            except (OSError, EOFError) as error:
                _log.warning("Cannot start a process for job %s: %r", job["id"], error)
                self._stopping.wait(_DISK_RETRY_SECONDS)
        else:
            outcome.error = f"{job['first_root']} is no longer a root. Submit the job again."
            outcome.bad_input = True
        why = None if attempt.cancelled else self._interruption(outcome, scheduler)
        while True:
            try:
                return self._record(job, outcome, why)
            except sqlite3.Error as error:
                if self._wait_for_disk(error):
                    return None

    def _interruption(self, outcome: Outcome, scheduler: Scheduler) -> str | None:
        """Why the attempt deserves another, if it does."""
        if outcome.result is not None:
            return None
        if self._stopping.is_set():
            return "the service was stopped"
        if self._cluster.scheduler != scheduler or self._cluster.probe() != scheduler:
            return "the scheduler was lost"
        return None if outcome.error else "its process died, perhaps for lack of memory"

    def _record(self, job: Record, outcome: Outcome, why: str | None) -> None:
        if why:
            self._records.interrupted(job, why, counts=not self._stopping.is_set())
        else:
            warnings = job["warnings"] + outcome.warnings
            self._records.finish(job["id"], warnings, outcome.result, outcome.error)

    def _wait_for_disk(self, error: sqlite3.Error) -> bool:
        _log.error("Cannot write the job records, and will try again: %s", error)
        return self._stopping.wait(_DISK_RETRY_SECONDS)


def _starting_with(first: str, names: tuple[str, ...]) -> tuple[str, ...]:
    return (first, *(name for name in names if name != first))
