"""From whatever the user passed to the right kind of `Matrix`."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
import zarr

from ..errors import InputError, require_extra
from .lazy import Compute, DaskMatrix, with_known_chunks
from .listing import Entry, is_path, list_entries
from .matrix import Matrix, Part, require_real
from .memory import MemoryMatrix
from .npy import NpyMatrix
from .stacked import StackedMatrix
from .table import Table
from .tables import Tables
from .threads import in_threads
from .zarr_arrays import ZarrMatrix
from .zarr_groups import GroupTable
from .zarr_nodes import Node


@dataclass(frozen=True, repr=False)
class Reading:
    """The user's options for opening paths."""

    storage_options: dict[str, Any] | None = None
    csv_options: dict[str, Any] | None = None


def in_driver_memory(value: Any) -> bool:
    """Whether workers could get these values only by being sent them."""
    if _is_list_of_sources(value):
        return all(map(in_driver_memory, value))
    if isinstance(value, zarr.Array | zarr.Group):
        return Node.of_object("A", value).in_driver_memory
    if is_path(value):
        return str(value).startswith("memory://")
    return not _is_lazy(value)


def all_in_driver_memory(A: Any, *others: Any) -> bool:
    return in_driver_memory(A) and not any(map(_is_lazy, others))


def list_parts(A: Any, storage_options: dict[str, Any] | None = None) -> list[Part]:
    """The files or stores that paths stand for now. None is opened, so each has 0 rows."""
    paths = A if _is_list_of_sources(A) else [A]
    entries = list_entries("the sketch's source", paths, storage_options)
    return [Part(entry.name, 0, entry.file.stamp if entry.file else "") for entry in entries]


def open_matrix(
    label: str,
    value: Any,
    compute: Compute | None,
    reading: Reading,
    only: Collection[str] | None = None,
) -> Matrix:
    """`compute` measures a Dask array's unknown chunks. Without it, they stay unknown.

    `only` names the parts to open. A table comes back as `Tables`, with no columns chosen yet.
    """
    values = value if _is_list_of_sources(value) else [value]
    if all(map(is_path, values)):
        entries = _chosen(list_entries(label, values, reading.storage_options), only)
        return _joined(label, in_threads(lambda e: _open_entry(label, e, reading), entries))
    if only is not None:
        raise InputError(f"{label} is not made of files, so its parts cannot be chosen.")
    return _joined(label, [_open_object(label, each, compute, reading) for each in values])


def _is_lazy(value: Any) -> bool:
    return (
        not isinstance(value, type) and getattr(value, "__dask_graph__", type(None))() is not None
    )


def _is_list_of_sources(value: Any) -> bool:
    if not isinstance(value, list | tuple) or not value:
        return False
    return all(is_path(item) or isinstance(item, zarr.Array | zarr.Group) for item in value)


def _chosen(entries: list[Entry], only: Collection[str] | None) -> list[Entry]:
    if only is None:
        return entries
    by_name = {entry.name: entry for entry in entries}
    for name in only:
        if name not in by_name:
            raise InputError(f"{name} is no longer a part of the source.")
    if not only:
        raise InputError("No part of the source was chosen, so there is nothing to fit.")
    return [by_name[name] for name in only]


def _joined(label: str, opened: Sequence[Matrix | Table]) -> Matrix:
    tables = [each for each in opened if isinstance(each, Table)]
    matrices = [each for each in opened if isinstance(each, Matrix)]
    if tables and matrices:
        raise InputError(
            f"{label} mixes tables, such as {tables[0].name}, with arrays, such as "
            f"{matrices[0].name}. Give only one of the two."
        )
    if tables:
        return Tables(label, tables)
    return matrices[0] if len(matrices) == 1 else StackedMatrix(matrices)


def _open_entry(label: str, entry: Entry, reading: Reading) -> Matrix | Table:
    opened: Matrix | Table
    if entry.format in ("zarr", "zip") or entry.file is None:
        opened = _open_node(Node.of_entry(label, entry))
    elif entry.format == "npy":
        opened = NpyMatrix(label, entry.file)
    elif entry.format == "parquet":
        require_extra("pyarrow", "tables", "Reading Parquet")
        from .parquet import ParquetTable

        opened = ParquetTable(label, entry.file)
    else:
        require_extra("pyarrow", "tables", "Reading CSV")
        from .csv import CsvTable

        opened = CsvTable(label, entry.file, reading.csv_options)
    if isinstance(opened, Table):
        opened.partition = entry.partition
    return opened


def _open_node(node: Node) -> Matrix | Table:
    """An object is opened again too, as it remembers the shape that it had when it was made."""
    with node.opened(set(), opening=True) as opened:
        try:
            found = opened.array_or_group()
        except FileNotFoundError:
            raise InputError(f"There is no zarr array for {node.label} at {node}.") from None
        if isinstance(found, zarr.Group):
            return GroupTable(opened, found)
        return ZarrMatrix(node, found, opened.folder)


def _open_object(
    label: str, value: Any, compute: Compute | None, reading: Reading
) -> Matrix | Table:
    if isinstance(value, zarr.Array | zarr.Group):
        return _open_node(Node.of_object(label, value))
    if is_path(value):
        raise InputError(f"{label} mixes paths with zarr objects. Give only one of the two.")
    packages = {base.__module__.partition(".")[0] for base in type(value).__mro__}
    if "xarray" in packages and hasattr(value, "data_vars"):
        from .datasets import DatasetTable

        return DatasetTable(label, value)
    if "xarray" in packages:
        value = value.data
    if isinstance(value, da.Array):
        require_real(label, value.dtype)
        return DaskMatrix(label, with_known_chunks(value, compute) if compute else value)
    if "pandas" in packages and _is_plain_series(value):  # needs no extra
        vector = MemoryMatrix(label, value.to_numpy())
        vector.stored_names = None if value.name is None else (str(value.name),)
        return vector
    is_arrow = hasattr(value, "__arrow_c_stream__") and hasattr(value, "columns")
    if is_arrow or (packages & {"pandas", "dask"} and hasattr(value, "loc")):
        return _open_frame(label, value, packages)
    return MemoryMatrix(label, _as_numpy(label, value))


def _is_plain_series(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    return value.ndim == 1 and isinstance(dtype, np.dtype) and dtype.kind in "biuf"


def _open_frame(label: str, value: Any, packages: set[str]) -> Table:
    for module in ("pandas", "pyarrow"):
        require_extra(module, "tables", "Reading a data frame")
    from .data_frames import ArrowTable, DaskTable, PandasTable

    if "pandas" in packages:
        return PandasTable(label, value)
    return DaskTable(label, value) if "dask" in packages else ArrowTable(label, value)


def _as_numpy(label: str, value: Any) -> np.ndarray[Any, Any]:
    if isinstance(value, np.ndarray):
        return value
    kind = type(value).__name__
    if value is None:
        raise InputError(f"{label} is None. Pass an array, a table, or the path or URL of one.")
    # np.asarray would drop a table's names, and gather a lazy collection on this machine.
    if hasattr(value, "columns") or _is_lazy(value):
        raise InputError(
            f"{label} is a {kind}, which cannot be read. Pass an array, a pandas, Dask or Arrow "
            "frame, or write it to Parquet."
        )
    if isinstance(value, dict):
        raise InputError(f"{label} is a dict. Pass pandas.DataFrame(it) instead.")
    if hasattr(value, "nnz"):
        raise InputError(f"{label} is a sparse {kind}. Pass a dense array.")
    try:
        return np.asarray(value)
    except (TypeError, ValueError) as error:
        raise InputError(f"{label} is not a rectangular array of numbers: {error}") from error
