"""Finding the zarr arrays inside a Dask graph, to check that workers can see them.

On a worker that cannot see its store, such an array reads as its fill value, with no error.
"""

import contextlib
import io
from collections.abc import Mapping
from typing import Any

import cloudpickle
import dask.array as da
import numpy as np
import zarr
from dask.highlevelgraph import MaterializedLayer
from zarr.core.sync import sync
from zarr.storage import MemoryStore, StorePath

from ...io.places import without_credentials


class _StoreFinder(cloudpickle.Pickler):
    """A pickler that notes each zarr array, however deeply it has been wrapped."""

    def __init__(self) -> None:
        super().__init__(io.BytesIO())
        self.found: dict[str, StorePath] = {}

    def persistent_id(self, value: object) -> int | None:
        if isinstance(value, zarr.Array) and not isinstance(value.store, MemoryStore):
            metadata = "zarr.json" if value.metadata.zarr_format == 3 else ".zarray"
            self.found[without_credentials(str(value.store_path))] = value.store_path / metadata
        is_bulk = isinstance(value, np.ndarray | zarr.Array | bytes) or hasattr(type(value), "iloc")
        return 0 if is_bulk else None


def stores_in(array: da.Array) -> dict[str, StorePath]:
    """Return, by name, the metadata paths of the graph's zarr arrays that are visible here."""
    finder = _StoreFinder()
    for layer in array.dask.layers.values():
        with contextlib.suppress(Exception):  # Dask explains a graph that cannot be pickled
            finder.dump(_one_of_each(layer) if isinstance(layer, MaterializedLayer) else layer)
    return {name: path for name, path in finder.found.items() if is_visible(path)}


def is_visible(metadata: StorePath) -> bool:
    """Return whether this process can see an array's metadata."""
    try:
        return bool(sync(metadata.exists()))
    except OSError:
        return False


def _one_of_each(tasks: Mapping[Any, object]) -> dict[object, object]:
    """Return one task of each step, as the others differ only in their chunks."""
    return {key[0] if isinstance(key, tuple) else key: task for key, task in tasks.items()}
