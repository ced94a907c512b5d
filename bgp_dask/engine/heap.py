"""Letting a task reuse the memory of its temporary arrays.

Dask starts workers with MALLOC_TRIM_THRESHOLD_ at 64 KiB. glibc then maps every array afresh, and
the page faults can make a pass four times slower.
"""

import contextlib
import ctypes
import os
import platform
from collections.abc import Iterator

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
"""The numbers by which mallopt knows the two settings."""
_DEFAULT_MMAP_BYTES, _MAX_REUSED_BYTES = 2**17, 20 * 2**20
"""The size from which glibc maps an array afresh by default, and the size that we raise it to.

Raising it further would save more page faults, but hold more freed memory.
"""


@contextlib.contextmanager
def reusing_heap() -> Iterator[None]:
    """Make glibc keep freed memory for reuse during the block, in the whole process.

    Afterwards the worker's own setting is restored, and the memory is given back. Nothing is done
    unless MALLOC_TRIM_THRESHOLD_ is set and MALLOC_MMAP_THRESHOLD_ is not.
    """
    setting = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    is_chosen = "MALLOC_MMAP_THRESHOLD_" in os.environ
    if not setting.isdecimal() or is_chosen or platform.libc_ver()[0] != "glibc":
        yield
        return
    libc = ctypes.CDLL(None)
    libc.mallopt(_M_MMAP_THRESHOLD, _MAX_REUSED_BYTES)
    libc.mallopt(_M_TRIM_THRESHOLD, 2 * _MAX_REUSED_BYTES)
    try:
        yield
    finally:
        libc.mallopt(_M_MMAP_THRESHOLD, _DEFAULT_MMAP_BYTES)
        libc.mallopt(_M_TRIM_THRESHOLD, min(int(setting), 2**31 - 1))
        libc.malloc_trim(0)
