"""Noticing that the data changed between two reads of one fit.

A checksum is the sum, modulo 2⁶⁴, of a hash of each row. So it does not depend on how the rows are
cut into tasks, nor on their order, which a Dask shuffle may change without changing any fit.

Files have a second guard, which usually fires first: `io.files` compares their size and their time
or ETag whenever it opens one.
"""

import functools
import hashlib
import itertools
import zlib
from collections.abc import Collection, Hashable, Sequence
from typing import cast

import numpy as np

from ..arrays import Floats
from ..errors import RunError
from ..kernels.checksums import Words, checksum_of_rows, hash_codes
from ..sources.chunks import Labels
from ..sources.columns import CATEGORY
from .keys import codes_to_look_up
from .table import Schema, Stretch, Table

Names = frozenset[str]
Checksums = dict[Names, int]
"""The checksum of some rows, for each set of variables that was hashed."""


def changed_data_error() -> RunError:
    """Return the error for data that differs from what an earlier read of the fit saw."""
    return RunError(
        "The data changed between two passes. Fit it again when nothing is writing to it, and "
        "persist a Dask array or frame that differs each time it runs."
    )


def variable_sets(table: Table) -> list[Names]:
    """Return the sets of variables to hash, each within the next.

    The categories have a checksum of their own, as a read that finds levels may read nothing else.
    """
    categories = frozenset(name for name, each in table.variables.items() if each.kind == CATEGORY)
    return [*dict.fromkeys(filter(None, [categories, frozenset(table.variables)]))]


class Hasher:
    """Takes a checksum of one task's rows for each of some sets of variables.

    Each set must contain the one before it, as those of `variable_sets` do.
    """

    def __init__(self, sets: Sequence[Names], schema: Schema) -> None:
        self.checksums: Checksums = dict.fromkeys(sets, 0)
        self._steps: list[tuple[Names, list[str], list[str], Words]] = []
        """For each set: the categories that it adds, all its numbers, and their keys."""
        variables = schema.variables
        for smaller, names in itertools.pairwise([Names(), *sets]):
            categories = [name for name in names - smaller if variables[name].kind == CATEGORY]
            numbers = sorted(name for name in names if variables[name].kind != CATEGORY)
            width = sum(len(variables[name].labels) or 1 for name in numbers)
            self._steps.append((names, categories, numbers, _keys((*numbers,), width + 1)))

    def add(self, stretch: Stretch) -> None:
        """Add a stretch's rows to each checksum."""
        label_hashes = None
        for names, categories, numbers, keys in self._steps:
            for name in categories:
                labels = cast(Labels, stretch.columns[name])
                if label_hashes is None:
                    label_hashes = np.zeros(stretch.rows, np.uint64)
                hash_codes(labels.codes, _hashes_of_texts(labels, _keys((name,), 1)), label_hashes)
            arrays = [cast(Floats, stretch.columns[name]) for name in numbers]
            self.checksums[names] += checksum_of_rows(arrays, keys, label_hashes, stretch.rows)


def sum_of_checksums(parts: Sequence[Checksums]) -> Checksums:
    """Return the checksums of the rows of all the parts, for the sets that all of them hashed."""
    shared = [names for names in parts[0] if all(names in part for part in parts)]
    return {names: sum(part[names] for part in parts) % 2**64 for names in shared}


class ChecksumHistory:
    """The checksums that a fit's reads have seen, by the rows that they covered."""

    def __init__(self) -> None:
        self._seen: dict[tuple[Hashable, Names], int] = {}

    def has(self, rows: Hashable, sets: Collection[Names]) -> list[Names]:
        """Return those sets of variables that an earlier read of these rows hashed."""
        return [names for names in sets if (rows, names) in self._seen]

    def check(self, rows: Hashable, checksums: Checksums) -> None:
        """Remember the checksums of some rows, or refuse them if earlier ones differ."""
        for names, checksum in checksums.items():
            if self._seen.setdefault((rows, names), checksum % 2**64) != checksum % 2**64:
                raise changed_data_error()


@functools.lru_cache(maxsize=256)
def _keys(names: tuple[str, ...], count: int) -> Words:
    """Return random words that depend only on some variables' names."""
    digest = hashlib.shake_128(ascii(names).encode()).digest(8 * count)
    return np.frombuffer(digest, "<u8").astype(np.uint64)


def _hashes_of_texts(labels: Labels, key: Words) -> Words:
    """Return a word for each of the texts that is used, and a last one for a missing label."""
    texts, used = labels.texts, codes_to_look_up(labels)
    table = np.zeros(len(texts) + 1, np.uint64)
    table[used] = [1 + zlib.crc32(texts[i].encode(errors="surrogatepass")) for i in used.tolist()]
    return table * (key | np.uint64(1))
