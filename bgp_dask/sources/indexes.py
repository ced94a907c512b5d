"""Checksums of the labels of rows, by which two inputs are compared without holding either."""

import re
import zlib
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from .chunks import Labels, Values, kind_of_dtype, values_of
from .columns import CATEGORY, TIMESTAMP

if TYPE_CHECKING:
    import pandas as pd

AXIS = "position along "
"""The prefix of a level that only numbers the points along one axis of a grid."""
_HASHED_AT_ONCE = 2**15
"""The labels hashed at once: few enough that Σ 32-bit hash × position fits in 64 bits."""
_WHOLE = re.compile(r"0|-?[1-9][0-9]{0,14}")


@dataclass(frozen=True)
class Checksum:
    """A checksum of the labels of consecutive rows. Adding two gives that of both in turn.

    With h(i) the hash of the label of row i, `total` is Σ h(i), which is the same in any order, and
    `ordered` is Σ i·h(i), which is not.
    """

    rows: int = 0
    total: int = 0
    ordered: int = 0
    counting: tuple[int, int] | None = None
    """The first and last label, if each later label is 0 or one more than the one before."""
    may_differ: bool = True
    """Whether the same rows could have other labels elsewhere, as after a filter of row numbers."""
    hashed: bool = True
    """Whether the sums are filled in. Row numbers go unhashed, as there may be billions."""

    @property
    def is_default(self) -> bool:
        """Whether the labels only number the rows, of the whole or of each part."""
        return bool(self.counting and not self.counting[0])

    @property
    def restarts(self) -> bool:
        """Whether the labels number the rows, but start again from 0 in some part."""
        return self.is_default and self.counting != (0, self.rows - 1)

    def as_hashed(self) -> "Checksum":
        """Return the checksum with its sums filled in. Default labels count as 0 to n − 1."""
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
        """Return the checksum with each label repeated `inner` times, and all `outer` times.

        For n labels repeated k = `inner` times, row i becomes rows ik to ik + k − 1. So `total`
        becomes k·total, and `ordered` becomes k²·ordered + total·k(k − 1)/2. Each repeat of the
        whole then shifts the rows by a further nk.
        """
        if inner == outer == 1:
            return self
        own = self if self.hashed else self.as_hashed()
        rows, total = own.rows * inner, own.total * inner
        ordered = own.ordered * inner**2 + own.total * (inner * (inner - 1) // 2)
        ordered = ordered * outer + total * rows * (outer * (outer - 1) // 2)
        return replace(own, rows=rows * outer, total=total * outer, ordered=ordered, counting=None)

    @classmethod
    def of(cls, values: Values, is_time: bool = False) -> "Checksum":
        """Return the checksum of some labels. Times are hashed exactly, with no rounding."""
        exact = is_time
        if isinstance(values, Labels):
            exact = not all(map(_WHOLE.fullmatch, values.texts))
            values = np.array([*map(_number_for, values.texts), np.nan])[values.codes]
        pieces = (
            values[top : top + _HASHED_AT_ONCE] for top in range(0, len(values), _HASHED_AT_ONCE)
        )
        return sum((_of_numbers(piece, exact) for piece in pieces), cls())

    @classmethod
    def of_range(cls, labels: range) -> "Checksum":
        """Return the checksum of labels that are a range."""
        if labels == range(len(labels)):
            return cls(len(labels), counting=(0, len(labels) - 1), hashed=False)
        return _hashed_range(labels)


Index = dict[str, Checksum]
"""A checksum for each level of an index, or each coordinate. Unnamed ones are #0, #1, …"""


def joined(parts: Iterable[Index]) -> Index:
    """Return the index of consecutive parts, with the levels that all of them have."""
    first, *rest = [*parts] or [{}]
    return {
        name: sum((part[name] for part in rest), own)
        for name, own in first.items()
        if all(name in part for part in rest)
    }


def index_of(labels: "pd.Index") -> Index:
    """Return the checksums of the levels of a pandas index."""
    found = {}
    for j, name in enumerate(labels.names):
        level = labels.get_level_values(j)
        key = f"#{j}" if name is None else str(name)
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


def _number_for(text: str) -> float:
    """Return the number to hash for a text. Whole numbers keep their value, as in a plain index."""
    return float(text if _WHOLE.fullmatch(text) else zlib.crc32(text.encode(errors="replace")))


def _hashed_range(labels: range) -> Checksum:
    pieces = (labels[top : top + _HASHED_AT_ONCE] for top in range(0, len(labels), _HASHED_AT_ONCE))
    arrays = (np.arange(each.start, each.stop, each.step, dtype=np.float64) for each in pieces)
    return sum((_of_numbers(array, False) for array in arrays), Checksum())


def _of_numbers(values: np.ndarray, exact: bool) -> Checksum:
    """Hash numbers. Unless `exact`, round fractions to float32, as coordinates often are stored."""
    is_whole = values == np.floor(values)
    whole_numbers = bool(is_whole.all()) and not exact
    counting = None
    if whole_numbers and ((np.diff(values) == 1) | (values[1:] == 0)).all():
        counting = (int(values[0]), int(values[-1]))
    if not whole_numbers and not exact:
        rounded = np.where(is_whole | (abs(values) < 1e-9), 0, values).astype(np.float32)
        values = np.where(is_whole, values, rounded)
    bits = np.where(np.isnan(values), np.nan, values + 0.0).view(np.uint64)
    for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # those of SplitMix64
        bits = (bits ^ bits >> np.uint64(31)) * np.uint64(multiplier)
    hashes = bits >> np.uint64(32)
    ordered = int(hashes @ np.arange(len(hashes), dtype=np.uint64))
    return Checksum(len(values), int(hashes.sum()), ordered, counting, whole_numbers)
