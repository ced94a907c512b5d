"""Choosing an array's columns by name or position."""

import difflib
import numbers
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .matrix import Matrix
from .rows import Selection


def column_names(matrix: Matrix) -> tuple[str, ...]:
    return matrix.stored_names or tuple(f"x{j}" for j in range(matrix.columns))


def find_columns(label: str, names: Sequence[str], wanted: Any) -> list[int]:
    """The positions of the columns given by name or position, in the order given."""
    positions = {name: j for j, name in enumerate(names)}
    found = [_position(label, names, positions, column) for column in listed(wanted)]
    for column, count in Counter(found).items():
        if count > 1:
            raise InputError(f"The column {names[column]!r} is listed twice. List it once.")
    return found


def match_name(name: str, names: Sequence[str]) -> str | None:
    """The name itself, or else the only one that differs just in case, padding or accents' form."""
    if name in names:
        return name
    alike = {other for other in names if _folded(other) == _folded(name)}
    return alike.pop() if len(alike) == 1 else None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def listed(wanted: Any) -> list[Any]:
    return [wanted] if isinstance(wanted, str) or not isinstance(wanted, Iterable) else [*wanted]


def select(index: int, matrix: Matrix, columns: Sequence[int]) -> Selection:
    stored = matrix.stored_names
    return Selection(
        matrix=index,
        label=matrix.label,
        columns=np.array(columns, np.intp),
        names=stored and tuple(stored[j] for j in columns),
        whole=list(columns) == list(range(matrix.columns)),
    )


def suggestion(names: Sequence[str], name: str) -> str:
    if dummies := [other for other in names if other.startswith(f"{name}=")]:
        return f"It is there as {len(dummies):,} dummies, such as {dummies[0]!r}. Name each."
    if "," in name and all(match_name(part, names) for part in name.split(",")):
        return "Give several names as a list, or repeat the flag for each."
    folded = {other.casefold(): other for other in names}
    close = [folded[match] for match in difflib.get_close_matches(name.casefold(), folded, n=1)]
    shown = ", ".join(map(repr, names[:8])) + (", …" if len(names) > 8 else "")
    return f"Did you mean {close[0]!r}?" if close else f"Its columns are {shown}."


def _position(label: str, names: Sequence[str], positions: dict[str, int], column: Any) -> int:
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
