"""Reading a file in blocks of whole lines, without parsing them."""

from typing import IO

import numpy as np

from .options import CsvError

MAX_RECORD_BYTES = 16 * 2**20
_TAIL_BYTES = 2**17
"""How far to read ahead, and so the longest footer that is kept in one block with its table."""


class Lines:
    """A reader of whole lines of bytes, in any charset."""

    def __init__(self, stream: IO[bytes], position: int, newline: bytes) -> None:
        stream.seek(position)
        self.position, self._stream, self._newline = position, stream, newline
        self._unread, self._ended = b"", False

    @property
    def at_end(self) -> bool:
        """Whether the file has no more bytes. Finding that out may read some."""
        self._fill(1)
        return not self._unread

    def take(self, min_bytes: int, with_tail: bool = False) -> bytes:
        """Return whole lines of at least `min_bytes` in all, or the rest of the file.

        `with_tail` also takes a short remainder, so that a footer is not cut off.
        """
        unit = len(self._newline)
        searched = max(0, (min_bytes - 1) // unit * unit)
        bulk: list[bytes] = []
        if searched > len(self._unread) + _TAIL_BYTES:  # so that most bytes are copied just once
            bulk = [self._unread, self._stream.read(searched - len(self._unread))]
            self._unread, searched = b"", 0
        first = searched
        while True:
            self._fill(searched + 2 * _TAIL_BYTES)
            end = self._unread.find(self._newline, searched)
            if end >= 0 and end % unit:
                searched = end + 1
            elif end >= 0 or self._ended:
                break
            elif (searched := len(self._unread) - unit) - first > MAX_RECORD_BYTES:
                raise CsvError(
                    "a line is longer than 16 MiB. Check that this is a CSV file.",
                    b"".join([*bulk, self._unread]).count(self._newline),
                )
        end += unit
        if end < unit or (with_tail and self._ended and len(self._unread) - end < _TAIL_BYTES):
            end = len(self._unread)
        taken, self._unread = b"".join([*bulk, self._unread[:end]]), self._unread[end:]
        self.position += len(taken)
        return taken

    def _fill(self, size: int) -> None:
        while len(self._unread) < size and not self._ended:
            more = self._stream.read(max(size - len(self._unread), _TAIL_BYTES))
            self._unread, self._ended = self._unread + more, not more


def count_lines(text: bytes) -> int:
    """Count newlines, five times as fast as `bytes.count` and letting other threads run."""
    codes, step = np.frombuffer(text, np.uint8), 2**18
    return sum(int(np.count_nonzero(codes[i : i + step] == 10)) for i in range(0, len(text), step))
