"""Numbers, names and tables as text."""

import math
import textwrap
from collections.abc import Sequence

_WIDTH = 96


def size_text(size: float) -> str:
    if math.isinf(size):
        return "no limit"
    units = ["B", "KiB", "MiB", "GiB", "TiB", "PiB", "EiB"]
    power = min(len(units) - 1, max(0, int(size).bit_length() - 1) // 10)
    scaled = size / 1024**power
    return f"{scaled:,.{1 if power and scaled < 100 else 0}f} {units[power]}"


def number_text(value: float | None, digits: int = 6) -> str:
    return "n/a" if value is None else f"{value + 0.0:.{digits}g}"


def printable(name: str) -> str:
    """A name cannot break a line, or send the terminal a command."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in name)


def table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header, and the first column holds names."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    return "\n".join(
        "  ".join([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])]).rstrip()
        for row in rows
    )


def paragraph(text: str) -> str:
    return textwrap.fill(text, _WIDTH, break_on_hyphens=False)
