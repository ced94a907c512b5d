"""Detection of a file's format. A new one needs a row in `FORMATS` and a case in the registry."""

import re
import zipfile
from collections import Counter
from typing import NamedTuple

from ..errors import MissingExtra
from .compression import ZIP_MARK, members, unpacked
from .files import File


class Format(NamedTuple):
    """A file format, and how to recognise it."""

    name: str
    suffixes: tuple[str, ...]
    marks: tuple[bytes, ...]
    """The bytes that its files start with."""


FORMATS = (
    Format("parquet", ("parquet", "parq", "pq"), (b"PAR1",)),
    Format("npy", ("npy",), (b"\x93NUMPY",)),
    Format("ipc", ("arrow", "arrows", "feather", "ipc"), (b"ARROW1", b"\xff\xff\xff\xff")),
    Format(
        "netcdf", ("nc", "nc4", "cdf", "netcdf"), (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF")
    ),
    Format("csv", ("csv", "tsv", "tab", "psv", "txt", "dat"), ()),
)
EMPTY = "empty"
ZARR_MARKERS = ("zarr.json", ".zarray", ".zgroup")
COMPRESSED = re.compile(r"\.(gz|gzip|bz2|xz|zip|zst|zstd|lz4)$", re.I)
_HEAD_BYTES = 2**16
"""How much of a file is read to tell whether it is a table. More is surer, but slower."""
_MAX_EMPTY_BYTES = 256
"""A CSV up to this size is looked into, as it may be empty text that is compressed."""
_CONTROL = re.compile(rb"[\x00\x02-\x08\x0e-\x19]")


def format_by_name(name: str) -> str | None:
    """Return the format that a name's suffix shows, or None. Only CSV may be compressed."""
    plain = COMPRESSED.sub("", name)
    _, dot, suffix = plain.lower().rpartition(".")
    found = next((each.name for each in FORMATS if dot and suffix in each.suffixes), None)
    return found if plain == name or found == "csv" else None


def format_of(file: File) -> str | None:
    """Return a name in `FORMATS`, "zip" for a zipped zarr store, EMPTY, or None if unknown.

    The suffix of a binary format is trusted, as its reader checks the file's first bytes. The
    suffix of a remote CSV is trusted too, as looking inside costs a request.
    """
    name = str(file.place)
    named = format_by_name(name)
    if not file.size:
        return EMPTY
    is_vague = bool(re.search(r"\.(txt|dat)$", name, re.I))
    is_cheap = file.place.is_local or file.size <= _MAX_EMPTY_BYTES
    if named and not (named == "csv" and (is_vague or is_cheap)):
        return named
    start = file.place.ask("cat_file", start=0, end=min(16, file.size))
    for each in FORMATS:
        if start.startswith(each.marks):
            return each.name
    if named and file.size > _MAX_EMPTY_BYTES:
        return named
    if start.startswith(ZIP_MARK) and not named and _holds_zarr(file):
        return "zip"
    head = head_of(file)
    if head is not None and len(head) < _HEAD_BYTES and not head.strip(b' \t\r\n"\xef\xbb\xbf'):
        return EMPTY
    return named or ("csv" if head and _is_table(head) else None)


def head_of(file: File) -> bytes | None:
    """Return the start of a file's text, roughly as ASCII, or None if it cannot be unpacked."""
    with file.opened() as stream:  # a file that cannot be read at all is an error
        stream.read(1)
    try:
        with unpacked(file, _HEAD_BYTES) as (stream, _):
            head = stream.read(_HEAD_BYTES)
    except MissingExtra:
        raise
    except Exception:  # each codec raises its own kinds
        return None
    is_utf16 = head.startswith((b"\xff\xfe", b"\xfe\xff"))
    return head.decode("utf-16", "ignore").encode().replace(b"\0", b"") if is_utf16 else head


def _holds_zarr(file: File) -> bool:
    with file.opened() as stream:
        try:
            names = members(zipfile.ZipFile(stream))
        except zipfile.BadZipFile:
            return False
    return any(name.rpartition("/")[2] in ZARR_MARKERS for name in names)


def _is_table(head: bytes) -> bool:
    """Return whether most lines have as many fields as each other, or are one number each."""
    if _CONTROL.search(head) or re.match(rb'\s*(\{|\[\s*[\[{"\d]|<[?!a-zA-Z])', head):
        return False
    lines = [line for line in re.sub(rb'"[^"]*"', b"0", head).splitlines() if line.strip()]
    if len(head) >= _HEAD_BYTES and len(lines) > 1:
        lines.pop()  # it may be cut short
    if not lines:
        return False
    for separator in b",;\t|":
        count, alike = Counter(line.count(separator) for line in lines).most_common(1)[0]
        if count and 3 * alike > 2 * len(lines):
            return True
    numbers = sum(bool(re.fullmatch(rb"[-+\d.eE\s]+", line)) for line in lines)
    return 2 * numbers >= len(lines)
