"""zarr arrays, which each task reads for itself."""

import contextlib
import math
import os
import uuid
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import zarr
from dask.task_spec import Task
from numpy.typing import NDArray
from zarr.storage import LocalStore, MemoryStore, StorePath, WrapperStore

from ..errors import BGPError, InputError, RunError, call_in_task
from .matrix import PIECE_BYTES, Matrix, Window, as_rows
from .memory import MemoryMatrix
from .zarr_files import ChunkFiles

_LEAST_READ_BYTES, _MOST_READ_BYTES = 8 * 2**20, 128 * 2**20
_LAZY_CHUNK_BYTES = 32 * 2**20
_METADATA_KEYS = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


class _Watched(WrapperStore[Any]):
    """Notes each chunk that the store lacks, which zarr silently reads as the fill value."""

    absent: set[str]

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        return self._noted(key, await self._store.get(key, *args, **kwargs))

    def get_sync(self, key: str, **kwargs: Any) -> Any:
        return self._noted(key, self._store.get_sync(key, **kwargs))

    def _noted(self, key: str, value: Any) -> Any:
        if value is None and not key.endswith(_METADATA_KEYS):
            self.absent.add(key)
        return value


@dataclass(frozen=True, eq=False)
class _Location:
    label: str
    path: StorePath
    zarr_format: Any
    shape: tuple[int, ...]

    def open(self, absent: set[str]) -> zarr.Array:
        """Opened afresh in every task: on a worker that cannot see the store, an array that was
        merely unpickled would read as all fill values."""
        store = _Watched(self.path.store)
        store.absent = absent
        try:
            array = _open_at(StorePath(store, self.path.path), self.zarr_format)
        except FileNotFoundError:
            raise RunError(
                f"A worker cannot see {self.label} at {self.path}. Every worker needs the store "
                "at the same path or URL: put it on shared storage."
            ) from None
        if array.shape != self.shape:
            raise RunError(
                f"{self.label} changed during the fit, from shape {self.shape} to {array.shape}. "
                "Run it again when nothing is writing to the store."
            )
        return array


@dataclass(frozen=True, eq=False)
class _ZarrWindow(Window):
    location: _Location
    read_rows: int
    start: int
    stop: int

    def pieces(self, absent: set[str]) -> Iterator[NDArray[Any]]:
        with _explained(self.location):
            array = self.location.open(absent)
            files = ChunkFiles.of(array, self.location.path)
            step = files.chunk_rows if files else self.read_rows
            for top in range(self.start - self.start % step, self.stop, step):
                start, stop = max(top, self.start), min(top + step, self.stop)
                if files and files.has_chunk_at(start):
                    yield from files.read(start, stop)
                    continue
                for first in range(start, stop, self.read_rows):
                    yield as_rows(array[first : min(stop, first + self.read_rows)])


@contextlib.contextmanager
def _explained(location: _Location) -> Iterator[None]:
    try:
        yield
    except (BGPError, MemoryError):
        raise
    except Exception as error:  # each codec and file system raises its own kinds
        raise RunError(
            f"Could not read {location.label} at {location.path}: {type(error).__name__}: {error}. "
            "Check that the store is reachable and undamaged."
        ) from error


