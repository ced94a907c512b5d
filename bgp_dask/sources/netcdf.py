"""The source for NetCDF files, which xarray opens undecoded and the zarr group reader reads."""

import contextlib
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from types import SimpleNamespace
from typing import IO, cast

import numpy as np
import xarray as xr
import zarr

from ..errors import InputError, require_extra
from ..io.files import File
from .zarr.groups import VariablesSource
from .zarr.nodes import OpenNode, ZarrNode

_UNWRITTEN = 9.969209968386869e36
"""The value that NetCDF leaves in a float that was never written, if it has no _FillValue."""
_MAX_REMOTE_CLASSIC_BYTES = 2**28
"""The largest remote file to accept in the classic format, which each task downloads whole."""
_LIBRARY_LOCK = threading.RLock()
"""A lock for the libraries below xarray, not all of which can be used on several threads."""


class _NetCDFArray:
    """A NetCDF variable, with as much of a zarr array's interface as `GroupReader` uses."""

    fill_value = None

    def __init__(self, variable: xr.Variable) -> None:
        self._variable = variable
        self.shape, self.ndim, self.size = variable.shape, variable.ndim, variable.size
        self.dtype = variable.dtype.newbyteorder("=")
        self.chunks = variable.encoding.get("chunksizes") or (1,) * self.ndim
        self.metadata = SimpleNamespace(zarr_format=3, dimension_names=variable.dims)
        self.attrs = {key: np.asarray(value).tolist() for key, value in variable.attrs.items()}
        if self.dtype.kind == "f" and self.dtype.itemsize > 2:
            self.attrs.setdefault("_FillValue", _UNWRITTEN)

    def __getitem__(self, index: slice | tuple[slice, ...]) -> np.ndarray:
        with _LIBRARY_LOCK:
            return np.array(self._variable[index].values, self.dtype)


@dataclass(frozen=True, eq=False)
class _OpenFile:
    """An open NetCDF file, with as much of `OpenNode`'s interface as `GroupReader` uses."""

    dataset: xr.Dataset
    folder = None

    def array(self, name: str, shape: tuple[int, ...] | None = None) -> zarr.Array:
        return cast(zarr.Array, _NetCDFArray(self.dataset.variables[name]))


class _FileNode(ZarrNode):
    """A `ZarrNode` that opens a NetCDF file."""

    @contextlib.contextmanager
    def opened(self, absent: set[str], opening: bool = False) -> Iterator[OpenNode]:
        file = cast(File, self.archive)
        with self.place.explained(self.label, opening), file.opened(2**20) as stream:
            with _LIBRARY_LOCK:
                dataset = _undecoded(file, stream, opening)
            try:
                yield cast(OpenNode, _OpenFile(dataset))
            finally:
                with _LIBRARY_LOCK:
                    dataset.close()


class NetCDFSource(VariablesSource):
    """A NetCDF file whose variables are the columns."""

    def __init__(self, label: str, file: File) -> None:
        node = _FileNode(label, file.place, archive=file)
        with node.opened(set(), opening=True) as opened:
            dataset = cast(_OpenFile, opened).dataset
            arrays = {str(name): opened.array(str(name)) for name in dataset.variables}
        if not arrays:
            raise InputError(
                f"{label} at {file.place} has no variables outside its groups. Open one with "
                "xarray.open_dataset(path, group=...), and pass that."
            )
        super().__init__(node, dict(arrays), dataset.attrs)


def _undecoded(file: File, stream: IO[bytes], checked: bool) -> xr.Dataset:
    mark = stream.read(4)
    stream.seek(0)
    engine = {b"CDF\x01": "scipy", b"CDF\x02": "scipy", b"CDF\x05": "netcdf4"}.get(mark, "h5netcdf")
    if engine == "h5netcdf":
        for module in ("h5netcdf", "h5py"):
            require_extra(module, "netcdf", "Reading NetCDF-4")
        if checked:
            _require_self_contained(file, stream)
    elif not file.place.is_local and file.size > _MAX_REMOTE_CLASSIC_BYTES:
        raise InputError(
            f"{file.place} is in NetCDF's classic format, which each task would have to download "
            "whole. Download it once, or save it as NetCDF-4 or zarr."
        )
    return xr.open_dataset(
        file.place.url if file.place.is_local and engine != "h5netcdf" else stream,
        engine=engine,
        mask_and_scale=False,
        decode_times=False,
        decode_timedelta=False,
        decode_coords=False,
        create_default_indexes=False,
        cache=False,
        **({"phony_dims": "sort"} if engine == "h5netcdf" else {}),  # type: ignore[arg-type]
    )


def _require_self_contained(file: File, stream: IO[bytes]) -> None:
    """Refuse an HDF5 file that refers to others, as an unreachable one reads as fill values."""
    import h5py

    def refers(name: str, link: object) -> str | None:
        if isinstance(link, h5py.HardLink) and isinstance(member := hdf[name], h5py.Dataset):
            return name if member.is_virtual or member.external else None
        return name if isinstance(link, h5py.ExternalLink) else None

    with h5py.File(stream) as hdf:
        if name := hdf.visititems_links(refers):
            raise InputError(
                f"{file.place} keeps {name!r} in another file. Open it with xarray, and pass that."
            )
