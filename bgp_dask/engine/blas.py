"""One BLAS thread per task: Dask owns the parallelism."""

import contextlib
import functools
import threading
from collections.abc import Iterator

from threadpoolctl import ThreadpoolController

from .heap import reusing_heap

_MIN_SHARED_WIDTH = 768

_lock = threading.Lock()
_users = 0
_limit = contextlib.ExitStack()


@functools.cache
def _controller() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  # its BLAS must be loaded to be found

    return ThreadpoolController()


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """With `reusing_heap`. Both are process-wide, so the last task out lifts them."""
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
    """For the driver. On a small matrix, more threads gain less than their spinning costs tasks."""
    return one_blas_thread() if width < _MIN_SHARED_WIDTH else contextlib.nullcontext()
