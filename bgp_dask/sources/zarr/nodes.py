"""Opening a zarr array or group afresh, wherever it is kept."""

import asyncio
import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import zarr
from fsspec.implementations.asyn_wrapper import AsyncFileSystemWrapper
from fsspec.implementations.zip import ZipFileSystem
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore, MemoryStore, StorePath, WrapperStore, ZipStore

from ...errors import InputError, RunError
from ...io import places
from ...io.files import File
from ...io.listing import Entry
from ...io.places import Place

_METADATA_KEYS = ("zarr.json", ".zarray", ".zattrs", ".zgroup", ".zmetadata")


class _MonitoredStore(WrapperStore[Any]):
    """A store that retries failed reads, and notes the chunks that are absent.

    zarr silently reads an absent chunk as the fill value.
    """

    absent: set[str]
    prefix: str

    async def get(self, key: str, *args: Any, **kwargs: Any) -> Any:
        pauses = places.RETRY_PAUSES if isinstance(self._store, FsspecStore) else ()
        for pause in pauses:
            try:
                return self._noted(key, await self._store.get(key, *args, **kwargs))
            except Exception as error:  # each file system raises its own kinds
                if not places.is_transient(error):
                    raise
            await asyncio.sleep(pause)
        return self._noted(key, await self._store.get(key, *args, **kwargs))

    def get_sync(self, key: str, **kwargs: Any) -> Any:
        return self._noted(key, self._store.get_sync(key, **kwargs))

    def _noted(self, key: str, value: Any) -> Any:
        if value is None and not key.endswith(_METADATA_KEYS):
            self.absent.add(f"{self.prefix}/{key}")
        return value


class _ZipFiles(ZipFileSystem):
    """A zip file system that reports an absent member as FileNotFoundError."""

    def _open(self, path: str, *args: Any, **kwargs: Any) -> Any:
        try:
            return super()._open(path, *args, **kwargs)
        except KeyError:  # before fsspec 2026.9
            raise FileNotFoundError(path) from None


@dataclass(frozen=True, eq=False, repr=False)
class ZarrNode:
    """The location of a zarr array or group, which each task opens for itself.

    On a worker that cannot see the store, an array that was merely unpickled would read as all fill
    values.
    """

    label: str
    place: Place
    path: str = ""
    archive: File | None = None
    store: Store | None = None
    """A store that the user made, and that no URL stands for."""
    zarr_format: Any = None

    @classmethod
    def of_entry(cls, label: str, entry: Entry) -> "ZarrNode":
        """Return the location of a listed store."""
        return cls(label, entry.place, entry.inner, entry.file)

    @classmethod
    def of_object(cls, label: str, node: zarr.Array | zarr.Group) -> "ZarrNode":
        """Return the location of an array or group that the user has opened."""
        store, path, zarr_format = node.store, node.store_path.path, node.metadata.zarr_format
        if type(store) is LocalStore:
            place = Place.of(os.path.join(store.root, path), None)
            return cls(label, place, zarr_format=zarr_format)
        if type(store) is ZipStore and store.read_only:
            place = Place.of(store.path, None)
            with place.explained(label, opening=True):
                return cls(label, place, path, File.of(place), zarr_format=zarr_format)
        if isinstance(store, ZipStore) and not store.read_only:  # a worker would truncate it
            raise InputError(f"{label} is in a ZipStore that is open for writing. Close it first.")
        file_system = getattr(store, "fs", None)
        url = file_system.unstrip_protocol(store.path) if file_system else "zarr://store"  # type: ignore[attr-defined]
        options = getattr(file_system, "storage_options", {})
        return cls(label, Place(url, options), path, store=store, zarr_format=zarr_format)

    def __repr__(self) -> str:
        return f"{self.place}/{self.path}" if self.path else str(self.place)

    @property
    def stamp(self) -> str:
        return self.archive.stamp if self.archive else ""

    @property
    def in_driver_memory(self) -> bool:
        return isinstance(self.store, MemoryStore) or self.place.url.startswith("memory://")

    @property
    def is_remote(self) -> bool:
        return not (self.place.is_local or self.in_driver_memory)

    @contextlib.contextmanager
    def opened(self, absent: set[str], opening: bool = False) -> Iterator["OpenNode"]:
        """Open the store, adding to `absent` the key of each chunk that it turns out to lack."""
        with self.place.explained(self.label, opening), contextlib.ExitStack() as stack:
            store = _MonitoredStore(self._store(stack))
            store.absent, store.prefix = absent, str(self.place)
            plain = self.place.is_local and not self.archive and not self.store
            folder = os.path.join(self.place.url, self.path) if plain else None
            yield OpenNode(self, StorePath(store, self.path), folder)

    def with_format(self, zarr_format: Any) -> "ZarrNode":
        """Return the node with its zarr format known, which saves looking for the other."""
        return replace(self, zarr_format=zarr_format)

    def _store(self, stack: contextlib.ExitStack) -> Store:
        if self.store is not None:
            return self.store
        if self.archive:
            files = _ZipFiles(stack.enter_context(self.archive.opened()))
            stack.callback(files.close)
            wrapped = AsyncFileSystemWrapper(files, asynchronous=True)
            return FsspecStore(wrapped, True, _top_folder(files.zip.namelist(), self.path))
        if self.place.is_local:
            return LocalStore(self.place.url, read_only=True)
        return FsspecStore.from_url(self.place.url, self.place.fresh_options, read_only=True)


