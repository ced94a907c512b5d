"""Requests that wait for the network, made ahead of their use within a budget of bytes."""

from collections import deque
from collections.abc import Callable, Generator, Iterable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import TypeVar

T = TypeVar("T")

_THREADS, _MAX_WAITING = 16, 64


def overlapped(
    requests: Iterable[tuple[int, Callable[[], T]]], most_bytes: int
) -> Generator[T, None, None]:
    """The results of (size, call), in order. The result in use counts towards the budget."""
    waiting: deque[tuple[int, Future[T]]] = deque()
    pool, held = ThreadPoolExecutor(_THREADS, "bgp-dask-exchange"), 0
    try:
        for size, call in requests:
            while waiting and (held + size > most_bytes or len(waiting) == _MAX_WAITING):
                held -= waiting[0][0]
                yield waiting.popleft()[1].result()
            waiting.append((size, pool.submit(call)))
            held += size
        while waiting:
            yield waiting.popleft()[1].result()
    finally:
        pool.shutdown(cancel_futures=True)
