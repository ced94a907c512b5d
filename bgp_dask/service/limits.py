"""The service's limits. docs/service.md states each figure."""

from dataclasses import dataclass

from ..errors import BGPError, InputError
from ..report.layout import size_text

MAX_BODY_BYTES = 2**20
MAX_BODY_SECONDS = 30
MAX_ATTEMPTS = 5
"""More attempts outlast more outages, and waste more time on a job that kills its process."""
MAX_WARNINGS = 100
"""One attempt, or one request that is answered at once, keeps this many distinct warnings."""
MAX_FOLDERS_SEARCHED = 5000
MAX_JOBS_KEPT = 100_000
MAX_IMMEDIATE_REQUESTS, MAX_IMMEDIATE_SECONDS = 8, 120
"""How many plans, solves and searches may run at once outside the queue, and for how long each."""


class Busy(BGPError):
    """The service is at a limit, so the same request may succeed later."""


@dataclass(frozen=True)
class Limits:
    """The limits that the operator sets with flags."""

    max_queued: int
    max_running: int
    max_sketch_bytes: int


def require_small_sketch(rows: int, columns: int, max_bytes: int) -> None:
    """Refuse a float64 sketch of this shape if it would take more than `max_bytes`."""
    if 8 * rows * columns > max_bytes:
        raise InputError(
            f"A sketch of {rows:,} rows and {columns:,} or more columns takes at least "
            f"{size_text(8 * rows * columns)}, and this service allows {size_text(max_bytes)}. "
            "Choose a looser eps, or fewer sketch_rows or features."
        )
