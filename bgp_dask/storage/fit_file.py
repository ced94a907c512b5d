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
from ..options import JsonObject

FORMAT, VERSION = "bgp-dask fit", 1
_DESCRIPTION = "bgp-dask-fit.json"
_NAME_OFFSET = 30
"""Where a zip file has the name of its first member."""
_DTYPES = {"f": "<f8", "i": "<i8", "u": "<i8"}


@dataclass(frozen=True, eq=False)
class Arrays:
    """Those of one fit, by name. Reading raises a ValueError for one of the wrong kind."""

    named: dict[str, np.ndarray] = field(default_factory=dict)

    def put(self, name: str, values: Any) -> None:
        """None is left out."""
        if values is not None:
            values = np.asarray(values)
            self.named[name] = values.astype(_DTYPES[values.dtype.kind], copy=False)

    def floats(self, name: str, *shape: int | None) -> np.ndarray:
        """None stands for any length."""
        return self._checked(name, "f", shape)

    def optional(self, name: str, *shape: int | None) -> np.ndarray | None:
        return self.floats(name, *shape) if name in self.named else None

    def indices(self, name: str, length: int | None, below: int) -> np.ndarray:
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
    def __init__(self, path: object, storage_options: JsonObject | None) -> None:
        if not is_path(path) or not str(path):
            raise InputError(f"A saved fit's place must be a path or a URL; got {path!r}.")
        self.place = Place.of(path, storage_options)

    def holds(self) -> str:
        """One of "nothing", "folder", "empty", "fit" and "other". Only its first bytes are read."""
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
        return (
            "fit" if start.startswith(b"PK") and start.startswith(name, _NAME_OFFSET) else "other"
        )

    def require_writable(self, overwrite: bool) -> None:
        require_writable(self.place)
        if (held := self.holds()) in ("folder", "other"):
            raise InputError(
                f"{self.place} exists and is not a saved fit, so it is never replaced. Choose "
                "another path."
            )
        if held != "nothing" and not overwrite:
            raise self._taken()

    def write(self, description: JsonObject, arrays: Arrays, overwrite: bool) -> None:
        head = {"format": FORMAT, "version": VERSION, "written_by": __version__}
        whole = head | description | {"arrays": [*arrays.named]}
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            text = json.dumps(whole, allow_nan=False, default=lambda number: number.item())
            archive.writestr(zipfile.ZipInfo(_DESCRIPTION), text)
            for name, values in arrays.named.items():
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    np.save(member, values, allow_pickle=False)
        self.require_writable(overwrite)
        with self.place.explained("the fit", writing=True):
            if not write_file(self.place, buffer.getvalue(), overwrite):
                raise self._taken()

    def read(self) -> tuple[JsonObject, Arrays]:
        """Every member is checked against its CRC."""
        if (held := self.holds()) != "fit":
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
            return description, Arrays({name: _array(data) for name, data in members.items()})

    @contextlib.contextmanager
    def reporting_damage(self) -> Iterator[None]:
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

    def _taken(self) -> InputError:
        return InputError(
            f"{self.place} already exists. Choose another path, or replace it with overwrite=True."
        )


def is_file(path: object, storage_options: JsonObject | None) -> bool:
    """A sketch is a folder, though a web server may answer for one as for a file."""
    file = FitFile(path, storage_options)
    if file.place.is_web:
        with contextlib.suppress(BGPError):
            return file.holds() == "fit"
        return False
    return file.holds() not in ("nothing", "folder")


def _array(data: bytes) -> np.ndarray:
    try:
        return np.lib.format.read_array(io.BytesIO(data), allow_pickle=False)
    except MemoryError:  # its bytes did fit
        raise ValueError("an array is larger than the file") from None
