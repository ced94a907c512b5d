"""A direct read of uncompressed, row-major zarr chunks in local files.

Such a chunk file is just its rows. zarr would allocate and copy each whole chunk twice, which
takes far longer than sketching it; reading into one small, reused buffer does not.
"""

import math
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import zarr
from numpy.typing import NDArray

from .matrix import PIECE_BYTES


@dataclass(frozen=True)
class ChunkFiles:
    array: zarr.Array
    folder: str
    dtype: np.dtype[Any]
    chunk_rows: int

    @classmethod
    def of(cls, array: zarr.Array, folder: str | None) -> "ChunkFiles | None":
        """None unless the metadata describes exactly this layout."""
        if folder is None or array.dtype.kind not in "biuf":
            return None
        dtype = _plain_dtype(array)
        if dtype is None or (array.ndim == 2 and array.chunks[1] < array.shape[1]):
            return None
        return cls(array, folder, dtype, array.chunks[0])

    def has_chunk_at(self, row: int) -> bool:
        return os.path.exists(self._file_at(row))

    def read(self, start: int, stop: int) -> Iterator[NDArray[Any]]:
        """Yield rows start to stop, which lie in one chunk."""
        stored_width = math.prod(self.array.chunks[1:])
        row_bytes = stored_width * self.dtype.itemsize
        step = min(stop - start, max(1, PIECE_BYTES // row_bytes))
        buffer = np.empty((step, stored_width), self.dtype)
        with open(self._file_at(start), "rb") as file:
            size, expected = os.fstat(file.fileno()).st_size, self.chunk_rows * row_bytes
            if size != expected:
                raise OSError(f"the chunk {file.name} has {size} bytes, not {expected}")
            file.seek(start % self.chunk_rows * row_bytes)
            for first in range(start, stop, step):
                piece = buffer[: min(step, stop - first)]
                if file.readinto(piece.view(np.uint8).data) != piece.nbytes:
                    raise OSError(f"the chunk {file.name} ended early")
                yield piece[:, : math.prod(self.array.shape[1:])]

    def _file_at(self, row: int) -> str:
        index = (row // self.chunk_rows, 0)[: self.array.ndim]
        return os.path.join(self.folder, self.array.metadata.encode_chunk_key(index))


def _plain_dtype(array: zarr.Array) -> np.dtype[Any] | None:
    """The stored type with its byte order, if nothing else stands between file and values."""
    metadata: dict[str, Any] = array.metadata.to_dict()
    if metadata["zarr_format"] == 2:
        plain = not metadata["compressor"] and not metadata["filters"] and metadata["order"] == "C"
        return array.dtype if plain else None
    codecs = metadata["codecs"]
    if (
        [codec["name"] for codec in codecs] != ["bytes"]
        or metadata["chunk_grid"]["name"] != "regular"
        or metadata.get("storage_transformers")
    ):
        return None
    big = codecs[0].get("configuration", {}).get("endian") == "big"
    return array.dtype.newbyteorder(">" if big else "<")
