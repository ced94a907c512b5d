"""Opening whatever the user passed as the right kind of `Source`."""

from collections.abc import Collection, Sequence
from typing import Any, cast

import dask.array as da
import numpy as np
import zarr

from ..errors import InputError, require_extra
from ..io.files import File
from ..io.listing import Entry, is_path, list_entries
from ..io.places import Place
from ..io.threads import in_threads
from ..options import JsonObject, ReadOptions
from .base import Part, Source
from .bounds import BoundsFilter, of_constants
from .concat import Concat
from .dask import Compute, DaskArraySource, optimise_together
from .indexes import index_of
from .lakes.hive import HiveKeys
from .lakes.tables import current_files, delta_files
from .names import match_name
from .npy import NpySource
from .numpy import NumpySource
from .zarr.arrays import ZarrArraySource
from .zarr.coordinates import has_named_rows, index_beside
from .zarr.groups import ZarrGroupSource
from .zarr.nodes import ZarrNode


def in_driver_memory(value: object) -> bool:
    """Return whether workers could get these values only by being sent them."""
    if (values := _as_list(value))[0] is not value:
        return all(map(in_driver_memory, values))
    if isinstance(value, zarr.Array | zarr.Group):
        return ZarrNode.of_object("A", value).in_driver_memory
    if is_path(value):
        return str(value).startswith("memory://")
    return not _is_lazy(value) and "deltalake" not in _packages(value)


def all_in_driver_memory(A: object, *others: object) -> bool:
    """Return whether A is in this process's memory, and no other input is a Dask collection."""
    return in_driver_memory(A) and not any(map(_is_lazy, others))


def list_parts(A: object, storage_options: JsonObject | None = None) -> list[Part]:
    """Return the files or stores that paths stand for now. None is opened, so each has 0 rows."""
    entries = _entries("the sketch's source", _as_list(A), storage_options)
    return [Part(entry.name, 0, entry.stamp) for entry in entries]


def is_beyond_numpy(value: object) -> bool:
    """Return whether np.asarray would gather the value into memory, or could not read it."""
    is_table = hasattr(type(value), "data_vars") or _is_stream(value)
    is_stored = isinstance(first := _as_list(value)[0], zarr.Array | zarr.Group) or is_path(first)
    return is_table or is_stored or not in_driver_memory(value)


def compute_together(inputs: Sequence[Concat]) -> None:
    """Join the inputs' graphs so that shared steps run once. Their columns must be chosen."""
    lazy = [source for each in inputs for source in each.sources if source.arrays]
    arrays = [source for source in lazy if isinstance(source, DaskArraySource)]
    frames = [source for source in lazy if hasattr(source, "selection")]
    if arrays and len(arrays) == len(lazy):  # else fusing would copy what they share with others
        optimise_together(arrays)
    if len(frames) > 1:
        from .pandas import DaskFrameSource, build_graphs

        build_graphs(cast(list[DaskFrameSource], frames))
    for each in inputs:
        each.refresh_totals()


def open_source(
    label: str,
    value: object,
    compute: Compute | None,
    options: ReadOptions,
    only: Collection[str] | None = None,
    may_match: BoundsFilter | None = None,
) -> Concat:
    """Open an input as a `Concat` of its parts.

    `compute` measures a Dask array's unknown chunks. `only` names the parts to open, and
    `may_match` rules out files in which a filter would keep no row.
    """
    values = _as_list(value)
    if all(map(is_path, values)):
        listed = _entries(label, values, options.storage_options)
    elif "deltalake" in _packages(value) and (uri := getattr(value, "table_uri", None)):
        listed = delta_files(label, Place.of(uri, options.storage_options), value)
    elif only is not None:
        raise InputError(f"{label} is not made of files, so its parts cannot be chosen.")
    else:
        return Concat(label, [_open_object(label, each, compute) for each in values])
    entries = chosen = _named_entries(listed, only)
    if may_match:  # one is opened in any case, for its columns
        entries = _possibly_wanted(chosen, may_match, len(values) > 1) or chosen[:1]
    sources = in_threads(lambda entry: _open_entry(label, entry, options), entries)
    if len(entries) < len(chosen) and any(
        match_name(key, source.names) for key in chosen[0].partition for source in sources
    ):  # the files' own column counts, whatever their folders say
        return open_source(label, value, compute, options, only)
    if all(entry.format != "delta" for entry in listed):
        HiveKeys(listed, is_list=len(values) > 1).add_to(sources, entries)
    source = Concat(label, sources)
    source.skipped_parts = len(chosen) - len(entries)
    return source


def _possibly_wanted(
    entries: Sequence[Entry], may_match: BoundsFilter, is_list: bool
) -> list[Entry]:
    """Return the files that a filter may want, going by their folders' names or a Delta log."""
    if any(entry.format == "delta" for entry in entries):
        from .lakes.delta import DeltaEntry, logged_bounds

        names = may_match.names
        known = [logged_bounds(e, names) if isinstance(e, DeltaEntry) else {} for e in entries]
    else:
        known = [*map(of_constants, HiveKeys(entries, is_list).known_before_opening(entries))]
    return [entry for entry, bounds in zip(entries, known, strict=True) if may_match(bounds)]


def _entries(label: str, paths: Sequence[object], options: JsonObject | None) -> Sequence[Entry]:
    named = {str(Place.of(path, options)) for path in paths}
    return current_files(label, list_entries(label, paths, options), named)


