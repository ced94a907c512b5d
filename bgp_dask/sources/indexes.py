"""Checksums of the labels of rows, by which two inputs are compared without holding either."""

import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .chunks import Labels, Values, kind_of_dtype, values_of
from .columns import CATEGORY, TIMESTAMP, Column

if TYPE_CHECKING:
    import pandas as pd

    from .base import Source

AXIS = "position along "
"""Starts the name of a level that only numbers the points along one axis of a grid."""
_STEP = 2**15
"""So that a sum of 32-bit hashes times their positions fits in 64 bits."""
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")


@dataclass(frozen=True)
class Checksum:
    """Those of consecutive rows add up to that of them all."""

    rows: int = 0
    total: int = 0
    """Of the labels' hashes, so the same in any order."""
    ordered: int = 0
    """Of each hash times its row number."""
    counting: tuple[int, int] | None = None
    """The first and last label, if each of the others is 0 or one more than the one before."""
    may_differ: bool = True
    """Whether other labels need not mean other rows, as when a filter leaves whole numbers."""
    hashed: bool = True
    """Row numbers are left unhashed, as they are usual and there may be billions."""

    @property
    def is_default(self) -> bool:
        """Whether the labels only number the rows, of the whole or of each part."""
        return bool(self.counting and not self.counting[0])

    @property
    def restarts(self) -> bool:
        return self.is_default and self.counting != (0, self.rows - 1)

    def as_hashed(self) -> "Checksum":
        """Default labels, however they restart, stand for 0 to n − 1."""
        return _hashed_range(range(self.rows)) if self.is_default or not self.hashed else self

    def __add__(self, later: "Checksum") -> "Checksum":
        if not self.rows or not later.rows:
            return self if self.rows else later
        ours, theirs, rows = self.counting, later.counting, self.rows + later.rows
        counting = None
        if ours and theirs and theirs[0] in (0, ours[1] + 1):
            counting = (ours[0], theirs[1])
        if counting and not counting[0] and not (self.hashed and later.hashed):
            return Checksum(rows, counting=counting, hashed=False)
        a, b = (each if each.hashed else each.as_hashed() for each in (self, later))
        ordered = a.ordered + b.ordered + a.rows * b.total
        return Checksum(rows, a.total + b.total, ordered, counting, a.may_differ and b.may_differ)

    def spread(self, inner: int, outer: int) -> "Checksum":
        """With each label repeated `inner` times, and then the whole `outer` times."""
        if inner == outer == 1:
            return self
        own = self if self.hashed else self.as_hashed()
        rows, total = own.rows * inner, own.total * inner
        ordered = own.ordered * inner**2 + own.total * (inner * (inner - 1) // 2)
        ordered = ordered * outer + total * rows * (outer * (outer - 1) // 2)
        return replace(own, rows=rows * outer, total=total * outer, ordered=ordered, counting=None)

    @classmethod
    def of(cls, values: Values, is_time: bool = False) -> "Checksum":
        if isinstance(values, Labels):
            is_time = not all(map(_WHOLE.fullmatch, values.texts))
            values = np.array([*map(_number_for, values.texts), np.nan])[values.codes]
        pieces = (values[top : top + _STEP] for top in range(0, len(values), _STEP))
        return sum((_of_numbers(piece, is_time) for piece in pieces), cls())

    @classmethod
    def of_range(cls, labels: range) -> "Checksum":
        if labels == range(len(labels)):
            return cls(len(labels), counting=(0, len(labels) - 1), hashed=False)
        return _hashed_range(labels)


Index = dict[str, Checksum]
"""For each level of an index, or each coordinate. One with no name is called #0, #1, …"""


def joined(parts: Iterable[Index]) -> Index:
    """The levels that all of these consecutive parts have."""
    first, *rest = [*parts] or [{}]
    return {
        name: sum((part[name] for part in rest), own)
        for name, own in first.items()
        if all(name in part for part in rest)
    }


def index_of(labels: "pd.Index") -> Index:
    found = {}
    for j, name in enumerate(labels.names):
        level, key = labels.get_level_values(j), f"#{j}" if name is None else str(name)
        if hasattr(level, "step"):
            found[key] = Checksum.of_range(range(level.start, level.stop, level.step))
            continue
        values = np.asarray(level.tz_convert(None) if getattr(level, "tz", None) else level)
        values = values.astype("M8[D]") if level.inferred_type == "date" else values
        if (kind := kind_of_dtype(values.dtype)) == CATEGORY:
            codes, distinct = level.factorize()
            found[key] = Checksum.of(Labels.of(codes, list(distinct)))
        elif kind:
            found[key] = Checksum.of(values_of(values, False), kind == TIMESTAMP)
    return found


def checksum_of_column(source: "Source", name: str) -> Checksum:
    kind = source.kind(name)
    pieces = source.read_here(Column(name, kind))
    return sum((Checksum.of(values, kind == TIMESTAMP) for values in pieces), Checksum())


def _number_for(text: str) -> float:
    """A categorical index of numbers is the same as a plain one."""
    return float(text if _WHOLE.fullmatch(text) else zlib.crc32(text.encode(errors="replace")))


def _hashed_range(labels: range) -> Checksum:
    pieces = (labels[top : top + _STEP] for top in range(0, len(labels), _STEP))
    arrays = (np.arange(each.start, each.stop, each.step, dtype=np.float64) for each in pieces)
    return sum((_of_numbers(array, False) for array in arrays), Checksum())


def _of_numbers(values: np.ndarray, exact: bool) -> Checksum:
    """Fractions count to single precision, as coordinates are often stored in both."""
    is_whole = values == np.floor(values)
    whole_numbers, counting = bool(is_whole.all()) and not exact, None
    if whole_numbers and ((np.diff(values) == 1) | (values[1:] == 0)).all():
        counting = (int(values[0]), int(values[-1]))
    if not whole_numbers and not exact:
        rounded = np.where(is_whole | (abs(values) < 1e-9), 0, values).astype(np.float32)
        values = np.where(is_whole, values, rounded)
    bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's
        bits = (bits ^ bits >> np.uint64(31)) * np.uint64(multiplier)
    hashes = bits >> np.uint64(32)
    ordered = int(hashes @ np.arange(len(hashes), dtype=np.uint64))
    return Checksum(len(values), int(hashes.sum()), ordered, counting, whole_numbers)
