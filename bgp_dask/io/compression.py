"""Reading a compressed file as if it were not."""

import bz2
import contextlib
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable, Iterator
from functools import partial
from typing import IO, Any, cast

from ..errors import InputError, require_extra
from .files import File

ZIP_MARK = b"PK\x03\x04"
_SKIP_BYTES = 2**22
"""How much is unpacked at once to seek forward. More saves calls, and needs more memory."""


@contextlib.contextmanager
def unpacked(file: File, read_ahead: int = 2**21) -> Iterator[tuple[IO[bytes], bool]]:
    """Yield a stream of the file's content, and whether it is compressed (so slow to seek)."""
    with file.opened(read_ahead) as stream:
        start = stream.read(8)
        stream.seek(0)
        unpack = next((f for mark, f in _UNPACKERS.items() if re.match(mark, start)), None)
        with unpack(stream) if unpack else contextlib.nullcontext(stream) as content:
            yield content, bool(unpack)


def members(archive: zipfile.ZipFile) -> list[str]:
    """Return the files in a zip archive, without folders and what macOS adds."""
    ignored = re.compile(r"^__MACOSX/|/$|(^|/)\.DS_Store$")
    return [name for name in archive.namelist() if not ignored.search(name)]


def _only_member(stream: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(stream)
    if len(names := members(archive)) != 1:
        raise InputError(f"The zip file holds {len(names)} files, not one CSV. Unpack it.")
    return archive.open(names[0])


class _ArrowCodec(io.RawIOBase):
    """A seekable stream over one of Arrow's codecs, which Python lacks and which cannot seek."""

    def __init__(self, codec: str, packed: IO[bytes]) -> None:
        self._codec, self._packed = codec, packed
        self._rewind()

    def _rewind(self) -> None:
        arrow = require_extra("pyarrow", "tables", f"Reading {self._codec}")
        self._packed.seek(0)
        self._stream = arrow.CompressedInputStream(_UnclosedStream(self._packed), self._codec)
        self._position = 0

    def read(self, size: int = -1) -> bytes:
        data = self._stream.read(size if size >= 0 else None)
        self._position += len(data)
        return cast(bytes, data)

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        if offset < self._position:
            self._rewind()
        while self._position < offset and self.read(min(_SKIP_BYTES, offset - self._position)):
            pass
        return self._position


class _UnclosedStream:
    """A view of a stream that Arrow can close, as it always does, without closing the stream."""

    closed = False

    def __init__(self, stream: IO[bytes]) -> None:
        self.read = stream.read

    def close(self) -> None:
        self.closed = True


_UNPACKERS: dict[bytes, Callable[[IO[bytes]], Any]] = {
    rb"\x1f\x8b": gzip.open,
    rb"BZh[1-9](1AY|\x17rE)": bz2.open,
    rb"\xfd7zXZ": lzma.open,
    rb"\x28\xb5\x2f\xfd|[\x50-\x5f]\x2a\x4d\x18": partial(_ArrowCodec, "zstd"),
    rb"\x04\x22\x4d\x18": partial(_ArrowCodec, "lz4"),
    ZIP_MARK: _only_member,
}
