"""A direct read of row-major zarr chunks in local files.

Such a chunk file is just its rows, perhaps compressed. zarr would pass each whole chunk between
threads and copy it twice, which takes far longer than sketching it.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numcodecs
import numpy as np
import zarr

from ...options import JsonObject
from ..chunks import PIECE_BYTES

_CACHE_LINE = 64
_COMPRESSORS = ("blosc", "gzip", "zstd")
"""The compressors whose frames say all that decoding needs."""


@dataclass(frozen=True)
class ChunkFiles:
    """A reader of the chunk files of a local array, each of which holds whole rows."""

    array: zarr.Array
    folder: str
    dtype: np.dtype
    chunk_rows: int
    compressor: Any
    _last: dict[int, np.ndarray] = field(default_factory=dict)

    @classmethod
    def of(cls, array: zarr.Array, folder: str | None) -> "ChunkFiles | None":
        """Return a reader for the array, or None unless it has exactly this layout."""
        if folder is None or array.dtype.kind not in "biuf":
            return None
        layout = _plain_layout(array)
        if layout is None or (array.ndim == 2 and array.chunks[1] < array.shape[1]):
            return None
        dtype, compressors = layout
        if compressors not in ([], *([name] for name in _COMPRESSORS)):
            return None
        compressor = numcodecs.get_codec({"id": compressors[0]}) if compressors else None
        return cls(array, folder, dtype, array.chunks[0], compressor)

    @property
    def reader_bytes(self) -> int:
        """The memory to read with: a compressed chunk as stored, as decoded, and the one before."""
        chunk = math.prod(self.array.chunks) * self.dtype.itemsize
        return 3 * chunk if self.compressor else PIECE_BYTES

    def has_chunk_at(self, row: int) -> bool:
        """Return whether the chunk that holds this row has a file."""
        return os.path.exists(self._file_at(row))

    def read(self, start: int, stop: int) -> Iterator[np.ndarray]:
        """Yield rows start to stop, which lie in one chunk."""
        if self.compressor:
            if (index := start // self.chunk_rows) not in self._last:  # spans may share a chunk
                self._last.clear()
                self._last[index] = self._decoded(start)
            yield self._last[index][start % self.chunk_rows :][: stop - start]
            return
        buffer, step = self._buffer, len(self._buffer)
        row_bytes, width = buffer[0].nbytes, math.prod(self.array.shape[1:])
        with open(self._file_at(start), "rb") as file:
            size, expected = os.fstat(file.fileno()).st_size, self.chunk_rows * row_bytes
            if size != expected:
                raise OSError(f"the chunk {file.name} has {size} bytes, not {expected}")
            file.seek(start % self.chunk_rows * row_bytes)
            for first in range(start, stop, step):
                piece = buffer[: min(step, stop - first)]
                if file.readinto(piece.view(np.uint8).data) != piece.nbytes:
                    raise OSError(f"the chunk {file.name} ended early")
                yield piece[:, :width]

    def _decoded(self, row: int) -> np.ndarray:
        with open(self._file_at(row), "rb") as file:
            stored = file.read()
        # Blosc believes its header, and would read past the end of a truncated chunk.
        is_blosc = self.compressor.codec_id == "blosc"
        if is_blosc and stored[12:16] != len(stored).to_bytes(4, "little"):
            raise OSError(f"the chunk {file.name} is not as long as it says")
        values = np.frombuffer(self.compressor.decode(stored), self.dtype)
        rows = values.reshape(self.chunk_rows, math.prod(self.array.chunks[1:]))
        return rows[:, : math.prod(self.array.shape[1:])]

    @cached_property
    def _buffer(self) -> np.ndarray:
        """One buffer for all chunks, as a worker's allocator faults in each large array anew."""
        width = math.prod(self.array.chunks[1:])
        rows = min(self.chunk_rows, max(1, PIECE_BYTES // (width * self.dtype.itemsize)))
        memory = np.empty(rows * width * self.dtype.itemsize + _CACHE_LINE, np.uint8)
        aligned = memory[-memory.ctypes.data % _CACHE_LINE :][: len(memory) - _CACHE_LINE]
        return aligned.view(self.dtype).reshape(rows, width)

    def _file_at(self, row: int) -> str:
        index = (row // self.chunk_rows, 0)[: self.array.ndim]
        return os.path.join(self.folder, self.array.metadata.encode_chunk_key(index))


def _plain_layout(array: zarr.Array) -> tuple[np.dtype, list[str]] | None:
    """Return the stored type with its byte order and the codecs after it, or None if not plain."""
    metadata: JsonObject = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        if metadata["filters"] or metadata["order"] != "C":
            return None
        return array.dtype, [metadata["compressor"]["id"]] if metadata["compressor"] else []
    codecs = metadata["codecs"]
    if (
        codecs[0]["name"] != "bytes"
        or metadata["chunk_grid"]["name"] != "regular"
        or metadata.get("storage_transformers")
    ):
        return None
    big = codecs[0].get("configuration", {}).get("endian") == "big"
    return array.dtype.newbyteorder(">" if big else "<"), [codec["name"] for codec in codecs[1:]]
