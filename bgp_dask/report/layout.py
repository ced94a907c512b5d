"""Formatting numbers, names and tables as text."""

import math
import textwrap
from collections.abc import Sequence

_PARAGRAPH_WIDTH = 96


def size_text(size: float) -> str:
    """Return a count of bytes in binary units, such as "1.5 GiB"."""
    if math.isinf(size):
        return "no limit"
    units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]
    power = min(len(units) - 1, max(0, int(size).bit_length() - 1) // 10)
    scaled = size / 1024**power
    return f"{scaled:,.{1 if power and scaled < 100 else 0}f} {units[power]}"


def number_text(value: float | None, digits: int = 6) -> str:
    """Return a number to this many significant digits, or "n/a" for None."""
    return "n/a" if value is None else f"{value + 0.0:.{digits}g}"  # adding 0.0 turns -0 into 0


def printable(name: str) -> str:
    """Escape unprintable characters, which could break a line or command a terminal."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)


def table(rows: Sequence[Sequence[str]]) -> str:
    """Return rows as aligned text. The first is the header, and the first column holds names."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def paragraph(text: str) -> str:
    """Return the text wrapped to the width of a summary."""
    return textwrap.fill(text, _PARAGRAPH_WIDTH, break_on_hyphens=False)
