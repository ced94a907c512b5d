"""A thread pool for many small jobs that mostly wait, such as opening files."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

T = TypeVar("T")

_THREADS = 16
"""More threads hide more latency, and hold more connections and files open."""


def in_threads(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """Apply a function to each item on threads, and return the results in order."""
    if len(items) < 2:
        return [function(item) for item in items]
    pool = ThreadPoolExecutor(_THREADS)
    try:
        return list(pool.map(function, items))
    finally:
        pool.shutdown(cancel_futures=True)
