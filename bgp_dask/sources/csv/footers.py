"""Telling notes and totals below a table from its last rows of data."""

import re
from collections.abc import Sequence

from ..columns import PLAIN_NUMBER
from .values import is_number_or_missing

TOTAL_LABEL = re.compile(
    r"((grand |sub-?)?totals?|totale|sum|summe|gesamt|average|mean|итого|合计|合計)[: ]*", re.I
)


def is_footer(last: Sequence[list[str]], above: Sequence[list[str]], width: int) -> bool:
    """Return whether any of the last records is unlike those above in its fields, label or size."""
    columns = list(zip(*(cells for cells in above if len(cells) == width), strict=True))
    return any(
        len(cells) != width
        or any(map(TOTAL_LABEL.fullmatch, cells))
        or any(map(_stands_out, cells, columns))
        for cells in last
    )


def _stands_out(cell: str, column: Sequence[str]) -> bool:
    if not all(column):
        return False
    if not cell or (all(map(is_number_or_missing, column)) and not is_number_or_missing(cell)):
        return True
    own, *others = (re.sub(r"[.,]\d\d?$|(?<=\d)[,' ](?=\d{3})", "", t) for t in (cell, *column))
    if not all(map(PLAIN_NUMBER.fullmatch, [own, *others])):
        return cell not in column and 2 * len(set(column)) < len(column) and not cell[0].isdigit()
    return abs(float(own)) > 2 * max(abs(float(text)) for text in others)
