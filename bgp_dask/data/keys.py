"""Coding keys: numbering the levels of a category, an effect or a cluster, even millions."""

import copy
import functools
from collections.abc import Sequence
from typing import cast

import numpy as np

from ..arrays import Codes, Floats, Indices
from ..errors import InputError
from ..formula.syntax import Node
from ..kernels.compiled import readonly
from ..kernels.groups import ABSENT, Keys, add_keys, find_keys
from ..kernels.prediction import look_up
from ..sources.chunks import Labels, Values, label_of
from ..sources.columns import BOOLEAN, TIMESTAMP, sorted_levels

EXACT_WHOLE_NUMBERS = 2**53
"""From this size on, float64 cannot tell neighbouring whole numbers apart."""
_FIRST_ROOM, _MAX_ROOM = 64, 2**30
"""The keys that a hash table first has room for, and the most that its 32-bit codes allow."""
_BYTES_PER_TEXT = 140
"""A text takes about this much memory in a dictionary, with its code, besides its characters."""
_MAX_SPARSITY = 8
"""A table of codes is several times as fast as hashing, and may be this many times too long."""
_ROWS_PER_LOOKUP = 64
"""Looking up a text takes about as long as finding out which texts this many rows use."""


class IntegerIndex:
    """A hash table that numbers 64-bit keys in the order in which they first come."""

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
        """Return each key's code. A new key is added if `grow` is set, and is otherwise ABSENT."""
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
    """Pack two codes into one key, which is negative, and so unknown, if either is ABSENT."""
    return first.astype(np.int64) << 32 | second


def unpaired(keys: Keys) -> tuple[Codes, Codes]:
    """Return the two codes that `paired` packed."""
    return (keys >> 32).astype(np.int32), keys.astype(np.int32)


def used_codes(labels: Labels) -> Indices:
    """Return the codes that some row has. A chunk may list far more texts than it uses."""
    is_used = np.zeros(len(labels.texts) + 1, bool)
    is_used[labels.codes] = True
    return np.flatnonzero(is_used[:-1])


def codes_to_look_up(labels: Labels) -> Indices:
    """Return the codes that some row has, or every code if there are far fewer texts than rows."""
    has_few = len(labels.texts) * _ROWS_PER_LOOKUP < len(labels)
    return np.arange(len(labels.texts)) if has_few else used_codes(labels)


class _ColumnIndex:
    """Codes the values of one column, which are all numbers or all texts."""

    def __init__(self) -> None:
        self._numbers, self.texts = IntegerIndex(), dict[str, int]()
        self._characters = 0

    def __len__(self) -> int:
        return len(self._numbers) + len(self.texts)

    @property
    def nbytes(self) -> int:
        return self._numbers.nbytes + _BYTES_PER_TEXT * len(self.texts) + self._characters

    def codes(self, values: Values, grow: bool) -> Codes:
        """Return each value's code. A new value gets a new code with `grow`, or else ABSENT."""
        if not isinstance(values, Labels):
            return self._numbers.codes((values + 0.0).view(np.int64), grow)  # −0 becomes 0
        known, texts = self.texts, values.texts
        used = used_codes(values) if grow else codes_to_look_up(values)
        recode = np.full(len(texts) + 1, ABSENT, np.int32)
        recode[used] = [known.get(texts[i], ABSENT) for i in used.tolist()]
        if grow:
            new = used[recode[used] == ABSENT]
            new_texts = [texts[i] for i in new.tolist()]
            recode[new] = [known.setdefault(text, len(known)) for text in new_texts]
            self._characters += sum(map(len, new_texts))
        return recode.take(values.codes)

    def values_of(self, codes: Codes) -> Values:
        """Return the values that these codes stand for."""
        if self.texts:
            return Labels(codes, [*self.texts])
        return self._numbers.keys.view(np.float64)[codes]