def _open_entry(label: str, entry: Entry, options: ReadOptions) -> Source:
    """Open one listed file or store. A format that needs an extra is imported only when met."""
    source: Source
    match entry.format, entry.file:
        case "npy", File() as file:
            source = NpySource(label, file)
        case "parquet", File() as file:
            require_extra("pyarrow", "tables", "Reading Parquet")
            from .parquet import ParquetSource

            source = ParquetSource(label, file)
        case "csv", File() as file:
            require_extra("pyarrow", "tables", "Reading CSV")
            from .csv.source import CsvSource

            source = CsvSource(label, file, options.csv_options)
        case "ipc", File() as file:
            require_extra("pyarrow", "tables", "Reading Arrow IPC")
            from .lakes.ipc import IpcSource

            source = IpcSource(label, file)
        case "netcdf", File() as file:
            require_extra("xarray", "netcdf", "Reading NetCDF")
            from .netcdf import NetCDFSource

            source = NetCDFSource(label, file)
        case "delta", _:
            from .lakes.delta import DeltaEntry, DeltaFileSource

            source = DeltaFileSource(label, cast(DeltaEntry, entry))
        case _:
            source = _open_node(ZarrNode.of_entry(label, entry))
    return source


def _open_object(label: str, value: Any, compute: Compute | None) -> Source:
    """Open an object, known by its package's name so that none is imported just to ask."""
    if isinstance(value, Source):
        return value
    if isinstance(value, zarr.Array | zarr.Group):
        return _open_node(ZarrNode.of_object(label, value))
    if is_path(value):
        raise InputError(f"{label} mixes paths with zarr objects. Give only one of the two.")
    packages = _packages(value)
    if _is_stream(value):
        require_extra("pyarrow", "tables", "Reading a query or a stream")
        from .lakes.streams import StreamSource

        return StreamSource(label, value, packages)
    if "xarray" in packages and hasattr(value, "coords"):
        from .xarray import DatasetSource, open_data_array

        is_dataset = hasattr(value, "data_vars")
        return DatasetSource(label, value) if is_dataset else open_data_array(label, value, compute)
    if "xarray" in packages:
        value = value.data
    if isinstance(value, da.Array):
        return DaskArraySource(label, value, compute)
    dtype = getattr(value, "dtype", None)
    if "pandas" in packages and isinstance(dtype, np.dtype) and dtype.kind in "biuf":
        names = None if value.name is None else [str(value.name)]
        # A numeric Series is read as an array, so that it needs no pyarrow.
        return NumpySource(label, value.to_numpy(), names).labelled(lambda: index_of(value.index))
    if packages & {"pandas", "dask"} and hasattr(value, "loc"):
        for module in ("pandas", "pyarrow"):
            require_extra(module, "tables", "Reading a data frame")
        from .pandas import DaskFrameSource, PandasSource

        return (PandasSource if "pandas" in packages else DaskFrameSource)(label, value)
    if hasattr(value, "__arrow_c_stream__") and hasattr(value, "columns"):
        require_extra("pyarrow", "tables", "Reading a data frame")
        from .schemas import ArrowTableSource

        return ArrowTableSource(label, value)
    return NumpySource(label, _as_numpy(label, value))


def _packages(value: object) -> set[str]:
    return {base.__module__.partition(".")[0] for base in type(value).__mro__}


def _is_stream(value: object) -> bool:
    """Return whether the value is a table that is yet to be computed or read."""
    kind, packages = type(value), _packages(value)
    if "polars" in packages:
        return hasattr(kind, "collect")
    if "pyarrow" in packages and hasattr(kind, "count_rows"):  # a Dataset or a Scanner
        return True
    is_held = hasattr(kind, "__array__") and packages & {"pandas", "pyarrow"}
    is_column = hasattr(kind, "__array__") and not hasattr(kind, "columns")
    return hasattr(kind, "__arrow_c_stream__") and not is_held and not is_column


def _is_lazy(value: object) -> bool:
    if isinstance(value, type) or not hasattr(value, "__dask_graph__"):
        return False
    return value.__dask_graph__() is not None


def _as_list(value: object) -> Sequence[object]:
    """Return the items of a list of paths or zarr objects, and anything else as a list of one."""
    if not isinstance(value, list | tuple) or not value:
        return [value]
    are_sources = all(is_path(item) or isinstance(item, zarr.Array | zarr.Group) for item in value)
    return value if are_sources else [value]


def _named_entries(entries: Sequence[Entry], only: Collection[str] | None) -> Sequence[Entry]:
    if only is None:
        return entries
    by_name = {entry.name: entry for entry in entries}
    for name in only:
        if name not in by_name:
            raise InputError(f"{name} is no longer a part of the source.")
    if not only:
        raise InputError("No part of the source was chosen, so there is nothing to fit.")
    return [by_name[name] for name in only]


def _open_node(node: ZarrNode) -> Source:
    """Open a zarr array or group afresh, as a zarr object remembers the shape that it once had."""
    with node.opened(set(), opening=True) as opened:
        try:
            found = opened.array_or_group()
        except FileNotFoundError:
            raise InputError(f"There is no zarr array for {node.label} at {node}.") from None
        if isinstance(found, zarr.Group):
            return ZarrGroupSource(opened, found)
        source = ZarrArraySource(node, found, opened.folder)
        if has_named_rows(found):
            return source.labelled(lambda: index_beside(node, found))
        return source


def _as_numpy(label: str, value: object) -> np.ndarray:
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
