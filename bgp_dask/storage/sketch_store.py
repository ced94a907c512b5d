"""Saving and loading a sketch as a zarr group, where replacing zarr.json commits each write."""

import contextlib
import json
import os
import re
import uuid
from collections.abc import Iterator

import numpy as np

from ..errors import BGPError, InputError, RunError
from ..io.folders import DRAFT_PREFIX, LOCK, Folder
from ..io.places import Place
from ..messages import setting
from ..options import JsonObject
from ..sources.zarr.groups import SKETCH_FORMAT
from . import sketch_v1, sketch_v2
from .arrays import checksum, chunk_rows_for, read_array, write_array
from .fit_file import FitFile
from .sketch_state import SketchState

_CODECS = {1: sketch_v1, 2: sketch_v2}
_VERSION = max(_CODECS)
_ROOT = "zarr.json"
_ARRAY = re.compile(r"values-(\d+)-[0-9a-f]{32}")
_SLOTS = ("sketch", "checkpoint")
_MAX_READ_ATTEMPTS = 20
"""A read starts again whenever a writer replaces the sketch during it, up to this many times."""


class SketchStore:
    """The path or URL that holds a finished sketch, a checkpoint, or both.

    It remembers the zarr.json that it last saw, and a write succeeds only if that is unchanged.
    """

    _root: bytes | None
    _attributes: JsonObject

    def __init__(self, path: object, storage_options: JsonObject | None) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path):
            raise InputError(f"A sketch's place must be a path or a URL; got {path!r}.")
        self.place = Place.of(path, storage_options)
        self._folder, self._file = Folder.at(self.place), FitFile(path, storage_options)
        self._read_root()

    def holds(self, slot: str) -> bool:
        """Return whether the slot "sketch" or "checkpoint" is filled."""
        return bool(self._attributes.get(slot))

    @property
    def identity(self) -> str:
        """A name for the place that is the same for every spelling of a local path."""
        return os.path.realpath(self.place.url) if self.place.is_local else str(self.place)

    @property
    def revision(self) -> str:
        """A name that is new for each finished sketch written here, or "" if there is none."""
        return str(self._attributes["sketch"].get("array")) if self.holds("sketch") else ""

    def read(self, slot: str | None = None) -> SketchState:
        """Read and verify a slot: by default the finished sketch, or else the checkpoint."""
        for _ in range(_MAX_READ_ATTEMPTS):
            held = [each for each in ([slot] if slot else _SLOTS) if self.holds(each)]
            if not held:
                raise self._absent()
            with self.place.explained("the sketch"):
                try:
                    return self._read_verified(self._attributes[held[0]])
                except (ArithmeticError, LookupError, TypeError, ValueError) as error:
                    damage, seen = error, self._root
            self._read_root()
            if self._root == seen:  # otherwise a writer has just replaced what was being read
                raise self._damaged(str(damage))
        raise RunError(f"The sketch at {self.place} keeps changing. Open it when it is at rest.")

    def require_writable(self, overwrite: bool) -> None:
        """Refuse a place that is read-only, has other files, or has a sketch to be kept."""
        if self.holds("sketch") and not overwrite:
            raise InputError(
                f"{self.place} already holds a sketch. Choose another path, or replace it with "
                + setting("overwrite", True)
                + "."
            )
        if not self._attributes:
            with self.place.explained("the output", opening=True):
                foreign = [name for name in self._folder.names() if not _is_ours(name)]
            if foreign or (self.place.is_local and os.path.isfile(self.place.url)):
                self._read_root()
                if self._attributes:
                    raise conflict_at(self.place)
                raise InputError(
                    f"{self.place} exists and is not a sketch, so it is never replaced. Choose "
                    "another path."
                )
        parent = self.place.url
        while self.place.is_local and not os.path.lexists(parent):
            parent = os.path.dirname(parent)
        if self.place.is_web or (self.place.is_local and not _is_writable_folder(parent)):
            raise InputError(f"Cannot write a sketch at {self.place}. Choose a writable folder.")

    def write(self, state: SketchState) -> None:
        """Save a state. A checkpoint leaves any finished sketch in place."""
        generation = self._attributes.get("generation", 0) + 1
        name = f"values-{generation}-{uuid.uuid4().hex}"
        description = _CODECS[_VERSION].encode(state)
        chunk_rows = chunk_rows_for(*state.values.shape)
        entry = {
            "array": name,
            "shape": state.values.shape,
            "chunk_rows": chunk_rows,
            "checksum": checksum(description, state.values),
            "description": description,
        }
        slots = (self._attributes.get("sketch"), entry) if state.unfinished else (entry, None)
        attributes = {"format": SKETCH_FORMAT, "version": _VERSION, "generation": generation}
        attributes |= dict(zip(_SLOTS, slots, strict=True))
        group = {"zarr_format": 3, "node_type": "group", "attributes": attributes}
        root = json.dumps(group).encode()
        with self._undone_on_failure(name):
            write_array(self._folder, name, state.values, chunk_rows)
            if not self._folder.swap(_ROOT, self._root, root):
                raise conflict_at(self.place)
        self._root, self._attributes = root, attributes
        self._remove_stale(generation, {str(slot["array"]) for slot in slots if slot})

    def _read_root(self) -> None:
        with self.place.explained("the sketch", opening=True):
            self._root = self._folder.read(_ROOT)
        self._attributes = {}
        try:
            attributes = json.loads(self._root or b"{}").get("attributes", {})
            ours = attributes.get("format") == SKETCH_FORMAT
        except (AttributeError, RecursionError, ValueError):
            raise self._damaged(f"its {_ROOT} cannot be parsed") from None
        if not ours:
            return
        version, slots = attributes.get("version"), map(attributes.get, _SLOTS)
        if isinstance(version, int) and version > _VERSION:
            raise InputError(
                f"The sketch at {self.place} has format version {version}, and this bgp-dask "
                f"reads up to version {_VERSION}. Upgrade bgp-dask."
            )
        sound = version in list(_CODECS) and isinstance(attributes.get("generation"), int)
        if not sound or not all(isinstance(slot, dict | None) for slot in slots):
            raise self._damaged(f"its {_ROOT} is incomplete")
        self._attributes = attributes

    def _read_verified(self, entry: JsonObject) -> SketchState:
        if not _ARRAY.fullmatch(entry["array"]):
            raise ValueError("it names no array of its own")
        values = read_array(self._folder, entry["array"], entry["shape"], entry["chunk_rows"])
        if checksum(entry["description"], values) != entry["checksum"]:
            raise ValueError("its checksum does not match")
        if not np.isfinite(values).all():
            raise ValueError("its values are not finite")
        return _CODECS[self._attributes["version"]].decode(entry["description"], values)

    @contextlib.contextmanager
    def _undone_on_failure(self, name: str) -> Iterator[None]:
        """If the block fails, report why, and remove the array unless it may be committed."""
        try:
            yield
        except BaseException as error:
            now = self._root
            with contextlib.suppress(Exception):  # if in doubt, the array stays for the next writer
                now = self._folder.read(_ROOT)
                in_doubt = not self.place.is_local and now == self._root  # a request may yet land
                if name.encode() not in (now or b"") and not in_doubt:
                    self._folder.remove(name)
            if isinstance(error, BGPError) or not isinstance(error, Exception):
                raise
            if now != self._root and name.encode() not in (now or b""):
                raise conflict_at(self.place) from None
            cause = getattr(error, "strerror", None) if self.place.is_local else None
            raise RunError(
                f"Could not write the sketch at {self.place}: {cause or type(error).__name__}. "
                "What was there before is intact. Check the free space and your access, and retry."
            ) from None

    def _remove_stale(self, generation: int, live: set[str]) -> None:
        """Remove unused arrays of this generation or earlier, which can no longer be committed."""
        with contextlib.suppress(Exception):  # the write is done; the next one tidies up
            for name in set(self._folder.names()) - live:
                if (match := _ARRAY.fullmatch(name)) and int(match[1]) <= generation:
                    self._folder.remove(name)

    def _absent(self) -> InputError:
        problem = f"There is no sketch at {self.place}."
        with contextlib.suppress(BGPError):  # the hint must not hide the problem
            if self._file.content_kind() == "fit":
                problem += (
                    " It is a saved fit, which can predict but cannot be updated or refitted."
                )
        return InputError(f"{problem} Make a sketch with `bgp-dask sketch`, or with Sketch.save.")

    def _damaged(self, how: str) -> InputError:
        return InputError(
            f"The sketch at {self.place} is damaged: {how}. Restore it from a copy, or sketch the "
            "source again."
        )


def conflict_at(place: Place) -> RunError:
    """Return the error that says that another writer changed the sketch first."""
    return RunError(
        f"Another writer changed the sketch at {place} first, so this one was not saved. Open it "
        "again and redo your change, or save to another path."
    )


def _is_ours(name: str) -> bool:
    """Return whether a file could have been left by a first write that crashed."""
    return name == LOCK or name.startswith(DRAFT_PREFIX) or bool(_ARRAY.fullmatch(name))


def _is_writable_folder(path: str) -> bool:
    return os.path.isdir(path) and os.access(path, os.W_OK)
