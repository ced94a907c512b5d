"""Limits on BLAS's threads, which would otherwise compete with Dask's."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

from .heap import reusing_heap

_MIN_THREADED_WIDTH = 768
"""On a narrower matrix, BLAS's threads gain less than their idle spinning costs the tasks."""

_lock = threading.Lock()
_users = 0
_limit = contextlib.ExitStack()


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be found

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """Run the block with one BLAS thread, and with `reusing_heap`.

    Both settings are process-wide, so the last task to leave restores them.
    """
    global _users
    with _lock:
        if not _users:
            _limit.enter_context(_controller().limit(limits=1, user_api="blas"))
            _limit.enter_context(reusing_heap())
        _users += 1
    try:
        yield
    finally:
        with _lock:
            _users -= 1
            if not _users:
                _limit.close()


def blas_threads_for(width: int) -> contextlib.AbstractContextManager[None]:
    """Return a context for the driver's algebra on `width` columns: one thread if they are few."""
    return one_blas_thread() if width < _MIN_THREADED_WIDTH else contextlib.nullcontext()
