"""Reading and writing values that are scattered in memory but consecutive in a file."""

import errno
import io
import os
from collections.abc import Callable, Sequence
from functools import partial

import numpy as np

from ...arrays import Floats

Parts = Sequence[Floats]
"""Matrices, each of whose rows is contiguous in memory. A file holds them row after row."""

_MAX_RUNS = 1024
"""The most buffers that one call of readv or writev takes, which is the system's IOV_MAX."""
_MIN_RUN_BYTES = 2048
"""Shorter rows are cheaper to copy into one buffer than to pass to the system one by one."""


def contiguous_runs(parts: Parts) -> list[Floats]:
    """Return the parts' values as contiguous arrays, in the file's order."""
    runs: list[Floats] = []
    for part in parts:
        runs.extend(part if _needs_no_packing(part) else [_packed(part)])
    return runs


def scatter(values: Floats, parts: Parts) -> None:
    """Copy consecutive `values` into the parts."""
    start = 0
    for part in parts:
        _as_items(part)[...] = _as_items(values[start : start + part.size].reshape(part.shape))
        start += part.size


def write_parts(file: io.FileIO, parts: Parts) -> None:
    """Write the parts at the file's current position."""
    if hasattr(os, "writev"):
        _transfer(partial(os.writev, file.fileno()), contiguous_runs(parts))
    else:
        _transfer(lambda runs: file.write(runs[0]), contiguous_runs(parts))


def read_parts(file: io.FileIO, parts: Parts) -> None:
    """Fill the parts from the file's current position."""
    targets = [part if _needs_no_packing(part) else np.empty((1, part.size)) for part in parts]
    if hasattr(os, "readv"):
        _transfer(partial(os.readv, file.fileno()), contiguous_runs(targets))
    else:
        _transfer(lambda runs: file.readinto(runs[0]), contiguous_runs(targets))
    for part, target in zip(parts, targets, strict=True):
        if target is not part:
            scatter(target[0], [part])


def _transfer(call: Callable[[list[memoryview]], int | None], arrays: list[Floats]) -> None:
    """Repeat a vectored read or write until all the arrays are done.

    `call` may stop anywhere, and returns how many bytes it moved.
    """
    runs, first = [array.data for array in arrays], 0
    while first < len(runs):
        if not (moved := call(runs[first : first + _MAX_RUNS])):
            raise OSError(errno.EIO, "a file was cut short")
        while moved and moved >= runs[first].nbytes:
            moved, first = moved - runs[first].nbytes, first + 1
        if moved:
            runs[first] = runs[first].cast("B")[moved:]


def _needs_no_packing(part: Floats) -> bool:
    """Return whether the part's rows go to the system as they are, without first being packed."""
    return len(part) == 1 or part.itemsize * part.shape[1] >= _MIN_RUN_BYTES


def _packed(part: Floats) -> Floats:
    return _as_items(part).copy().view(np.float64).ravel()


def _as_items(part: Floats) -> Floats:
    """View each row as one item, which NumPy copies far faster than a short row of numbers."""
    return part.view(f"V{part.itemsize * part.shape[1]}")
