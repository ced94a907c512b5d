"""Finding the levels that each category has in the rows that are kept."""

import re
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..errors import InputError
from .encoding import PLAIN_NUMBER, Column
from .partitions import Constants
from .values import Chunk, Labels, Values, is_missing

MOST_LEVELS = 2000
_LEAST_ROWS_FOR_AN_ID = 30

_NUMBER_LIKE = re.compile(r"\s*[-+−]?([0-9][0-9.,]*|[.,][0-9]+)([eE][-+]?[0-9]+)?\s*")


@dataclass(eq=False)
class Tally:
    label: str
    names: tuple[str, ...]
    """Of the columns that each chunk holds."""
    drop_missing: bool = False
    weights: int | None = None
    constants: Constants = field(default_factory=Constants)
    finds_levels: bool = True
    skips_ids: bool = False
    """Whether a column with too many levels is put in `ids`, instead of being refused."""
    ids: frozenset[str] = frozenset()
    rows: int = 0
    kept: int = 0
    levels: dict[str, dict[str, int]] = field(default_factory=dict)
    """For each category, the first row of each level."""
    counts: dict[str, dict[str, int]] = field(default_factory=dict)
    """For each category, how many kept rows have each level."""
    notes: set[tuple[str, str]] = field(default_factory=set)
    """What a reader noticed, as (remark, subject)."""

    def fresh(self, **changes: Any) -> "Tally":
        return replace(self, rows=0, kept=0, levels={}, counts={}, notes=set(), **changes)

    def add(self, chunk: Chunk, kept: Any = True) -> None:
        columns = self.constants.added_to(chunk).columns
        if self.finds_levels and any(isinstance(values, Labels) for values in columns):
            kept = self._kept(columns, np.ones(chunk.rows, bool) & kept)
            self.kept += int(np.count_nonzero(kept))
            for name, values in zip(self.names, columns, strict=True):
                if isinstance(values, Labels) and name not in self.ids:
                    self._add_labels(name, values, kept)
        self.rows += chunk.rows

    def extend(self, later: "Tally") -> None:
        self.ids |= later.ids
        for name, levels in later.levels.items():
            for text, row in levels.items():
                self._note_level(name, text, self.rows + row, later.counts[name][text])
            self._require_few(name)
        self.rows, self.kept = self.rows + later.rows, self.kept + later.kept
        self.notes |= later.notes

    def require_words(self, column: Column, first_row: int) -> None:
        """Refuse text that is really numbers, before it silently becomes dummies."""
        levels, name = column.levels, column.name
        dummies = f"for dummies, pass categorical=[{name!r}] (--categorical)"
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
        if len(column.levels) == self.kept >= _LEAST_ROWS_FOR_AN_ID:
            raise InputError(
                f"The column {column.name!r} of {self.label} has a different text in every row, "
                "like an ID. Leave it out with features."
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

    def _kept(self, columns: list[Values], kept: Any) -> Any:
        if self.drop_missing:
            for values in columns:
                kept &= ~is_missing(values)
        if self.weights is not None:
            kept &= columns[self.weights] != 0
        return kept

    def _add_labels(self, name: str, labels: Labels, kept: Any) -> None:
        rows = np.flatnonzero(kept & (labels.codes >= 0))
        codes = labels.codes[rows]
        counts = np.bincount(codes, minlength=len(labels.texts))
        first = np.empty(len(counts), np.int64)
        first[codes[::-1]] = rows[::-1]
        for code in np.flatnonzero(counts).tolist():
            row = self.rows + int(first[code])
            self._note_level(name, labels.texts[code], row, int(counts[code]))
        self._require_few(name)

    def _note_level(self, name: str, text: str, row: int, count: int) -> None:
        levels, counts = self.levels.setdefault(name, {}), self.counts.setdefault(name, {})
        levels[text] = min(row, levels.get(text, row))
        counts[text] = counts.get(text, 0) + count

    def _require_few(self, name: str) -> None:
        levels = self.levels.get(name, {})
        if len(levels) <= MOST_LEVELS:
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
        raise InputError(
            f"The column {name!r} of {self.label} has more than {MOST_LEVELS:,} levels, the most "
            f"that can become dummies. {remedy}"
        )
