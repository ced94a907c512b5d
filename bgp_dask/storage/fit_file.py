"""The file that holds a saved fit: an uncompressed zip of one JSON object and some .npy arrays."""

import contextlib
import io
import json
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._version import __version__
from ..errors import BGPError, InputError
from ..io.drafts import require_writable, write_file
from ..io.listing import is_path
from ..io.places import Place
from ..messages import setting
from ..options import JsonObject

FORMAT, VERSION = "bgp-dask fit", 1
_DESCRIPTION = "bgp-dask-fit.json"
_NAME_OFFSET = 30
"""The byte at which a zip file has the name of its first member."""
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8"}


@dataclass(frozen=True, eq=False)
class FitArrays:
    """A saved fit's arrays, by name. Getting one of the wrong shape or type raises ValueError."""

    named: dict[str, np.ndarray] = field(default_factory=dict)

    def put(self, name: str, values: Any) -> None:
        """Store `values` as 64-bit floats or integers, unless they are None."""
        if values is not None:
            values = np.asarray(values)
            self.named[name] = values.astype(_DTYPES[values.dtype.kind], copy=False)

    def floats(self, name: str, *shape: int | None) -> np.ndarray:
        """Return an array of floats that must have this shape, in which None means any length."""
        return self._checked(name, "f", shape)

    def optional(self, name: str, *shape: int | None) -> np.ndarray | None:
        """Return an array as `floats` does, or None if there is none of that name."""
        return self.floats(name, *shape) if name in self.named else None

    def indices(self, name: str, length: int | None, below: int) -> np.ndarray:
        """Return a vector of integers, each of which must be at least 0 and less than `below`."""
        values = self._checked(name, "i", (length,))
        if ((values < 0) | (values >= below)).any():
            raise ValueError(f"the array {name} has a value out of range")
        return values

    def _checked(self, name: str, kind: str, shape: tuple[int | None, ...]) -> np.ndarray:
        values = self.named[name]
        fits = values.ndim == len(shape) and values.dtype == _DTYPES[kind]
        if not fits or any(a not in (None, b) for a, b in zip(shape, values.shape, strict=True)):
            raise ValueError(f"the array {name} has the wrong shape or type")
        return values


class FitFile:
    """The path or URL at which a fit is saved, or is to be saved."""

    def __init__(self, path: object, storage_options: JsonObject | None) -> None:
        if not is_path(path) or not str(path):
            raise InputError(f"A saved fit's place must be a path or a URL; got {path!r}.")
        self.place = Place.of(path, storage_options)

    def content_kind(self) -> str:
        """Return what is at the place: "nothing", "folder", "empty", "fit" or "other".

        Only a file's first bytes are read.
        """
        with self.place.explained("the fit", opening=True):
            try:
                info = self.place.info()
            except (FileNotFoundError, NotADirectoryError):
                return "nothing"
            if info["type"] != "file":
                return "folder" if info["type"] == "directory" else "other"
            if info.get("size") == 0:
                return "empty"
            name = _DESCRIPTION.encode()
            start = self.place.ask("cat_file", start=0, end=_NAME_OFFSET + len(name))
        is_zip = start.startswith(b"PK")
        return "fit" if is_zip and start.startswith(name, _NAME_OFFSET) else "other"

    def require_writable(self, overwrite: bool) -> None:
        """Refuse a place that cannot be written, or that holds what may not be replaced.

        With `overwrite`, a saved fit or an empty file may be replaced. Nothing else ever may.
        """
        require_writable(self.place)
        if (held := self.content_kind()) in ("folder", "other"):
            raise InputError(
                f"{self.place} exists and is not a saved fit, so it is never replaced. Choose "
                "another path."
            )
        if held != "nothing" and not overwrite:
            raise self._already_exists()

    def write(self, description: JsonObject, arrays: FitArrays, overwrite: bool) -> None:
        """Save a fit's description and arrays."""
        head = {"format": FORMAT, "version": VERSION, "written_by": __version__}
        whole = head | description | {"arrays": [*arrays.named]}
        buffer = io.BytesIO()
        with zipfile.ZipFile(buffer, "w") as archive:
            text = json.dumps(whole, allow_nan=False, default=lambda number: number.item())
            archive.writestr(zipfile.ZipInfo(_DESCRIPTION), text)
            for name, values in arrays.named.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    np.save(member, values, allow_pickle=False)
        self.require_writable(overwrite)
        with self.place.explained("the fit", writing=True):
            if not write_file(self.place, buffer.getvalue(), overwrite):
                raise self._already_exists()

    def read(self) -> tuple[JsonObject, FitArrays]:
        """Return the saved description and arrays, after checking each against its CRC."""
        if (held := self.content_kind()) != "fit":
            raise self._not_a_fit(held)
        with self.place.explained("the fit"):
            data = self.place.ask("cat_file")
        with self.reporting_damage():
            archive = zipfile.ZipFile(io.BytesIO(data))
            if any(member.compress_type for member in archive.infolist()):
                raise ValueError("it is compressed")
            if sum(member.file_size for member in archive.infolist()) > len(data):
                raise ValueError("its members are larger than the file")
            description = json.loads(archive.read(_DESCRIPTION))
            if description["format"] != FORMAT or not (version := description["version"]) >= 1:
                raise ValueError("it names no version of the format")
        if version > VERSION:
            raise InputError(
                f"The fit at {self.place} has format version {version}, and this bgp-dask reads up "
                f"to version {VERSION}. Upgrade bgp-dask."
            )
        with self.reporting_damage():
            members = {name: archive.read(f"{name}.npy") for name in {*description["arrays"]}}
            return description, FitArrays({name: _array(data) for name, data in members.items()})

    @contextlib.contextmanager
    def reporting_damage(self) -> Iterator[None]:
        """Turn an error in the block into an InputError that says that the file is damaged."""
        try:
            yield
        except (MemoryError, Warning):
            raise
        except Exception as error:  # a damaged zip file raises nearly every kind
            how = f"it lacks {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
            raise InputError(
                f"The fit at {self.place} is damaged: {how or 'it ends early'}. Restore it from a "
                "copy, or fit and save it again."
            ) from error

    def _not_a_fit(self, held: str) -> InputError:
        problem = {
            "nothing": f"There is nothing at {self.place}.",
            "folder": f"{self.place} is a folder, as a sketch is, but a saved fit is one file.",
            "empty": f"{self.place} is empty.",
            "other": f"{self.place} is not a saved fit, or its start is damaged.",
        }[held]
        return InputError(f"{problem} Give the path to which a fit was saved.")

    def _already_exists(self) -> InputError:
        return InputError(
            f"{self.place} already exists. Choose another path, or replace it with "
            + setting("overwrite", True)
            + "."
        )


def may_be_saved_fit(path: object, storage_options: JsonObject | None) -> bool:
    """Return whether the path holds a file, as a saved fit is, and not a folder, as a sketch is.

    A web server may answer for a folder as for a file, so there it must start as a saved fit does.
    """
    file = FitFile(path, storage_options)
    if file.place.is_web:
        with contextlib.suppress(BGPError):
            return file.content_kind() == "fit"
        return False
    return file.content_kind() not in ("nothing", "folder")


def _array(data: bytes) -> np.ndarray:
    try:
        return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except MemoryError:  # the bytes fitted in memory, so the header's shape is wrong
        raise ValueError("an array is larger than the file") from None
