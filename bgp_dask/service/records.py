"""The job database. A change is on disk before its call returns."""

import contextlib
import os
import sqlite3
import threading
import uuid
from collections.abc import Iterator
from datetime import UTC, datetime
from typing import Any, Literal

from ..errors import BGPError, InputError
from ..options import JsonObject
from ..storage.jobs_v1 import decoded, encoded, prepare
from .limits import MAX_ATTEMPTS, MAX_JOBS_KEPT, Busy

State = Literal["queued", "running", "succeeded", "failed", "cancelled"]
_SUMMARY = "id, kind, state, attempts, error, created_at, started_at, finished_at"


class Conflict(BGPError):
    """The request contradicts what is on record."""


class NoSuchJob(BGPError):
    """No job on record has the id that was asked for."""

    def __init__(self) -> None:
        super().__init__("There is no job with that id. GET /v1/jobs lists them.")


class JobRecords:
    """The jobs in one folder's SQLite database, which only one service may use at a time.

    Reads have their own connection, so that they never wait for a write to reach the disk.
    """

    def __init__(self, folder: str) -> None:
        self._read_lock, self._write_lock = threading.Lock(), threading.Lock()
        path = os.path.join(folder, "jobs.sqlite")
        with contextlib.ExitStack() as opened:
            try:
                os.makedirs(folder, mode=0o700, exist_ok=True)
                _lock_exclusively(
                    opened.enter_context(_connection(f"{path}.lock", timeout=1)), folder
                )
                self._writer = opened.enter_context(_connection(path))
                prepare(self._writer, path)
                self._reader = opened.enter_context(_connection(path))
            except (OSError, sqlite3.Error) as error:
                raise InputError(
                    f"Cannot keep job records in {path}: {error}. Choose another --state."
                ) from error
            self.close = opened.pop_all().close

    def get(self, id: str) -> JsonObject:
        """Return a job's record, or raise NoSuchJob."""
        if not (found := self._read("SELECT * FROM jobs WHERE id = ?", id)):
            raise NoSuchJob
        return found[0]

    def page(self, state: str | None, before: str | None, limit: int) -> list[JsonObject]:
        """Return summaries of up to `limit` jobs, newest first.

        If `state` is given they are all in it, and if `before` is, they are older than that job.
        """
        below = self.get(before)["number"] if before else 2**62
        where, values = ("state = ? AND", [state]) if state else ("", [])
        query = f"SELECT {_SUMMARY} FROM jobs WHERE {where} number < ? ORDER BY number DESC LIMIT ?"
        return self._read(query, *values, below, limit)

    def counts(self) -> dict[str, int]:
        """Return the number of jobs in each state."""
        rows = self._read("SELECT state, count(*) AS jobs FROM jobs GROUP BY state")
        return {row["state"]: row["jobs"] for row in rows}

    def find_by_key(self, key: str | None, fingerprint: str) -> JsonObject | None:
        """Return any job with this idempotency key. Refuse if its request was different."""
        if not (found := self._read("SELECT * FROM jobs WHERE idempotency_key = ?", key)):
            return None
        record = found[0]
        if record["fingerprint"] != fingerprint:
            raise Conflict(
                f"That Idempotency-Key belongs to job {record['id']}, a different request. "
                "Use a new key for each new job."
            )
        return record

    def add(
        self,
        request: JsonObject,
        first_root: str,
        key: str | None,
        fingerprint: str,
        max_queued: int,
    ) -> JsonObject:
        """Queue a job and return its record, or that of the earlier job with this key.

        Ended jobs that are older than the latest MAX_JOBS_KEPT are forgotten.
        """
        with self._transaction() as write:
            if earlier := self.find_by_key(key, fingerprint):
                return earlier
            (queued,) = write("SELECT count(*) FROM jobs WHERE state = 'queued'").fetchone()
            if queued >= max_queued:
                raise Busy(
                    f"The queue is full: it holds at most {max_queued:,}. Try again later, or "
                    "cancel a job."
                )
            id = uuid.uuid4().hex
            number = write(
                "INSERT INTO jobs (id, idempotency_key, fingerprint, kind, state, created_at, "
                "first_root, request) VALUES (?, ?, ?, ?, 'queued', ?, ?, ?)",
                (id, key, fingerprint, request["kind"], _now(), *encoded(first_root, request)),
            ).lastrowid
            write(
                "DELETE FROM jobs WHERE number <= ? AND finished_at IS NOT NULL",
                (number - MAX_JOBS_KEPT,),
            )
        return self.get(id)

    def claim(self) -> JsonObject | None:
        """Mark the oldest queued job as running and return it, or None if there is none."""
        with self._transaction() as write:
            query = "SELECT id FROM jobs WHERE state = 'queued' ORDER BY number LIMIT 1"
            if not (oldest := write(query).fetchone()):
                return None
            write(
                "UPDATE jobs SET state = 'running', attempts = attempts + 1, started_at = ? "
                "WHERE id = ?",
                (_now(), oldest["id"]),
            )
        return self.get(oldest["id"])

    def finish(
        self, id: str, warnings: list[str], result: JsonObject | None, error: str | None
    ) -> None:
        """Record a job's result or error, unless it was cancelled in the meantime."""
        state = "succeeded" if error is None else "failed"
        with self._transaction() as write:
            write(
                "UPDATE jobs SET state = ?, finished_at = ?, warnings = ?, result = ?, error = ? "
                "WHERE id = ? AND state = 'running'",
                (state, _now(), *encoded(warnings, result, error), id),
            )

    def requeue(self, job: JsonObject, why: str, is_counted: bool = True) -> None:
        """Queue a running job again, or fail it if it has had all its attempts.

        `is_counted` says whether the interrupted attempt counts towards MAX_ATTEMPTS.
        """
        if is_counted and job["attempts"] >= MAX_ATTEMPTS:
            error = f"Gave up after {job['attempts']} attempts. In the last, {why}."
            return self.finish(job["id"], job["warnings"], None, error)
        warnings = [*job["warnings"], f"The job was queued again, because {why}."]
        with self._transaction() as write:
            write(
                "UPDATE jobs SET state = 'queued', attempts = attempts - ?, warnings = ? "
                "WHERE id = ? AND state = 'running'",
                (0 if is_counted else 1, *encoded(warnings), job["id"]),
            )
        return None

    def recover(self) -> None:
        """Queue again the jobs that were running when the service was killed."""
        for job in self._read("SELECT * FROM jobs WHERE state = 'running'"):
            self.requeue(job, "the service was killed")

    def cancel(self, id: str) -> JsonObject:
        """Mark a job as cancelled and return it. Refuse if it has succeeded or failed."""
        with self._transaction() as write:
            write(
                "UPDATE jobs SET state = 'cancelled', finished_at = ? "
                "WHERE id = ? AND finished_at IS NULL",
                (_now(), id),
            )
        job = self.get(id)
        if job["state"] != "cancelled":
            raise Conflict(f"The job has already {job['state']}, so there is nothing to cancel.")
        return job

    def _read(self, query: str, *values: object) -> list[JsonObject]:
        with self._read_lock:
            rows = self._reader.execute(query, values).fetchall()
        return [decoded(row) for row in rows]

    @contextlib.contextmanager
    def _transaction(self) -> Iterator[Any]:
        with self._write_lock, self._writer:
            yield self._writer.execute


def _connection(path: str, timeout: float = 10) -> contextlib.closing[sqlite3.Connection]:
    connection = sqlite3.connect(path, timeout=timeout, check_same_thread=False)
    connection.row_factory = sqlite3.Row
    return contextlib.closing(connection)


def _lock_exclusively(lock: sqlite3.Connection, folder: str) -> None:
    """Take a lock on the folder, which the system releases however the process ends."""
    try:
        lock.execute("BEGIN EXCLUSIVE")
    except sqlite3.OperationalError as error:
        if error.sqlite_errorcode != sqlite3.SQLITE_BUSY:
            raise
        raise InputError(
            f"Another service keeps its jobs in {folder}. Stop it, or choose another --state."
        ) from None


def _now() -> str:
    return datetime.now(UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
