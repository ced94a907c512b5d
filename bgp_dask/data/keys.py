"""Numbering the levels of a grouping, of which there may be millions."""

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from ..arrays import Codes, Floats, Indices
from ..errors import InputError
from ..formula.syntax import Node
from ..kernels.compiled import readonly
from ..kernels.groups import ABSENT, Keys, add_keys, find_keys
from ..kernels.sums import look_up
from ..sources.chunks import Labels, Values, label_of
from ..sources.columns import BOOLEAN, TIMESTAMP, sorted_levels

EXACT_WHOLE_NUMBERS = 2**53
_FIRST_ROOM, _MAX_ROOM = 64, 2**30
_BYTES_PER_TEXT = 150
_MAX_SPARSITY = 8


class WholeIndex:
    """Codes 64-bit keys in the order in which they first come."""

    def __init__(self) -> None:
        self._keys, self._count = np.empty(0, np.int64), 0
        self._make_room(_FIRST_ROOM)

    def __len__(self) -> int:
        return self._count

    @property
    def keys(self) -> Keys:
        return self._keys[: self._count]

    @property
    def nbytes(self) -> int:
        return self._keys.nbytes + self._slots.nbytes

    def codes(self, keys: Keys, grow: bool) -> Codes:
        keys, codes, done = readonly(keys, np.int64), np.empty(len(keys), np.int32), 0
        if not grow:
            find_keys(keys, readonly(self._keys, np.int64), readonly(self._slots, np.int32), codes)
        while grow and done < len(keys):
            if self._count == len(self._keys):
                self._make_room(2 * len(self._keys))
            more, self._count = add_keys(
                keys[done:], self._keys, self._count, self._slots, codes[done:]
            )
            done += more
        return codes

    def _make_room(self, room: int) -> None:
        if room > _MAX_ROOM:
            raise InputError(f"A grouping may have at most {_MAX_ROOM:,} levels or pairs.")
        old = readonly(self.keys, np.int64)
        self._keys, self._slots = np.empty(room, np.int64), np.full(2 * room, ABSENT, np.int32)
        add_keys(old, self._keys, 0, self._slots, np.empty(len(old), np.int32))


def paired(first: Codes, second: Codes) -> Keys:
    """Negative, and so no pair's key, if either is ABSENT."""
    return first.astype(np.int64) << 32 | second


def unpaired(keys: Keys) -> tuple[Codes, Codes]:
    return (keys >> 32).astype(np.int32), keys.astype(np.int32)


class _ColumnIndex:
    def __init__(self) -> None:
        self._numbers, self.texts = WholeIndex(), dict[str, int]()

    def __len__(self) -> int:
        return len(self._numbers) + len(self.texts)

    @property
    def nbytes(self) -> int:
        return self._numbers.nbytes + _BYTES_PER_TEXT * len(self.texts)

    def codes(self, values: Values, grow: bool) -> Codes:
        if not isinstance(values, Labels):
            return self._numbers.codes((values + 0.0).view(np.int64), grow)  # no −0
        known, texts = self.texts, values.texts
        is_used = np.zeros(len(texts) + 1, bool)
        is_used[values.codes] = True
        used, recode = np.flatnonzero(is_used[:-1]), np.full(len(is_used), ABSENT, np.int32)
        recode[used] = [known.get(texts[i], ABSENT) for i in used.tolist()]
        if grow:
            new = used[recode[used] == ABSENT]
            recode[new] = [known.setdefault(texts[i], len(known)) for i in new.tolist()]
        return recode[values.codes]

    def at(self, codes: Codes) -> Values:
        if self.texts:
            return Labels(codes, [*self.texts])
        return self._numbers.keys.view(np.float64)[codes]


