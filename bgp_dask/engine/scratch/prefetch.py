"""Running network requests concurrently, ahead of their use, within a budget of bytes."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_THREADS, _MAX_WAITING = 16, 64
"""The most requests that run at once, and that are queued. More hide more of the latency."""


def prefetched(
    requests: Iterable[tuple[int, Callable[[], T]]], max_bytes: int
) -> Generator[T, None, None]:
    """Run the (size, call) requests in threads, and yield their results in order.

    The sizes in flight, with that of the result in use, stay within `max_bytes`. A larger request
    runs alone.
    """
    waiting: deque[tuple[int, Future[T]]] = deque()
    pool, held = ThreadPoolExecutor(_THREADS, "bgp-dask-exchange"), 0
    try:
        for size, call in requests:
            while waiting and (held + size > max_bytes or len(waiting) == _MAX_WAITING):
                held -= waiting[0][0]
                yield waiting.popleft()[1].result()
            waiting.append((size, pool.submit(call)))
            held += size
        while waiting:
            yield waiting.popleft()[1].result()
    finally:
        pool.shutdown(cancel_futures=True)