class KeyIndex:
    """The one coder of keys: it numbers the distinct values of one or more columns, from 0.

    Categories, absorbed effects, clusters and folds are all coded by it.
    """

    def __init__(self, columns: int) -> None:
        self._columns = [_ColumnIndex() for _ in range(columns)]
        self._pairs = [IntegerIndex() for _ in range(columns - 1)]
        self._dense: tuple[float, Codes] | None = None
        """A lookup table for close whole numbers: the least, and a code for each from there."""

    @classmethod
    def of(cls, levels: Sequence[Values]) -> "KeyIndex":
        """Return an index that gives each of these distinct levels its position as its code."""
        index, first = cls(len(levels)), levels[0]
        if isinstance(first, Labels):  # new texts are coded in the order in which they are listed
            texts = [first.texts[code] for code in first.codes.tolist()]
            levels = [Labels(np.arange(len(texts), dtype=np.int32), texts), *levels[1:]]
        elif len(levels) == 1 and len(first) and not (first % 1).any():
            places = first - (least := float(first.min()))
            if places.max() <= _MAX_SPARSITY * len(places):
                index._dense = least, np.full(int(places.max()) + 1, ABSENT, np.int32)
                index._dense[1][places.astype(np.intp)] = np.arange(len(places))
                return index
        index.codes(levels, grow=True)
        return index

    def __len__(self) -> int:
        if self._dense:
            return int(np.count_nonzero(self._dense[1] != ABSENT))
        return len(self._pairs[-1] if self._pairs else self._columns[0])

    @property
    def nbytes(self) -> int:
        held = sum(each.nbytes for each in self._columns) + sum(p.nbytes for p in self._pairs)
        return held + (self._dense[1].nbytes if self._dense else 0)

    def codes(self, columns: Sequence[Values], grow: bool = False) -> Codes:
        """Return each row's code. A new key is added if `grow` is set, and is otherwise ABSENT.

        An index that `of` made cannot grow.
        """
        if self._dense:
            return look_up(cast(Floats, columns[0]), *self._dense)
        codes, *later = (own.codes(v, grow) for own, v in zip(self._columns, columns, strict=True))
        for pairs, other in zip(self._pairs, later, strict=True):
            codes = pairs.codes(paired(codes, other), grow)
        return codes

    def levels(self) -> list[Values]:
        """Return, for each column of an index that grew, every level's value there by its code."""
        codes, found = np.arange(len(self), dtype=np.int32), []
        for pairs, column in zip(self._pairs[::-1], self._columns[::-1], strict=False):
            codes, own = unpaired(pairs.keys[codes])
            found.append(column.values_of(own))
        return [self._columns[0].values_of(codes), *found[::-1]]

    def joined(self, later: "KeyIndex") -> tuple["KeyIndex", Codes]:
        """Return a new index that extends this one, and the codes of `later`'s levels in it."""
        shallow = {id(each.texts): each.texts.copy() for each in self._columns}
        both = copy.deepcopy(self, shallow)
        return both, both.codes(later.levels(), grow=True)


@functools.lru_cache(maxsize=64)
def index_of_levels(levels: tuple[str, ...]) -> KeyIndex:
    """Return the index that codes a category's labels by their positions among its levels."""
    return KeyIndex.of([Labels(np.arange(len(levels), dtype=np.int32), levels)])


def taken(values: Values, rows: Indices) -> Values:
    """Return a copy of some rows of numbers or labels."""
    return Labels(values.codes[rows], values.texts) if isinstance(values, Labels) else values[rows]


def sort_order(levels: Sequence[Values]) -> Indices:
    """Return the order that sorts levels by their first column, and then by the later ones."""
    keys = []
    for values in levels[::-1]:
        if isinstance(values, Labels):
            ranks = {text: i for i, text in enumerate(sorted_levels(values.texts))}
            values = np.array([ranks[text] for text in values.texts])[values.codes]
        keys.append(values)
    return np.lexsort(keys)


def typed(numbers: Floats, kind: str) -> np.ndarray:
    """Return levels that were read as floats as the times, booleans or integers that they are."""
    if kind == TIMESTAMP:
        return np.round(numbers * 1e6).astype(np.int64).astype("M8[us]")
    if kind == BOOLEAN:
        return numbers != 0
    is_whole = (np.abs(numbers) < 2**63).all() and (numbers == np.round(numbers)).all()
    return numbers.astype(np.int64) if is_whole else numbers


def as_labels(values: Values, kind: str) -> Labels:
    """Return values of any kind as labels, with one text for each distinct value."""
    if isinstance(values, Labels):
        return values
    index = KeyIndex(1)
    codes, distinct = index.codes([values], grow=True), cast(Floats, index.levels()[0])
    known = np.isfinite(distinct)
    texts = map(label_of, typed(np.where(known, distinct, 0), kind))
    pairs = zip(texts, known, strict=True)
    return Labels.of(codes, [text if is_known else None for text, is_known in pairs])


def is_too_long(node: Node) -> bool:
    """Return whether a node is a whole number that float64 might take for its neighbour."""
    return isinstance(node.value, int) and abs(node.value) >= EXACT_WHOLE_NUMBERS
