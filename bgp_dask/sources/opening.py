"""From whatever the user passed to the right kind of `Matrix`."""

import os
from typing import Any

import dask.array as da
import numpy as np
import zarr

from ..errors import InputError
from .lazy import Compute, DaskMatrix, with_known_chunks
from .matrix import Matrix, require_real
from .memory import MemoryMatrix
from .zarr_arrays import ZarrMatrix, lives_in_memory, open_zarr, require_array


def is_path(value: Any) -> bool:
    return isinstance(value, str | os.PathLike)


def in_driver_memory(value: Any) -> bool:
    """Whether workers could get these values only by being sent them."""
    if isinstance(value, zarr.Array):
        return lives_in_memory(value)
    if is_path(value):
        return str(value).startswith("memory://")
    return not isinstance(value, da.Array)


def all_in_driver_memory(A: Any, *others: Any) -> bool:
    return in_driver_memory(A) and not any(isinstance(other, da.Array) for other in others)


def open_matrix(
    label: str, value: Any, compute: Compute | None, storage_options: dict[str, Any] | None
) -> Matrix:
    """`compute` measures a Dask array's unknown chunks. Without it, they stay unknown."""
    if is_path(value):
        return ZarrMatrix(label, open_zarr(label, os.fsdecode(value), storage_options))
    if isinstance(value, zarr.Array | zarr.Group):
        return ZarrMatrix(label, require_array(label, value))
    if isinstance(value, da.Array):
        require_real(label, value.dtype)
        return DaskMatrix(label, with_known_chunks(value, compute) if compute else value)
    return MemoryMatrix(label, _as_numpy(label, value))


def _as_numpy(label: str, value: Any) -> np.ndarray[Any, Any]:
    if isinstance(value, np.ndarray):
        return value
    kind = type(value).__name__
    if value is None:
        raise InputError(f"{label} is None. Pass an array, or the path or URL of a zarr array.")
    # np.asarray would drop a table's names, and gather a lazy collection on this machine.
    if hasattr(value, "columns") or getattr(value, "__dask_graph__", lambda: None)() is not None:
        raise InputError(
            f"{label} is a {kind}, not an array. Pass its values: .to_numpy() from pandas, "
            ".to_dask_array() from Dask, or .data from xarray."
        )
    if hasattr(value, "nnz"):
        raise InputError(f"{label} is a sparse {kind}. Pass a dense array.")
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} is not a rectangular array of numbers: {error}") from error
