"""Lookup of columns by name or position."""

import difflib
import numbers
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import cast

from ..errors import InputError
from ..messages import remedy
from ..options import ColumnNames
from .columns import Column

_MAX_NAMES_LISTED = 30
WITH_FEATURES = remedy("with features", formula="in the formula", ingest="with --columns")
"""The piece of a message that says how to choose columns."""
LIST_AS_CATEGORICAL = remedy("list it in categorical", formula="wrap it in C()")
"""The piece of a message that says how to have a column read as a category."""

_ELEMENT = re.compile(r"(.+?)\[(.*)\]", re.DOTALL)


def find_columns(label: str, names: Sequence[str], wanted: ColumnNames) -> list[int]:
    """Return the positions of the columns given by name or position, in the order given."""
    positions = {name: j for j, name in enumerate(names)}
    found = [_position(label, names, positions, column) for column in _expanded(names, wanted)]
    for column, count in Counter(found).items():
        if count > 1:
            raise InputError(f"The column {names[column]!r} is listed twice. List it once.")
    return found


def stored_columns(label: str, names: Sequence[str], wanted: ColumnNames) -> list[Column]:
    """Return a `Column` of no kind yet for each name or position, in the order given.

    An element such as x[0] keeps its name, and has its block's position.
    """
    known, columns = set(names), []
    expanded = _expanded(names, wanted)
    blocks = {c: _block_of(c, names) for c in expanded if isinstance(c, str) and c not in known}
    plain = iter(find_columns(label, names, [c for c in expanded if not blocks.get(cast(str, c))]))
    places = {name: names.index(name) for name in set(blocks.values()) if name}
    for column in expanded:
        if block := blocks.get(cast(str, column)):
            columns.append(Column(f"{block}[{element_label(str(column))}]", "", places[block]))
        else:
            j = next(plain)
            columns.append(Column(names[j], "", j))
    return columns


def is_column(name: str, names: Sequence[str]) -> bool:
    """Return whether a name stands for a column, a block's element, or a set of elements."""
    return bool(match_name(name, names) or _block_of(name, names) or _elements_of(name, names))


def element_label(name: str, block: str = "") -> str:
    """Return the label in an element's name, such as "0" in x[0]."""
    match = _ELEMENT.fullmatch(name)
    return name[len(block) + 1 : -1] if block or not match else match[2]


def _block_of(name: str, names: Sequence[str]) -> str | None:
    match = _ELEMENT.fullmatch(name)
    return match_name(match[1], names) if match and match_name(name, names) is None else None


def _elements_of(name: str, names: Sequence[str]) -> list[str]:
    return [other for other in names if other.startswith(f"{name}[") and other.endswith("]")]


def _expanded(names: Sequence[str], wanted: ColumnNames) -> list[str | int]:
    """Replace a block's name by its elements where each is a column, as in an ingested store."""
    known, expanded = set(names), list[str | int]()
    for column in listed(wanted):
        is_absent = isinstance(column, str) and column not in known
        elements = _elements_of(str(column), names) if is_absent else []
        expanded += elements if elements and not match_name(str(column), names) else [column]
    return expanded


def match_name(name: str, names: Sequence[str]) -> str | None:
    """Return the name, or the only one that differs just in case, padding or Unicode form."""
    if name in names:
        return name
    alike = {other for other in names if _folded(other) == _folded(name)}
    return alike.pop() if len(alike) == 1 else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def listed(wanted: ColumnNames) -> list[str | int]:
    """Return one value or several as a list."""
    return [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else [*wanted]


def some_names(names: Sequence[str], quoted: bool = True) -> str:
    """Return names joined for a warning: the first thirty, and then a count of the rest."""
    shown, more = names[:_MAX_NAMES_LISTED], len(names) - _MAX_NAMES_LISTED
    text = ", ".join(map(repr if quoted else str, shown))
    return f"{text} and {more} more" if more > 0 else text


def suggestion(names: Sequence[str], name: str, things: str = "columns") -> str:
    """Return a sentence that helps the user who asked for a column that is not in `names`."""
    if dummies := [other for other in names if other.startswith(f"{name}=")]:
        return f"It is there as {len(dummies):,} dummies, such as {dummies[0]!r}. Name each."
    if "," in name and all(match_name(part, names) for part in name.split(",")):
        return "Give several names as a list, or repeat the flag for each."
    folded = {other.casefold(): other for other in names}
    close = [folded[match] for match in difflib.get_close_matches(name.casefold(), folded, n=1)]
    shown = ", ".join(map(repr, names[:8])) + (", …" if len(names) > 8 else "")
    return f"Did you mean {close[0]!r}?" if close else f"Its {things} are {shown}."


def _position(
    label: str, names: Sequence[str], positions: dict[str, int], column: str | int
) -> int:
    if isinstance(column, str):
        own = column if column in positions else match_name(column, names)
        if own is None:
            raise InputError(f"{label} has no column {column!r}. {suggestion(names, column)}")
        return positions[own]
    is_whole = isinstance(column, numbers.Integral) and not isinstance(column, bool)
    if not is_whole or not 0 <= column < len(names):
        raise InputError(
            f"{column!r} is no column of {label}. Give a name, or a position from 0 to "
            f"{len(names) - 1}."
        )
    return int(column)
