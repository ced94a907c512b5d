"""Requests that are answered at once, without a place in the job queue."""

import threading
import time

from ..errors import InputError, RunError
from ..options import JsonObject
from .cluster import SchedulerInfo
from .dispatch import Outcome, WorkItem, run_in_child_process
from .limits import MAX_IMMEDIATE_REQUESTS, MAX_IMMEDIATE_SECONDS, Busy, Limits
from .request_paths import check_paths_quickly
from .roots import Roots


class ImmediateRequests:
    """Runs a limited number of requests at once, each in a child process."""

    def __init__(self, roots: Roots, limits: Limits) -> None:
        self._roots, self._limits = roots, limits
        self._slots = threading.Semaphore(MAX_IMMEDIATE_REQUESTS)
        self._stopping = threading.Event()

    def stop(self) -> None:
        """Cut short the requests that are under way."""
        self._stopping.set()

    def answer(
        self, action: str, request: JsonObject, scheduler: SchedulerInfo | None
    ) -> JsonObject:
        """Run an action and return its "result" and "warnings", or raise its error."""
        check_paths_quickly(request, self._roots)
        if not self._slots.acquire(blocking=False):
            raise Busy(
                f"{MAX_IMMEDIATE_REQUESTS} such requests are under way already. Try again shortly."
            )
        work = WorkItem(action, request, self._roots, self._limits.max_sketch_bytes, scheduler)
        outcome, deadline = Outcome(), time.monotonic() + MAX_IMMEDIATE_SECONDS
        try:
            run_in_child_process(
                work, outcome, lambda: time.monotonic() < deadline and not self._stopping.is_set()
            )
        except (OSError, EOFError) as error:
            raise RunError(f"The service could not start a process: {error!r}.") from error
        finally:
            self._slots.release()
        if outcome.result is not None:
            return {"result": outcome.result, "warnings": outcome.warnings}
        raise (InputError if outcome.bad_input else RunError)(
            outcome.error
            or f"The work died, or took over {MAX_IMMEDIATE_SECONDS} s. Try again, or submit a "
            "job instead."
        )
