"""The batch: a spec's values on some rows. It is all that an accumulator sees of the data."""

import functools
import itertools
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from ..arrays import Codes, Floats, Indices, Mask
from ..errors import InputError
from ..formula.spec import Spec
from ..formula.terms import CodedTerm, Grouping
from ..kernels.table_columns import place_dummies
from ..sources.chunks import Labels, Values
from ..sources.columns import NUMBER
from ..sources.names import suggestion
from .keys import as_labels, index_of_levels, taken
from .numbers import Numbers, computed_once, pieces
from .table import Stretch


def overflow_error() -> InputError:
    """Return the error for finite values whose sums are not finite."""
    return InputError("The values are so large that their sums overflow. Rescale the columns.")


def require_no_overflow(sums: Floats) -> Floats:
    """Return some sums of finite values, or refuse them if they overflowed."""
    if not np.isfinite(sums).all():
        raise overflow_error()
    return sums


@dataclass(eq=False)
class Batch:
    """Some rows of a spec's outcomes y, design matrix X, weights and keys.

    Each form of the rows is made only if an accumulator asks for it. Stored float64 is never
    copied, so a batch is valid only until the next is read.
    """

    spec: Spec
    rows: int
    values: Mapping[str, Values]
    """The values of each of the spec's expressions, by its text."""
    weights: Floats | None = None
    """Each row's weight, or None if all are 1."""
    kept: Mask | None = None
    """Which rows count, or None if all do. Any other row may hold anything."""
    row_numbers: range | Indices = range(0)
    """The rows' numbers in the source. It is empty if those are not known."""
    stretch: Stretch | None = None
    """The stored columns that it was made from, for messages. A copy has none."""
    check_values: Callable[[], object] | None = None
    """Raises the error for the first value that is not finite, if they have not been checked."""

    @computed_once
    def scale(self) -> Floats:
        """What least squares multiplies each row by: the root of its weight, or 0 if not kept."""
        if self.weights is None:
            return np.ones(self.rows) if self.kept is None else self.kept.astype(np.float64)
        return np.sqrt(self.weights if self.kept is None else np.where(self.kept, self.weights, 0))

    @computed_once
    def y(self) -> Floats:
        """The response of a spec with one outcome. In least squares, any offset is taken off."""
        spec, text = self.spec, self.spec.response.text
        if spec.has_text_response:
            return self._level_codes(text, spec.levels[text]).astype(np.float64)
        y = cast(Floats, self.values[text])
        return y - self.offset if spec.offset and spec.family.is_linear else y

    @property
    def offset(self) -> Floats | float:
        return cast(Floats, self.values[self.spec.offset.text]) if self.spec.offset else 0.0

    @computed_once
    def outcomes(self) -> Numbers:
        """A column for each outcome."""
        if len(self.spec.outcomes) == 1:
            return Numbers([self.y], self.rows)
        return Numbers([cast(Floats, self.values[n.text]) for n in self.spec.outcomes], self.rows)

    @computed_once
    def numbers(self) -> Numbers:
        """The columns of X that are not the dummies of a lone category."""
        return Numbers([*map(self._columns_of, self.spec.number_products)], self.rows)

    @computed_once
    def dummy_codes(self) -> list[Codes]:
        """For each lone category, which of its dummies is 1 in each row, or −1 if none is."""
        return [self._dummy_codes(*category) for category in self.spec.lone_categories]

    def keys(self, grouping: Grouping) -> list[Values]:
        """Return the values of each column of an effect or a cluster."""
        return [self.values[part.text] for part in grouping.parts]

    def labels(self, text: str) -> Labels:
        """Return a category's values as labels, whatever kind they are stored as."""
        factor = self.spec.factors.get(text)
        return as_labels(self.values[text], factor.kind if factor else NUMBER)

    def x(self, rows: slice | None = None) -> Floats:
        """Return some rows of X, with its dummies. A dense float64 array's rows are not copied."""
        rows = rows or slice(0, self.rows)
        if not self.spec.lone_categories:
            return self.numbers[rows].matrix()
        return self._design(rows, self.spec.n_features)

    def design(self, with_ones: bool = False) -> Floats:
        """Return [X, outcomes] as a new array, and then ones if asked for or for an intercept."""
        spec, stop = self.spec, self.spec.n_features + self.spec.n_outcomes
        out = self._design(slice(0, self.rows), stop + (with_ones or spec.intercept))
        self.outcomes.write(out, np.arange(spec.n_features, stop))
        out[:, stop:] = 1.0
        return out

    def dense_pieces(self) -> Iterator[tuple[Floats, Floats, Floats]]:
        """Yield X, the outcomes and `scale`, a few rows at a time so that copies stay in cache."""
        for rows in pieces(self.rows, self.spec.n_features):
            yield self.x(rows), self.outcomes[rows].matrix(), self.scale[rows]

    def dot(self, shift: Floats, slopes: Floats) -> Floats:
        """Return (X − shift) @ slopes, without forming dummies."""
        spec = self.spec
        total = self.numbers.dot(shift[spec.number_places], slopes[spec.number_places])
        for codes, own in zip(self.dummy_codes, spec.dummy_places, strict=True):
            by_level = np.vstack([slopes[own], np.zeros(slopes.shape[1])])
            total += (by_level - shift[own] @ slopes[own]).take(codes, axis=0)
        return total

    def require_finite(self, sums: Floats) -> None:
        """Refuse the batch unless `sums`, to which all its kept values were added, are finite."""
        if not np.isfinite(sums).all():
            if self.check_values:
                self.check_values()
            raise overflow_error()

    @computed_once
    def kept_rows(self) -> "Batch":
        """The batch of just the rows that count."""
        return self.only(self.kept)

    def only(self, rows: Mask | None) -> "Batch":
        """Return the batch of just these rows, all of which then count. None stands for all."""
        if rows is None:
            return replace(self)
        chosen = np.flatnonzero(rows)
        return replace(self, kept=None) if len(chosen) == self.rows else self.copied(chosen)

    def copied(self, chosen: Indices) -> "Batch":
        """Return a copy of some kept rows, which stays valid and can be sent to the driver."""
        values = {text: taken(each, chosen) for text, each in self.values.items()}
        weights = None if self.weights is None else self.weights[chosen]
        numbers = self.row_numbers
        if len(numbers):
            numbers = chosen + numbers.start if isinstance(numbers, range) else numbers[chosen]
        return Batch(self.spec, len(chosen), values, weights, None, numbers)

    def with_response(self, y: Floats, weights: Floats) -> "Batch":
        """Return the same rows of X with another response and other weights."""
        changed = replace(self, weights=weights)
        changed.y, changed.numbers, changed.dummy_codes = y, self.numbers, self.dummy_codes
        return changed

    def has_unseen_level(self, text: str) -> Mask:
        """Mark the rows in which a category has a level that the spec lacks."""
        labels, known = self.labels(text), set(self.spec.levels[text])
        if not any(unseen := [each not in known for each in labels.texts]):
            return np.zeros(self.rows, bool)
        return np.array([*unseen, False])[labels.codes]

    def _design(self, rows: slice, width: int) -> Floats:
        spec = self.spec
        out = (np.zeros if spec.lone_categories else np.empty)((rows.stop - rows.start, width))
        self.numbers[rows].write(out, spec.number_places)
        for codes, own in zip(self.dummy_codes, spec.dummy_places, strict=True):
            place_dummies(codes[rows], own.start, 0, out)
        return out

    def _dummy_codes(self, text: str, reduced: bool) -> Codes:
        levels = self.spec.levels[text]
        if not (reduced and levels):
            return self._level_codes(text, levels)
        codes = self._level_codes(text, (self.spec.baseline(text), *self.spec.labels(text, True)))
        return np.maximum(codes - 1, -1) if self.kept is not None else codes - 1

    def _level_codes(self, text: str, levels: tuple[str | None, ...]) -> Codes:
        """Return each row's position among `levels`, and refuse a kept row that has another."""
        labels = self.labels(text)
        codes = index_of_levels(levels).codes([labels])
        if codes.min(initial=0) < 0:
            unseen = codes < 0 if self.kept is None else (codes < 0) & self.kept
            if unseen.any():
                row = int(unseen.argmax())
                raise self._unseen_level(text, labels.texts[labels.codes[row]], row)
        return codes

    def _unseen_level(self, text: str, level: str, row: int) -> InputError:
        found = f"{text} has the level {level!r}, which the fit has not seen."
        if self.stretch and not self.spec.formula:
            cell = self.stretch.describe(f"the level {level!r}", text, row)
            found = f"{cell} The fit has not seen that level."
        hint = suggestion(self.spec.levels[text], level, "levels")
        return InputError(f"{found} {hint} Leave such rows out, or fit again with them.")

    def _columns_of(self, product: CodedTerm) -> Floats:
        """Return a product's columns of X, as a vector if there is only one."""
        if len(product) == 1:
            text, reduced = product[0]
            values = cast(Floats, self.values[text])
            return values[:, 1:] if reduced else values
        factors = [self.spec.factors[text] for text, _ in product]
        if not any(factor.is_category or factor.labels for factor in factors):
            return functools.reduce(np.multiply, (cast(Floats, self.values[t]) for t, _ in product))
        return self._interaction(product)

    def _interaction(self, product: CodedTerm) -> Floats:
        """Multiply out factors that have several columns. The first factor varies fastest."""
        stride, numbers = 1, []
        cells, has_dummy = np.zeros(self.rows, np.intp), np.ones(self.rows, bool)
        for text, reduced in product:
            if self.spec.factors[text].is_category:
                codes = self._dummy_codes(text, reduced)
                cells, has_dummy = cells + stride * codes.astype(np.intp), has_dummy & (codes >= 0)
            else:
                block = cast(Floats, self.values[text]).reshape(self.rows, -1)[:, int(reduced) :]
                numbers.append([(stride * j, column) for j, column in enumerate(block.T)])
            stride *= len(self.spec.labels(text, reduced))
        out, has_category = np.zeros((self.rows, stride), order="F"), len(numbers) < len(product)
        rows = np.flatnonzero(has_dummy) if has_category else slice(None)
        for chosen in itertools.product(*numbers):
            value: Floats | float = 1.0
            for _, column in chosen:
                value = value * column[rows]
            left = sum(offset for offset, _ in chosen)
            out[rows, cells[rows] + left if has_category else left] = value
        return out