@dataclass(frozen=True, eq=False)
class OpenNode:
    """A `ZarrNode` whose store is open."""

    node: ZarrNode
    path: StorePath
    folder: str | None
    """The node's folder, if its chunks are ordinary local files."""

    def array_or_group(self) -> zarr.Array | zarr.Group:
        """Open the node, ignoring consolidated metadata, which may be stale."""
        try:
            return self.array()
        except (zarr.errors.NodeTypeValidationError, FileNotFoundError):
            return zarr.open_group(self.path, mode="r", use_consolidated=False)

    def array(self, name: str = "", shape: tuple[int, ...] | None = None) -> zarr.Array:
        """Open the node or its member `name` as an array. Refuse pickles, or a changed `shape`."""
        described = f"{self.node.label} at {self.node}" + (f"/{name}" if name else "")
        try:
            array = zarr.open_array(self.path / name, mode="r", zarr_format=self.node.zarr_format)
        except (TypeError, ValueError, KeyError) as error:
            if "pickle" in str(error).lower().replace(str(self.path).lower(), ""):
                raise _pickle_refusal(described) from None
            raise
        codecs = array.metadata.to_dict()
        if any(_names_pickle(codecs.get(key)) for key in ("codecs", "filters", "compressor")):
            raise _pickle_refusal(described)
        if shape is not None and array.shape != shape:
            raise RunError(
                f"{self.node.label} changed during the fit, from shape {shape} to {array.shape}. "
                "Run it again when nothing is writing to the store."
            )
        return array


def _pickle_refusal(described: str) -> InputError:
    return InputError(
        f"{described} is stored with the pickle codec, and reading it could run any code. "
        "Write it again with another codec."
    )


def _names_pickle(codecs: Any) -> bool:
    """Return whether codec metadata names pickle at any depth, as shards nest their codecs."""
    if isinstance(codecs, dict):
        return any(map(_names_pickle, codecs.values()))
    if isinstance(codecs, list | tuple):
        return any(map(_names_pickle, codecs))
    return isinstance(codecs, str) and "pickle" in codecs.lower()


def _top_folder(names: list[str], path: str) -> str:
    """Return the extra level that zipping a store's folder, and not its contents, adds, or ""."""
    tops = {name.partition("/")[0] for name in names} - {"__MACOSX"}
    if len(tops) == 1 and not tops & {*_METADATA_KEYS, path.partition("/")[0]}:
        return tops.pop()
    return ""