class LevelIndex:
    """Codes rows by their values in one or more columns."""

    def __init__(self, columns: int) -> None:
        self._columns = [_ColumnIndex() for _ in range(columns)]
        self._pairs = [WholeIndex() for _ in range(columns - 1)]

    @classmethod
    def of(cls, levels: Sequence[Values]) -> "LevelIndex":
        """Each of these distinct levels has its position as its code."""
        index, first = cls(len(levels)), levels[0]
        if isinstance(first, Labels):  # whose new levels are coded in the order of their texts
            texts = [first.texts[code] for code in first.codes.tolist()]
            levels = [Labels(np.arange(len(texts), dtype=np.int32), texts), *levels[1:]]
        index.codes(levels, grow=True)
        return index

    def __len__(self) -> int:
        return len(self._pairs[-1] if self._pairs else self._columns[0])

    @property
    def nbytes(self) -> int:
        return sum(each.nbytes for each in self._columns) + sum(p.nbytes for p in self._pairs)

    def codes(self, columns: Sequence[Values], grow: bool = False) -> Codes:
        """A level that is not known is added, or else ABSENT."""
        codes, *later = (own.codes(v, grow) for own, v in zip(self._columns, columns, strict=True))
        for pairs, other in zip(self._pairs, later, strict=True):
            codes = pairs.codes(paired(codes, other), grow)
        return codes

    def levels(self) -> list[Values]:
        """The value of each level in each column."""
        codes, found = np.arange(len(self), dtype=np.int32), []
        for pairs, column in zip(self._pairs[::-1], self._columns[::-1], strict=False):
            codes, own = unpaired(pairs.keys[codes])
            found.append(column.at(own))
        return [self._columns[0].at(codes), *found[::-1]]

    def joined(self, later: "LevelIndex") -> tuple["LevelIndex", Codes]:
        """A new index that extends this one, and the codes that `later`'s levels have in it."""
        shallow = {id(each.texts): each.texts.copy() for each in self._columns}
        both = copy.deepcopy(self, shallow)
        return both, both.codes(later.levels(), grow=True)


@dataclass(frozen=True, eq=False)
class DenseIndex:
    """As `LevelIndex.of`, but several times as fast, for whole numbers that lie close together."""

    least: float
    table: Codes

    @classmethod
    def of(cls, levels: Sequence[Values]) -> "DenseIndex | None":
        numbers = levels[0]
        if len(levels) > 1 or isinstance(numbers, Labels) or (numbers % 1).any():
            return None
        places = numbers - (least := float(numbers.min()))
        if places.max() > _MAX_SPARSITY * len(places):
            return None
        table = np.full(int(places.max()) + 1, ABSENT, np.int32)
        table[places.astype(np.intp)] = np.arange(len(places))
        return cls(least, table)

    @property
    def nbytes(self) -> int:
        return self.table.nbytes

    def codes(self, columns: Sequence[Values]) -> Codes:
        return look_up(cast(Floats, columns[0]), self.least, self.table)


def taken(values: Values, rows: Indices) -> Values:
    return Labels(values.codes[rows], values.texts) if isinstance(values, Labels) else values[rows]


def sorting(levels: Sequence[Values]) -> Indices:
    keys = []
    for values in levels[::-1]:
        if isinstance(values, Labels):
            ranks = {text: i for i, text in enumerate(sorted_levels(values.texts))}
            values = np.array([ranks[text] for text in values.texts])[values.codes]
        keys.append(values)
    return np.lexsort(keys)


def typed(numbers: Floats, kind: str) -> np.ndarray:
    """Levels that were read as floats, as the user knows them."""
    if kind == TIMESTAMP:
        return np.round(numbers * 1e6).astype(np.int64).astype("M8[us]")
    if kind == BOOLEAN:
        return numbers != 0
    is_whole = (np.abs(numbers) < 2**63).all() and (numbers == np.round(numbers)).all()
    return numbers.astype(np.int64) if is_whole else numbers


def as_labels(values: Values, kind: str) -> Labels:
    if isinstance(values, Labels):
        return values
    index = LevelIndex(1)
    codes, distinct = index.codes([values], grow=True), cast(Floats, index.levels()[0])
    known = np.isfinite(distinct)
    texts = map(label_of, typed(np.where(known, distinct, 0), kind))
    return Labels.of(
        codes, [t if is_known else None for t, is_known in zip(texts, known, strict=True)]
    )


def is_too_long(node: Node) -> bool:
    """A whole number that a float64 might take for its neighbour."""
    return isinstance(node.value, int) and abs(node.value) >= EXACT_WHOLE_NUMBERS
