"""What the service refuses to exceed. docs/service.md states each figure."""

from dataclasses import dataclass

from ..errors import BGPError, InputError
from ..report.layout import size_text

MAX_BODY_BYTES = 2**20
BODY_SECONDS = 30
MAX_ATTEMPTS = 5
MAX_WARNINGS = 100
MAX_FOLDERS_SEARCHED = 5000
KEPT_JOBS = 100_000
MAX_CALLS, CALL_SECONDS = 8, 120


class Busy(BGPError):
    """The same request may succeed later."""


@dataclass(frozen=True)
class Limits:
    queued: int
    running: int
    sketch_bytes: int


def require_small_sketch(rows: int, columns: int, most_bytes: int) -> None:
    if 8 * rows * columns > most_bytes:
        raise InputError(
            f"A sketch of {rows:,} rows and {columns:,} or more columns takes at least "
            f"{size_text(8 * rows * columns)}, and this service allows {size_text(most_bytes)}. "
            "Choose a looser eps, or fewer sketch_rows or features."
        )
