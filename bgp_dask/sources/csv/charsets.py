"""Detection of a file's charset, and conversion of its bytes to UTF-8."""

import codecs
import re

from ...errors import require_extra
from .options import CsvError, csv_setting

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
# Western European text has its accents singly or in pairs, among ASCII letters.
_NON_WESTERN_WORD = re.compile(rb"[\x80-\xff]{4}")
_MAX_GUESSED_LINES = 200
"""More lines give the detector more evidence, but it is slow."""


def starting_charset(start: bytes, stated: str | None) -> tuple[str, int]:
    """Return the charset that a file's start shows ("" if none), and its byte order mark's size."""
    for mark, charset in _MARKS.items():
        if start.startswith(mark):
            return charset, len(mark)
    if stated not in (None, "utf-16", "utf-32", "utf-8-sig"):
        return str(stated), 0
    even, odd = start[:1000:2], start[1:1000:2]
    if stated == "utf-32":
        return "utf-32-be" if start.startswith(b"\0\0") else "utf-32-le", 0
    if stated == "utf-16" or 4 * (even + odd).count(0) > len(even + odd):
        return "utf-16-be" if even.count(0) > odd.count(0) else "utf-16-le", 0
    return "utf-8" if stated else "", 0


def is_evidently_unicode(start: bytes, stated: str | None) -> bool:
    """Return whether the bytes are UTF-8 or ASCII that the stated charset would garble."""
    if (stated or "").startswith(("utf-16", "utf-32")):
        return b"\0" not in start
    return not start.isascii() and "\ufffd" not in start.decode(errors="replace")[:-1]


def as_utf8(raw: bytes, charset: str) -> tuple[bytes, str]:
    """Return the bytes as UTF-8, and their charset, which is guessed if it was still ""."""
    if charset in ("", "utf-8") and raw.isascii():
        return raw, charset
    charset = charset or _guess(raw)
    try:
        text = raw.decode(charset)
    except UnicodeDecodeError as error:
        raise CsvError(
            f"the byte {raw[error.start]:#04x} is not {charset}, as the rest of the text is taken "
            "to be. Correct it, or name the file's encoding with "
            + csv_setting("encoding", "cp1252")
            + ".",
            raw[: error.start].decode(charset, "replace").count("\n"),
        ) from None
    return raw if charset == "utf-8" else text.encode(), charset


def _guess(raw: bytes) -> str:
    text = raw.decode(errors="replace")
    faults = text.count("\ufffd") - raw.count("\ufffd".encode())
    if not faults:
        return "utf-8"
    valid = len(text) - len(text.encode("ascii", "ignore")) - faults
    if valid >= faults:  # UTF-8, with stray bytes to report
        return "utf-8"
    if not _NON_WESTERN_WORD.search(raw) and not re.search(rb"[\x81\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    lines = [line for line in raw.splitlines() if not line.isascii()][:_MAX_GUESSED_LINES]
    detector = require_extra("charset_normalizer", "tables", "Reading a CSV that is not UTF-8")
    best = detector.from_bytes(b"\n".join(lines)).best()
    is_usable = best is not None and "\n,".encode(best.encoding) == b"\n,"
    return codecs.lookup(best.encoding).name if is_usable else "utf-8"
