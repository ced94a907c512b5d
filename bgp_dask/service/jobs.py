"""Accepting jobs, running them, and trying again those that are interrupted."""

import hashlib
import json
import logging
import sqlite3
import threading
import time
from dataclasses import dataclass, field, replace

from ..options import DrawOptions, JsonObject
from ..report.layout import printable
from .cluster import ClusterMonitor, SchedulerInfo
from .dispatch import Outcome, WorkItem, run_in_child_process
from .limits import Limits, require_small_sketch
from .metrics import Metrics
from .records import JobRecords
from .request_paths import check_paths_quickly
from .roots import Roots

_IDLE_SECONDS = 0.25
"""An idle thread looks this often for a scheduler and a queued job. A new job wakes it at once."""
_RETRY_SECONDS = 2.0
"""The pause after a failure to write the records or to start a process, so as not to spin."""
_log = logging.getLogger(__name__)


@dataclass
class _Attempt:
    """One run of a job that is under way."""

    outcome: Outcome = field(default_factory=Outcome)
    cancelled: bool = False


class JobRunner:
    """Runs queued jobs, each in a child process that one of its threads watches."""

    def __init__(
        self,
        records: JobRecords,
        cluster: ClusterMonitor,
        roots: Roots,
        limits: Limits,
        metrics: Metrics,
    ) -> None:
        self._records, self._cluster, self._roots = records, cluster, roots
        self._limits, self._metrics = limits, metrics
        self._running: dict[str, _Attempt] = {}
        self._claiming = threading.Lock()
        self._submitted, self._stopping = threading.Event(), threading.Event()
        self._threads = [
            threading.Thread(target=self._take_jobs, name="job", daemon=True)
            for _ in range(limits.max_running)
        ]

    def start(self) -> None:
        """Queue again the jobs that a killed service left running, and start taking jobs."""
        self._records.recover()
        for thread in self._threads:
            thread.start()

    def stop(self) -> None:
        """Stop taking jobs, and put those that are running back in the queue."""
        self._stopping.set()
        self._submitted.set()
        for thread in self._threads:
            thread.join()

    def submit(self, request: JsonObject, key: str | None) -> JsonObject:
        """Check a request and queue it. Return the job, or the earlier one with this key."""
        fingerprint = hashlib.sha256(json.dumps(request, sort_keys=True).encode()).hexdigest()
        if earlier := self._records.find_by_key(key, fingerprint):
            return earlier
        check_paths_quickly(request, self._roots)
        min_features = len(request["features"]) if "features" in request else 1
        min_columns = min_features + 1  # the target
        require_small_sketch(
            request.get("sketch_rows", 0), min_columns, self._limits.max_sketch_bytes
        )
        # The seed is drawn now, so that every attempt makes the same sketch.
        if request["kind"] not in ("update", "predict"):
            request = {"seed": DrawOptions().seed_or_fresh()} | request
        job = self._records.add(
            request, self._roots.names[0], key, fingerprint, self._limits.max_queued
        )
        self._submitted.set()
        return job

    def cancel(self, id: str) -> JsonObject:
        """Cancel a job, stop any attempt at it, and return its record."""
        job = self._records.cancel(id)
        with self._claiming:
            if attempt := self._running.get(id):
                attempt.cancelled = True
        return job

    def with_progress(self, job: JsonObject) -> JsonObject:
        """Return a job's record with the progress and warnings of any attempt under way."""
        if job["state"] == "queued" and not self._cluster.scheduler:
            return job | {"progress": {"stage": "waiting for the scheduler"}}
        if job["state"] == "running" and (attempt := self._running.get(job["id"])):
            warnings = job.get("warnings", []) + attempt.outcome.warnings
            return job | {"progress": attempt.outcome.progress, "warnings": warnings}
        return job

    def _take_jobs(self) -> None:
        while not self._stopping.is_set():
            self._submitted.clear()
            scheduler = self._cluster.scheduler
            if not (scheduler and (job := self._claim())):
                self._submitted.wait(_IDLE_SECONDS)
                continue
            try:
                self._run(job, scheduler)
            except Exception as error:  # or this thread would end, and its job run for ever
                _log.exception("Job %s broke down", job["id"])
                self._record(job, Outcome(error=f"The service broke down: {error!a}"), None)
            del self._running[job["id"]]

    def _run(self, job: JsonObject, scheduler: SchedulerInfo) -> None:
        started, attempt = time.monotonic(), self._running[job["id"]]
        self._make_attempt(job, attempt, scheduler)
        why = None if attempt.cancelled else self._reason_to_retry(attempt.outcome, scheduler)
        self._record(job, attempt.outcome, why)
        ended, seconds = self._records.get(job["id"]), time.monotonic() - started
        self._metrics.attempts.labels(job["kind"], ended["state"]).observe(seconds)
        _log.info(
            "Job %s: %s. %s", job["id"], ended["state"], printable(ended["error"] or why or "")
        )

    def _claim(self) -> JsonObject | None:
        with self._claiming:
            try:
                job = self._records.claim()
            except sqlite3.Error as error:
                self._wait_for_disk(error)
                return None
            if job:
                self._running[job["id"]] = _Attempt()
            return job

    def _make_attempt(self, job: JsonObject, attempt: _Attempt, scheduler: SchedulerInfo) -> None:
        def still_wanted() -> bool:
            ended = attempt.cancelled or self._stopping.is_set()
            return not ended and self._cluster.scheduler == scheduler

        first, names = job["first_root"], self._roots.names
        if first not in names:
            attempt.outcome.error = f"{first} is no longer a root. Submit the job again."
            return
        work = WorkItem(
            job["kind"],
            job["request"],
            replace(self._roots, names=(first, *(name for name in names if name != first))),
            self._limits.max_sketch_bytes,
            scheduler,
            repeated=bool(job["warnings"]),  # a job that was queued again has a warning of that
            job=job["id"],
        )
        try:
            run_in_child_process(work, attempt.outcome, still_wanted)
        except (OSError, EOFError) as error:
            _log.warning("Cannot start a process for job %s: %r", job["id"], error)
            self._stopping.wait(_RETRY_SECONDS)

    def _reason_to_retry(self, outcome: Outcome, scheduler: SchedulerInfo) -> str | None:
        """Return why the attempt was interrupted, or None if it ended by itself."""
        if outcome.result is not None:
            return None
        if self._stopping.is_set():
            return "the service was stopped"
        if self._cluster.scheduler != scheduler or self._cluster.probe() != scheduler:
            return "the scheduler was lost"
        return None if outcome.error else "its process died, perhaps for lack of memory"

    def _record(self, job: JsonObject, outcome: Outcome, why: str | None) -> None:
        warnings = job["warnings"] + outcome.warnings
        while True:
            try:
                if why:
                    return self._records.requeue(job, why, is_counted=not self._stopping.is_set())
                return self._records.finish(job["id"], warnings, outcome.result, outcome.error)
            except sqlite3.Error as error:
                if self._wait_for_disk(error):
                    return None

    def _wait_for_disk(self, error: sqlite3.Error) -> bool:
        """Log the error and pause. Return whether the service is stopping."""
        _log.error("Cannot write the job records, and will try again: %s", error)
        return self._stopping.wait(_RETRY_SECONDS)
