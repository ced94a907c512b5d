"""Work that is answered at once, without a place in the queue."""

import threading
import time

from ..errors import InputError, RunError
from ..options import JsonObject
from .cluster import Scheduler
from .limits import CALL_SECONDS, MAX_CALLS, Busy, Limits
from .locations import check_quickly
from .orders import Order, Outcome, carry_out
from .roots import Roots
from .web.answers import Answer


class Calls:
    def __init__(self, roots: Roots, limits: Limits) -> None:
        self._roots, self._limits = roots, limits
        self._places = threading.Semaphore(MAX_CALLS)
        self._stopping = threading.Event()

    def stop(self) -> None:
        self._stopping.set()

    def answer(self, action: str, request: JsonObject, scheduler: Scheduler | None) -> Answer:
        check_quickly(request, self._roots)
        if not self._places.acquire(blocking=False):
            raise Busy(f"{MAX_CALLS} such requests are under way already. Try again shortly.")
        order = Order(action, request, self._roots, self._limits.sketch_bytes, scheduler)
        outcome, deadline = Outcome(), time.monotonic() + CALL_SECONDS
        try:
            carry_out(
                order, outcome, lambda: time.monotonic() < deadline and not self._stopping.is_set()
            )
        except (OSError, EOFError) as error:
            raise RunError(f"The service could not start a process: {error!r}.") from error
        finally:
            self._places.release()
        if outcome.result is not None:
            return Answer(result=outcome.result, warnings=outcome.warnings)
        raise (InputError if outcome.bad_input else RunError)(
            outcome.error
            or f"The work died, or took over {CALL_SECONDS} s. Try again, or submit a job instead."
        )
