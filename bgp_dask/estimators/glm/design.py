"""A GLM's design matrix [1, X − shift], and its products with vectors."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...arrays import Codes, Floats, Indices
from ...data.batch import Batch
from ...formula.spec import Spec


class DesignRows(NamedTuple):
    """One batch of the design matrix, without its ones."""

    numbers: Floats
    codes: Codes
    """A row for each coded category: 0 for its baseline, or else 1 more than its dummy's number."""


@dataclass(frozen=True, eq=False)
class Design:
    """The matrix that gives η from the unknowns, which are any intercept and then the slopes."""

    spec: Spec
    shift: Floats
    """What is taken off each column of X. A lone category's dummies have none."""
    with_codes: bool = True
    """Whether lone categories stay codes. If not, their dummies are among the numbers."""

    @property
    def n_unknowns(self) -> int:
        return len(self.shift) + self.spec.intercept

    @cached_property
    def dummy_places(self) -> list[slice]:
        """The unknowns that belong to each coded category."""
        ones = int(self.spec.intercept)
        places = self.spec.dummy_places if self.with_codes else []
        return [slice(own.start + ones, own.stop + ones) for own in places]

    @cached_property
    def number_places(self) -> Indices:
        """The unknowns that belong to the columns of numbers."""
        places = self.spec.number_places if self.with_codes else np.arange(len(self.shift))
        return places + self.spec.intercept

    def rows_of(self, batch: Batch) -> DesignRows:
        """Return a batch's rows of the matrix."""
        if not self.dummy_places and self.spec.lone_categories:
            return DesignRows(batch.x() - self.shift, np.empty((0, batch.rows), np.int32))
        codes = np.array(batch.dummy_codes, np.int32).reshape(-1, batch.rows) + 1
        return DesignRows(batch.numbers.less(self.shift[self.spec.number_places]), codes)

    def times(self, rows: DesignRows, theta: Floats) -> Floats:
        """Return the matrix times some values of the unknowns."""
        values = rows.numbers @ theta[self.number_places]
        if self.spec.intercept:
            values += theta[0]
        for codes, places in zip(rows.codes, self.dummy_places, strict=True):
            values += np.r_[0.0, theta[places]].take(codes)
        return values

    def transpose_times(self, rows: DesignRows, values: Floats) -> Floats:
        """Return the matrix's transpose times a value for each row."""
        total = np.empty(self.n_unknowns)
        total[: self.spec.intercept] = values.sum()
        total[self.number_places] = values @ rows.numbers
        for codes, places in zip(rows.codes, self.dummy_places, strict=True):
            total[places] = np.bincount(codes, values, places.stop - places.start + 1)[1:]
        return total

    def max_sizes(self, rows: DesignRows) -> Floats:
        """Return the largest absolute value in each unknown's column."""
        sizes = np.ones(self.n_unknowns)
        sizes[self.number_places] = np.maximum(rows.numbers.max(axis=0), -rows.numbers.min(axis=0))
        return sizes

    def max_move(self, step: Floats, max_sizes: Floats) -> float:
        """Return a bound on how far a step moves any row's η. A row has one dummy of a category."""
        moves = np.abs(step) * max_sizes
        spared = sum(moves[own].sum() - moves[own].max(initial=0) for own in self.dummy_places)
        return float(moves.sum() - spared)
