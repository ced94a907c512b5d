"""Choosing an array's columns by name or position."""

import difflib
import numbers
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ..errors import InputError
from .matrix import Matrix
from .rows import Selection


def column_names(matrix: Matrix) -> tuple[str, ...]:
    return matrix.stored_names or tuple(f"x{j}" for j in range(matrix.columns))


def find_columns(matrix: Matrix, wanted: Any) -> list[int]:
    """The positions of the columns given by name or position, in the order given."""
    if isinstance(wanted, str) or not isinstance(wanted, Iterable):
        wanted = [wanted]
    positions = {name: j for j, name in enumerate(column_names(matrix))}
    found = [_position(matrix, positions, column) for column in wanted]
    for column, count in Counter(found).items():
        if count > 1:
            raise InputError(
                f"The column {list(positions)[column]!r} is listed twice. List it once."
            )
    return found


def select(index: int, matrix: Matrix, columns: Sequence[int]) -> Selection:
    stored = matrix.stored_names
    return Selection(
        matrix=index,
        label=matrix.label,
        columns=np.array(columns, np.intp),
        names=stored and tuple(stored[j] for j in columns),
        whole=list(columns) == list(range(matrix.columns)),
    )


def suggestion(matrix: Matrix, name: str) -> str:
    names = column_names(matrix)
    close = difflib.get_close_matches(name, names, n=1)
    listed = ", ".join(map(repr, names[:8])) + (", …" if len(names) > 8 else "")
    return f"Did you mean {close[0]!r}?" if close else f"Its columns are {listed}."


def _position(matrix: Matrix, positions: dict[str, int], column: Any) -> int:
    if isinstance(column, str):
        if column not in positions:
            raise InputError(
                f"{matrix.label} has no column {column!r}. {suggestion(matrix, column)}"
            )
        return positions[column]
    is_whole = isinstance(column, numbers.Integral) and not isinstance(column, bool)
    if not is_whole or not 0 <= column < matrix.columns:
        raise InputError(
            f"{column!r} is no column of {matrix.label}. Give a name, or a position from 0 to "
            f"{matrix.columns - 1}."
        )
    return int(column)
