"""Counting the levels that categories have in the kept rows, and refusing implausible ones."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import cast

import numpy as np

from ..arrays import Codes, Indices, Mask
from ..errors import InputError, warn
from ..kernels.table_columns import count_codes
from ..messages import as_category, remedy
from ..sources.chunks import Labels
from ..sources.columns import PLAIN_NUMBER
from .batch import Batch
from .keys import KeyIndex
from .lookalikes import lookalike_warning, variant_spellings

MAX_LEVELS = 2000
"""The most levels that a category may turn into dummies."""
_MIN_ROWS_FOR_AN_ID = 30
"""A column with fewer rows than this may have a different text in each by chance."""
_NUMBER_LIKE = re.compile(r"\s*[-+−]?([0-9][0-9.,]*|[.,][0-9]+)([eE][-+]?[0-9]+)?\s*")
_WITHOUT_IT = remedy(
    "Leave it out with features.",
    formula="Leave it out of the formula.",
    ingest="Leave it out with --columns.",
)
_IF_AN_ID = remedy(
    "leave it out with features",
    formula="absorb it after |",
    path="leave it out of the formula",
    ingest="leave it out with --columns",
)


class CategoryLevels:
    """One category's levels, coded in the order in which they were found."""

    def __init__(self) -> None:
        self._index = KeyIndex(1)
        self.counts = np.zeros(0, np.intp)
        """How many kept rows have each level."""
        self.first_rows = np.zeros(0, np.intp)

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def texts(self) -> Sequence[str]:
        return cast(Labels, self._index.levels()[0]).texts if len(self) else []

    def codes_of(self, texts: Iterable[str | None]) -> Codes:
        """Return the codes of some levels, which is negative for one that was not found."""
        return self._index.codes([_each_once([*texts])])

    def add(self, texts: Sequence[str], counts: Indices, first_rows: Indices) -> Codes:
        """Note how often some texts came, and where they first did. Return their codes."""
        codes = self._index.codes([_each_once(texts)], grow=True)
        if more := len(self._index) - len(self):
            self.counts = np.r_[self.counts, np.zeros(more, np.intp)]
            self.first_rows = np.r_[self.first_rows, np.full(more, np.iinfo(np.intp).max)]
        np.add.at(self.counts, codes, counts)
        np.minimum.at(self.first_rows, codes, first_rows)
        return codes

    def stray_word(self) -> tuple[str, int] | None:
        """Return the first word and its row, if the category is text that is mostly numbers."""
        texts = self.texts
        words = np.flatnonzero([not _NUMBER_LIKE.fullmatch(text) for text in texts])
        is_wordy = 2 * len(words) > len(texts) and 2 * self.counts[words].sum() > self.counts.sum()
        if not len(words) or is_wordy:
            return None
        first = words[self.first_rows[words].argmin()]
        return texts[first], int(self.first_rows[first])


