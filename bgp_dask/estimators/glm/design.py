"""A model's rows as shifted numbers and codes, and their linear predictor."""

from dataclasses import dataclass
from functools import cached_property
from typing import cast

import numpy as np

from ...arrays import Codes, Floats, Indices
from ...data.batch import Batch
from ...formula.spec import Model
from ...formula.terms import Coded


@dataclass(frozen=True, eq=False)
class Columns:
    numbers: Floats
    codes: Codes
    """For each coded category and row: 0 for the baseline, or else 1 more than its dummy."""


@dataclass(frozen=True, eq=False)
class Layout:
    """The unknowns are any intercept, and then the model's columns."""

    model: Model
    shift: Floats
    """For each of the model's columns. A lone category's dummies have none."""
    with_codes: bool = True
    """Whether those dummies stay codes."""

    @property
    def unknowns(self) -> int:
        return len(self.shift) + self.model.intercept

    @cached_property
    def _products(self) -> list[tuple[Coded, slice, bool]]:
        model, left, found = self.model, int(self.model.intercept), []
        for product, width in zip(model.products, model.widths, strict=True):
            is_lone = model.is_lone_category(product)
            found.append((product, slice(left, left + width), is_lone and self.with_codes))
            left += width
        return found

    @cached_property
    def categories(self) -> list[slice]:
        """The unknowns of each coded category."""
        return [places for _, places, is_coded in self._products if is_coded]

    @cached_property
    def numbers(self) -> Indices:
        """The unknowns of the other columns."""
        own = [np.r_[places] for _, places, is_coded in self._products if not is_coded]
        return np.concatenate([np.empty(0, np.intp), *own])

    def columns(self, batch: Batch) -> Columns:
        factors, ones = self.model.factors, int(self.model.intercept)
        has_rows = any(factor.labels for factor in factors.values())  # as a block is stored
        numbers = np.empty((batch.rows, len(self.numbers)), order="C" if has_rows else "F")
        codes, left = np.empty((len(self.categories), batch.rows), np.int32), 0
        unfilled = iter(codes)
        for product, places, is_coded in self._products:
            text, reduced = product[0]
            if is_coded:
                np.add(batch.codes(text, reduced), 1, out=next(unfilled))
                continue
            shift = self.shift[places.start - ones : places.stop - ones]
            out, left = numbers[:, left : left + len(shift)], left + len(shift)
            if (number := batch.number(product)) is not None:
                np.subtract(number[:, None], shift, out=out)
            elif len(product) == 1 and factors[text].labels:
                np.subtract(cast(Floats, batch.values[text])[:, int(reduced) :], shift, out=out)
            else:
                batch.fill(product, out)
                out -= shift
        return Columns(numbers, codes)

    def times(self, columns: Columns, x: Floats) -> Floats:
        """The design times some values of the unknowns."""
        values = columns.numbers @ x[self.numbers]
        if self.model.intercept:
            values += x[0]
        for codes, places in zip(columns.codes, self.categories, strict=True):
            values += np.r_[0.0, x[places]].take(codes)
        return values

    def gradient(self, columns: Columns, scores: Floats) -> Floats:
        """The design's transpose times a value for each row."""
        gradient = np.empty(self.unknowns)
        gradient[: self.model.intercept] = scores.sum()
        gradient[self.numbers] = scores @ columns.numbers
        for codes, places in zip(columns.codes, self.categories, strict=True):
            gradient[places] = np.bincount(codes, scores, places.stop - places.start + 1)[1:]
        return gradient

    def ranges(self, columns: Columns) -> Floats:
        """The largest size of each unknown's column."""
        ranges = np.ones(self.unknowns)
        ranges[self.numbers] = np.maximum(columns.numbers.max(axis=0), -columns.numbers.min(axis=0))
        return ranges

    def reach(self, step: Floats, ranges: Floats) -> float:
        """The furthest that a step could move a row's linear predictor."""
        sizes = np.abs(step) * ranges
        spared = sum(sizes[own].sum() - sizes[own].max(initial=0) for own in self.categories)
        return float(sizes.sum() - spared)
