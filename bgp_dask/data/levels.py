"""Finding the levels that each category has in the rows that are kept."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Codes, Indices, Mask
from ..errors import InputError, warn
from ..kernels.interleave import count_codes
from ..sources.chunks import Chunk, Labels, is_missing
from ..sources.columns import PLAIN_NUMBER, Column
from .lookalikes import resemblance, twins

MAX_LEVELS = 2000
_MIN_ROWS_FOR_AN_ID = 30

_NUMBER_LIKE = re.compile(r"\s*[-+−]?([0-9][0-9.,]*|[.,][0-9]+)([eE][-+]?[0-9]+)?\s*")


@dataclass(eq=False)
class LevelCounts:
    label: str
    names: tuple[str, ...]
    """Of the columns that each chunk holds. With none, only the rows are counted."""
    drop_missing: bool = False
    weights: int | None = None
    skips_ids: bool = False
    """Whether a column with too many levels is put in `ids`, instead of being refused."""
    ids: frozenset[str] = frozenset()
    rows: int = 0
    kept: int = 0
    levels: dict[str, dict[str, int]] = field(default_factory=dict)
    """For each category, the first row of each level."""
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    """For each category, how many kept rows have each level."""

    def fresh(self, **changes: Any) -> "LevelCounts":
        return replace(self, rows=0, kept=0, levels={}, counts={}, **changes)

    def add(self, chunk: Chunk, kept: Mask | bool = True) -> None:
        columns = chunk.columns
        if self.names and any(isinstance(values, Labels) for values in columns):
            mask = self._kept(chunk, np.ones(chunk.rows, bool) & kept)
            self.kept += int(np.count_nonzero(mask))
            for name, values in zip(self.names, columns, strict=True):
                if isinstance(values, Labels) and name not in self.ids:
                    self._add_labels(name, values, mask)
        self.rows += chunk.rows

    def places(self, name: str, texts: Iterable[str]) -> Indices:
        """Of some of a category's levels, in the order in which they were found."""
        order = {text: place for place, text in enumerate(self.levels.get(name, ()))}
        return np.array([order[text] for text in texts], np.intp)

    def extend(self, later: "LevelCounts") -> None:
        self.ids |= later.ids
        for name, levels in later.levels.items():
            for text, row in levels.items():
                self._note_level(name, text, self.rows + row, later.counts[name][text])
            self._require_few(name)
        self.rows, self.kept = self.rows + later.rows, self.kept + later.kept

    def require_words(self, column: Column, first_row: int) -> None:
        """Refuse text that is really numbers, before it silently becomes dummies."""
        levels, name = column.levels, column.name
        dummies = f"for dummies, pass categorical=[{name!r}]"
        if all(map(PLAIN_NUMBER.fullmatch, levels)) and any("." in level for level in levels):
            raise InputError(
                f"The column {name!r} of {self.label} is text, but holds numbers such as "
                f"{levels[0]!r}. Store it as numbers or, {dummies}."
            )
        if stray := self._stray_word(name):
            raise InputError(
                f"The column {name!r} of {self.label} is mostly numbers, but has {stray[0]!r} at "
                f"row {first_row + stray[1]}, counting from 0. Correct that and store the column "
                f"as numbers or, {dummies}."
            )

    def require_no_id(self, column: Column) -> None:
        if len(column.levels) == self.kept >= _MIN_ROWS_FOR_AN_ID:
            other = resemblance(column.levels)
            raise InputError(
                f"The column {column.name!r} of {self.label} has a different text in every row, "
                "like an ID. Leave it out with features." + f" But it {other}." * bool(other)
            )

    def warn_of_lookalikes(self, column: Column, is_plain_text: bool) -> None:
        """Of a column that the user has not called a category."""
        name, other = column.name, resemblance(column.levels) if is_plain_text else ""
        for one, twin in () if other else twins(column.levels)[:1]:
            other = f"has both {one!r} and {twin!r}. If they mean the same, spell them alike"
        if other:
            warn(
                f"The column {name!r} of {self.label} was taken as {len(column.levels):,} levels, "
                f"but {other}. To confirm the levels, pass categorical=[{name!r}]."
            )

    def _stray_word(self, name: str) -> tuple[str, int] | None:
        """The first word, and its row, in a column of text that is mostly numbers."""
        levels, counts = self.levels.get(name, {}), self.counts.get(name, {})
        words = [text for text in levels if not _NUMBER_LIKE.fullmatch(text)]
        worded = sum(counts[text] for text in words)
        if not words or (2 * len(words) > len(levels) and 2 * worded > sum(counts.values())):
            return None
        first = min(words, key=levels.__getitem__)
        return first, levels[first]

    def _kept(self, chunk: Chunk, kept: Mask) -> Mask:
        if self.drop_missing:
            for _, values in chunk.distinct():
                kept &= ~is_missing(values)
        if self.weights is not None:
            kept &= chunk.columns[self.weights] != 0
        return kept

    def coded(self, labels: dict[str, Labels], rows: int, kept: Mask | None) -> list[Codes]:
        """As `add`. Returns each kept row's place among the `levels` so far; others have any."""
        recoded = [self._add_labels(name, each, kept)[each.codes] for name, each in labels.items()]
        self.rows += rows
        self.kept += rows if kept is None else int(np.count_nonzero(kept))
        return recoded

    def _add_labels(self, name: str, labels: Labels, kept: Mask | None) -> Codes:
        """Returns the place of each of its texts, and then one for a missing label."""
        counts, firsts = count_codes(labels.codes, len(labels.texts), kept)
        used = np.flatnonzero(counts)
        texts = [labels.texts[code] for code in used.tolist()]
        for text, row, count in zip(
            texts, firsts[used].tolist(), counts[used].tolist(), strict=True
        ):
            self._note_level(name, text, self.rows + row, count)
        places = np.zeros(len(counts) + 1, np.int32)
        places[used] = self.places(name, texts)
        self._require_few(name)
        return places

    def _note_level(self, name: str, text: str, row: int, count: int) -> None:
        levels, counts = self.levels.setdefault(name, {}), self.counts.setdefault(name, {})
        levels[text] = min(row, levels.get(text, row))
        counts[text] = counts.get(text, 0) + count

    def _require_few(self, name: str) -> None:
        levels = self.levels.get(name, {})
        if len(levels) <= MAX_LEVELS:
            return
        remedy = "If it is an ID, leave it out with features; otherwise group its rare levels."
        stray = self._stray_word(name)
        if self.skips_ids and not stray:
            self.ids |= {name}
            del self.levels[name], self.counts[name]
            return
        if stray:
            remedy = f"Most are numbers, but {stray[0]!r} is not: correct it, and convert them."
        elif all(map(_NUMBER_LIKE.fullmatch, levels)):
            remedy += " If it holds quantities, store and use them as numbers."
        elif other := resemblance([*levels]):
            remedy += f" But it {other}."
        raise InputError(
            f"The column {name!r} of {self.label} has more than {MAX_LEVELS:,} levels, the most "
            f"that can become dummies. {remedy}"
        )