@dataclass(eq=False)
class LevelCounts:
    """The levels that some categories have in the rows read so far."""

    label: str
    """What messages call the data."""
    categories: dict[str, CategoryLevels]
    skips_ids: bool = False
    """Whether a category with too many levels is moved to `ids`, instead of being refused."""
    ids: set[str] = field(default_factory=set)
    rows: int = 0
    kept: int = 0

    @classmethod
    def of(cls, label: str, texts: Iterable[str], skips_ids: bool = False) -> "LevelCounts":
        """Return the counts of no rows, for the categories with these texts."""
        return cls(label, {text: CategoryLevels() for text in texts}, skips_ids)

    @property
    def sizes(self) -> list[int]:
        """How many levels each category has."""
        return [*map(len, self.categories.values())]

    def add(self, batch: Batch) -> list[Codes]:
        """Count a batch's levels. Return each category's codes, which are 0 in rows not kept."""
        codes = [self._add(text, batch.labels(text), batch.kept) for text in [*self.categories]]
        self.rows += batch.rows
        self.kept += batch.rows if batch.kept is None else int(np.count_nonzero(batch.kept))
        return codes

    def joined(self, later: "LevelCounts") -> tuple["LevelCounts", list[list[Codes]]]:
        """Return the counts of the rows of both, and the codes of each one's levels there."""
        ids = self.ids | later.ids
        both = LevelCounts.of(self.label, (t for t in self.categories if t not in ids))
        both.skips_ids, both.ids, codes = self.skips_ids, ids, list[list[Codes]]()
        for part in (self, later):
            codes.append([])
            for text, levels in both.categories.items():
                own = part.categories[text]
                codes[-1].append(levels.add(own.texts, own.counts, both.rows + own.first_rows))
            both.rows, both.kept = both.rows + part.rows, both.kept + part.kept
        for text in [*both.categories]:
            both._require_few(text)
        return both, codes

    def require_words(self, name: str, levels: Sequence[str], first_row: int) -> None:
        """Refuse text that is really numbers, before it silently becomes dummies."""
        dummies = "for dummies, " + as_category(name) + "."
        if all(map(PLAIN_NUMBER.fullmatch, levels)) and any("." in level for level in levels):
            raise InputError(
                f"The column {name!r} of {self.label} is text, but holds numbers such as "
                f"{levels[0]!r}. Store it as numbers or, " + dummies
            )
        if stray := self.categories[name].stray_word():
            raise InputError(
                f"The column {name!r} of {self.label} is mostly numbers, but has {stray[0]!r} at "
                f"row {first_row + stray[1]}, counting from 0. Correct that and store the column "
                "as numbers or, " + dummies
            )

    def require_no_id(self, name: str, levels: Sequence[str]) -> None:
        """Refuse a category that has a different level in every row."""
        if len(levels) == self.kept >= _MIN_ROWS_FOR_AN_ID:
            other = lookalike_warning(levels)
            raise InputError(
                f"The column {name!r} of {self.label} has a different text in every row, like an "
                "ID. " + _WITHOUT_IT + f" But it {other}." * bool(other)
            )

    def warn_of_lookalikes(self, name: str, levels: Sequence[str], is_plain_text: bool) -> None:
        """Warn if text that became dummies looks like dates, amounts, or misspellings."""
        other = lookalike_warning(levels) if is_plain_text else ""
        if not other and (variants := variant_spellings(levels)):
            one, twin = variants[0]
            other = f"has both {one!r} and {twin!r}. If they mean the same, spell them alike"
        if other:
            warn(
                f"The column {name!r} of {self.label} was taken as {len(levels):,} levels, "
                f"but {other}. To confirm the levels, " + as_category(name) + "."
            )

    def _add(self, text: str, labels: Labels, kept: Mask | None) -> Codes:
        counts, firsts = count_codes(labels.codes, len(labels.texts), kept)
        used, recode = np.flatnonzero(counts), np.zeros(len(counts) + 1, np.int32)
        texts = [labels.texts[code] for code in used.tolist()]
        recode[used] = self.categories[text].add(texts, counts[used], self.rows + firsts[used])
        self._require_few(text)
        return recode.take(labels.codes)

    def _require_few(self, name: str) -> None:
        levels = self.categories[name]
        if len(levels) <= MAX_LEVELS:
            return
        stray = levels.stray_word()
        if self.skips_ids and not stray:
            self.ids.add(name)
            del self.categories[name]
            return
        advice: str = "If it is an ID, " + _IF_AN_ID + "; otherwise group its rare levels."
        if stray:
            advice = f"Most are numbers, but {stray[0]!r} is not: correct it, and convert them."
        elif all(map(_NUMBER_LIKE.fullmatch, levels.texts)):
            advice += " If it holds quantities, store and use them as numbers."
        elif other := lookalike_warning(levels.texts):
            advice += f" But it {other}."
        raise InputError(
            f"The column {name!r} of {self.label} has more than {MAX_LEVELS:,} levels, the most "
            "that can become dummies. " + advice
        )


def _each_once(texts: Sequence[str | None]) -> Labels:
    return Labels(np.arange(len(texts), dtype=np.int32), cast(Sequence[str], texts))
