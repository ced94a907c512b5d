"""Reading and writing a sketch's values as an uncompressed zarr v3 array.

The layout is fixed, so reading runs no codec that a stored file could choose.
"""

import hashlib
import json

import numpy as np

from ..arrays import Floats
from ..io.folders import Folder
from ..io.threads import in_threads
from ..options import JsonObject

_CHUNK_BYTES = 32 * 2**20
"""The most bytes in a chunk. Larger chunks take fewer requests, but fewer are read at once."""


def chunk_rows_for(rows: int, columns: int) -> int:
    """Return the rows in each chunk of an array of this shape."""
    while rows > 1 and 8 * rows * columns > _CHUNK_BYTES:
        rows //= 2
    return rows


def write_array(folder: Folder, name: str, values: Floats, chunk_rows: int) -> None:
    """Write a matrix as the array `name` in the folder: first its chunks, and then its metadata."""
    metadata = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": values.shape,
        "data_type": "float64",
        "chunk_grid": {
            "name": "regular",
            "configuration": {"chunk_shape": (chunk_rows, values.shape[1])},
        },
        "chunk_key_encoding": {"name": "default", "configuration": {"separator": "."}},
        "fill_value": "NaN",
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
    }
    for top in range(0, len(values), chunk_rows):
        chunk = values[top : top + chunk_rows]
        if len(chunk) < chunk_rows:  # zarr stores the last one whole
            chunk = np.pad(chunk, [(0, chunk_rows - len(chunk)), (0, 0)])
        folder.write(f"{name}/c.{top // chunk_rows}.0", _raw(chunk))
    folder.write(f"{name}/zarr.json", json.dumps(metadata).encode())


def read_array(folder: Folder, name: str, shape: list[int], chunk_rows: int) -> Floats:
    """Read the array `name`. Raise ValueError if a chunk is absent or of the wrong size."""

    def chunk(index: int) -> Floats:
        data = folder.read(f"{name}/c.{index}.0")
        if data is None or len(data) != 8 * chunk_rows * shape[1]:
            raise ValueError(f"the chunk {name}/c.{index}.0 is absent or of the wrong size")
        return np.frombuffer(data, "<f8").reshape(chunk_rows, shape[1])

    last = (shape[0] - 1) // chunk_rows
    # The last chunk is read first, as it shows at once if a damaged shape is far too large.
    tail = chunk(last)[: shape[0] - last * chunk_rows]
    return np.concatenate([*in_threads(chunk, range(last)), tail], dtype=np.float64)


def checksum(description: JsonObject, values: Floats) -> str:
    """Return the SHA-256 of a sketch's description and values, in hexadecimal."""
    digest = hashlib.sha256(json.dumps(description, sort_keys=True, separators=(",", ":")).encode())
    digest.update(_raw(values))
    return digest.hexdigest()


def _raw(values: Floats) -> memoryview:
    return np.ascontiguousarray(values, "<f8").reshape(-1).view(np.uint8).data
