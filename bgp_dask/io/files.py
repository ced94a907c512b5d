"""Files, local or remote, that can be read from any offset and must not change meanwhile."""

import contextlib
import hashlib
import io
import os
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

from ..errors import InputError, RunError
from ..options import JsonObject
from .places import Place, retried

_MAX_UNRANGED_BYTES = 64 * 2**20
"""The largest file to accept from a server that sends all of it for every read."""
_STAMP_FIELDS = ("ETag", "etag", "generation", "mtime", "LastModified", "last_modified", "created")


@dataclass(frozen=True)
class File:
    """One version of a file. `stamp` is a hash of its size and its time or tag."""

    place: Place
    size: int
    stamp: str

    @classmethod
    def of(cls, place: Place, info: JsonObject | None = None) -> "File":
        """Return the file that is at a place now. `info` from a listing saves a remote request."""
        info = place.info() if info is None or place.is_local else info
        if info.get("size") is None:
            raise InputError(f"The server does not give the size of {place}. Download the file.")
        version = next((info[name] for name in _STAMP_FIELDS if info.get(name)), None)
        stamp = hashlib.sha256(f"{info['size']} {version}".encode()).hexdigest()[:16]
        return cls(place, info["size"], stamp)

    @contextlib.contextmanager
    def opened(self, read_ahead: int = 2**16) -> Iterator[IO[bytes]]:
        """Open the file for reading. Raise an error if it has changed, before or after the read."""
        self._require_unchanged()
        if self.place.is_local:
            with open(self.place.url, "rb") as file:
                yield file
        else:
            yield io.BufferedReader(_RemoteFile(self), read_ahead)
        self._require_unchanged()

    def _require_unchanged(self) -> None:
        if File.of(self.place).stamp != self.stamp:
            raise RunError(
                f"{self.place} changed during the fit. Run it again when nothing is writing to it."
            )


class _RemoteFile(io.RawIOBase):
    """A stream in which each read is a request of its own, so that it can be retried."""

    def __init__(self, file: File) -> None:
        self._file, self._position = file, 0
        self._file_system, self._path = file.place.file_system()

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        count = max(0, min(len(view), self._file.size - self._position))
        if count:
            view[:count] = retried(self._fetch, self._position, self._position + count)
        self._position += count
        return count

    def _fetch(self, start: int, stop: int) -> bytes:
        data = self._file_system.cat_file(self._path, start=start, end=stop)
        if len(data) == self._file.size:  # a plain web server ignores the range
            if len(data) > max(stop - start, _MAX_UNRANGED_BYTES):
                raise InputError(
                    f"The server of {self._file.place} sends only whole files. Download it, or "
                    "serve it with range requests."
                )
            return data[start:stop]
        if len(data) != stop - start:
            raise OSError(f"{len(data)} bytes arrived, not {stop - start}")
        return data