class ZarrMatrix(Matrix):
    def __init__(self, label: str, array: zarr.Array) -> None:
        path = array.store_path
        if type(path.store) is LocalStore:  # workers have their own working directories
            path = StorePath(
                LocalStore(os.path.abspath(path.store.root), read_only=True), path.path
            )
        try:  # an array object remembers the shape that it had when it was opened
            array = _open_at(path, array.metadata.zarr_format)
        except FileNotFoundError:
            raise InputError(f"{label} no longer exists at {path}.") from None
        super().__init__(label, array.shape, array.dtype)
        self._array = array
        self._location = _Location(label, path, array.metadata.zarr_format, array.shape)
        self.stored_names = _stored_names(label, array, self.columns)
        self._read_rows, self.reader_bytes = _read_size(array, self.columns)
        if ChunkFiles.of(array, path):
            self._read_rows, self.reader_bytes = _rows_in(PIECE_BYTES, array), PIECE_BYTES

    def window(self, start: int, stop: int) -> Window:
        return _ZarrWindow(self._location, self._read_rows, start, stop)

    def to_dask(self) -> da.Array:
        if lives_in_memory(self._array):  # or every task would carry the whole store
            return MemoryMatrix(self.label, np.asarray(self._array)).to_dask()
        step = self._read_rows * max(1, _rows_in(_LAZY_CHUNK_BYTES, self._array) // self._read_rows)
        name, tasks, heights = f"bgp-read-{uuid.uuid4().hex}", {}, []
        for i, start in enumerate(range(0, self.rows, step)):
            heights.append(min(step, self.rows - start))
            window = self.window(start, start + heights[-1])
            tasks[name, i, 0] = Task(
                (name, i, 0), call_in_task, _gathered, window, heights[-1], self.columns
            )
        rows = da.Array(tasks, name, (tuple(heights), (self.columns,)), dtype=np.float64)
        return rows[:, 0] if self.is_vector else rows


def _gathered(window: Window, rows: int, columns: int) -> NDArray[np.float64]:
    out, filled = np.empty((rows, columns)), 0
    for piece in window.pieces(set()):
        out[filled : filled + len(piece)] = piece
        filled += len(piece)
    return out


def lives_in_memory(array: zarr.Array) -> bool:
    file_system = getattr(array.store, "fs", None)
    return isinstance(array.store, MemoryStore) or getattr(file_system, "protocol", "") == "memory"


def open_zarr(label: str, url: str, storage_options: dict[str, Any] | None) -> zarr.Array:
    """The array at a path or URL."""
    options = storage_options if storage_options and "://" in url else None
    try:
        node = zarr.open(os.path.expanduser(url), mode="r", storage_options=options)
    except ImportError as error:
        remedy = 'the extra "bgp-dask[http]"' if url.startswith("http") else "its fsspec driver"
        raise InputError(f"Cannot open {label} at {url}: install {remedy}. ({error})") from error
    except (FileNotFoundError, NotADirectoryError, FileExistsError):
        raise InputError(
            f"There is no zarr array for {label} at {url}. Check the path: it names the folder "
            "that holds the array's zarr.json or .zarray."
        ) from None
    except Exception as error:  # each file system raises its own kinds
        raise InputError(
            f"Cannot open {label} at {url}: {type(error).__name__}: {error}"
        ) from error
    return require_array(label, node)


def require_array(label: str, node: zarr.Array | zarr.Group) -> zarr.Array:
    if isinstance(node, zarr.Group):
        inside = ", ".join(sorted(node.array_keys())[:20]) or "none"
        raise InputError(
            f"{label} is a zarr group, not an array. Name one of its arrays (it has: {inside}), "
            "as in data.zarr/name."
        )
    return node


def _open_at(path: StorePath, zarr_format: Any) -> zarr.Array:
    return zarr.open_array(store=path, zarr_format=zarr_format)


def _stored_names(label: str, array: zarr.Array, columns: int) -> tuple[str, ...] | None:
    names = array.attrs.get("column_names")
    if names is None:
        return None
    if not isinstance(names, list | tuple) or len(set(map(str, names))) != len(names):
        raise InputError(f"The column_names attribute of {label} must be a list without repeats.")
    if len(names) != columns:
        raise InputError(
            f"{label} has {columns} columns but {len(names)} column_names. Correct the attribute."
        )
    return tuple(map(str, names))


def _rows_in(size: int, array: zarr.Array) -> int:
    return max(1, size // max(1, math.prod(array.shape[1:]) * array.dtype.itemsize))


def _read_size(array: zarr.Array, columns: int) -> tuple[int, int]:
    """The rows to ask zarr for at once, in whole chunks where possible, and the memory needed."""
    try:
        chunk = array.chunks
    except NotImplementedError:  # a grid of uneven chunks
        chunk = tuple(max(sizes) for sizes in array.read_chunk_sizes)  # type: ignore[attr-defined]
    height, across = max(1, chunk[0]), math.ceil(columns / max(1, math.prod(chunk[1:])))
    rows = height * max(1, _rows_in(_LEAST_READ_BYTES, array) // height)
    if across > 1:  # tall, thin chunks: decoding each several times beats holding them all
        rows = min(rows, _rows_in(_MOST_READ_BYTES, array))
    in_flight = min(zarr.config.get("async.concurrency") or 10, across * math.ceil(rows / height))
    # The rows asked for, the previous ones, and each chunk in flight both encoded and decoded.
    held = 2 * min(rows, array.shape[0]) * columns + 2 * in_flight * math.prod(chunk)
    return rows, held * array.dtype.itemsize
