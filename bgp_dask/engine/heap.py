"""Letting a task reuse the memory of its temporary arrays.

Dask starts workers with MALLOC_TRIM_THRESHOLD_ at 64 KiB. glibc then maps every array afresh, and
the page faults can make a pass four times slower.
"""

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator

_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3
_GLIBC_MAPS_FROM, _LARGEST_REUSED = 2**17, 20 * 2**20


@contextlib.contextmanager
def reusing_heap() -> Iterator[None]:
    """It is process-wide. Afterwards the worker has its own setting again, and no more memory."""
    setting = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_chosen = "MALLOC_MMAP_THRESHOLD_" in os.environ
    if not setting.isdecimal() or is_chosen or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_MMAP_THRESHOLD, _LARGEST_REUSED)
    libc.mallopt(_TRIM_THRESHOLD, 2 * _LARGEST_REUSED)
    try:
        yield
    finally:
        libc.mallopt(_MMAP_THRESHOLD, _GLIBC_MAPS_FROM)
        libc.mallopt(_TRIM_THRESHOLD, min(int(setting), 2**31 - 1))
        libc.malloc_trim(0)
