"""Cutting a file into blocks of whole records, without parsing them."""

import bz2
import contextlib
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from typing import IO, Any

from ...errors import InputError
from ..files import File
from .options import Misread

MOST_RECORD_BYTES = 16 * 2**20
_TAIL_BYTES, _READ_AHEAD_BYTES = 2**17, 2**21
_UNPACKERS: dict[bytes, Any] = {b"\x1f\x8b": gzip.open, b"BZh9": bz2.open, b"\xfd7zXZ": lzma.open}


@contextlib.contextmanager
def unpacked(file: File) -> Iterator[tuple[IO[bytes], bool]]:
    """The file's text, and whether it is compressed, so that seeking means reading."""
    with file.opened(_READ_AHEAD_BYTES) as stream:
        start = re.sub(rb"^BZh[1-9](?=1AY)", b"BZh9", stream.read(8))
        stream.seek(0)
        unpack = next((f for mark, f in _UNPACKERS.items() if start.startswith(mark)), None)
        if start.startswith(b"PK\x03\x04"):
            unpack = _only_member
        with unpack(stream) if unpack else contextlib.nullcontext(stream) as text:
            yield text, bool(unpack)


def _only_member(stream: IO[bytes]) -> IO[bytes]:
    archive = zipfile.ZipFile(stream)
    names = [n for n in archive.namelist() if not (n.endswith("/") or n.startswith("__MACOSX"))]
    if len(names) != 1:
        raise InputError(f"The zip file holds {len(names)} files, not one CSV. Unpack it.")
    return archive.open(names[0])


class Lines:
    """Reads whole lines, in any charset."""

    def __init__(self, stream: IO[bytes], position: int, newline: bytes) -> None:
        stream.seek(position)
        self.position, self._stream, self._newline = position, stream, newline
        self._unread, self._ended = b"", False

    @property
    def at_end(self) -> bool:
        self._fill(1)
        return not self._unread

    def take(self, least: int, with_tail: bool = False) -> bytes:
        """At least this many bytes. `with_tail` keeps a footer from being cut off."""
        unit = len(self._newline)
        searched = first = max(0, (least - 1) // unit * unit)
        while True:
            self._fill(searched + 2 * _TAIL_BYTES)
            end = self._unread.find(self._newline, searched)
            if end >= 0 and end % unit:
                searched = end + 1
            elif end >= 0 or self._ended:
                break
            elif (searched := len(self._unread) - unit) - first > MOST_RECORD_BYTES:
                raise Misread("a line is longer than 16 MiB. Check that this is a CSV file.")
        end += unit
        if end < unit or (with_tail and self._ended and len(self._unread) - end < _TAIL_BYTES):
            end = len(self._unread)
        taken, self._unread = self._unread[:end], self._unread[end:]
        self.position += end
        return taken

    def _fill(self, size: int) -> None:
        while len(self._unread) < size and not self._ended:
            more = self._stream.read(max(size - len(self._unread), _TAIL_BYTES))
            self._unread, self._ended = self._unread + more, not more


def open_quote(text: bytes, separator: str, start: int = 0) -> int | None:
    """Where a quoted field begins that has not properly ended. Quotes inside a field are text."""
    if text.find(b'"', start) < 0:
        return None
    ends = re.escape(separator.encode()) + rb"\r\n"
    sound = (
        rb'(?:[^"]++|(?<=[^%b])"|"(?:[^"\n]++|"")*+"|"(?:[^"]++|"")*+"(?=[ ]*+(?:[%b]|\Z)))*+'
    ) % (ends, ends)
    match = re.compile(sound).match(text, start)
    return match.end() if match and match.end() < len(text) else None
