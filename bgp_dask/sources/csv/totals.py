"""Detection of a row that sums others, which would be one observation with enormous leverage.

Only a row that stands out can do harm, so only such rows are kept as candidates. One is reported if
it matches a sum so closely, in so many columns, that chance is no explanation.

The effective number of terms of a sum s = Σ xᵢ is s² / Σ xᵢ², which is k for k equal terms.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal

import numpy as np

from ...arrays import Floats

MAX_SUMMED_COLUMNS = 32
"""More columns give more evidence, but slow down the first read."""
_MIN_SUMMED_ROWS = 4
"""A sum of fewer rows needs more evidence, as an ordinary row may well equal it."""
_EDGE_ROWS = 3
"""How many rows at each end of a file are always candidates."""
_SUBTOTAL_ROWS, _SUBTOTAL_COLUMNS = 4096, 8
"""How many first rows and last columns are searched for a subtotal. More finds more, but slowly."""
_MAX_CHANCE = 1e-4
"""The chance of a match below which a row is reported. A lower one misses more real totals."""
_REGULAR_TERMS = (1, 1.8, 3)
"""Effective terms that ordinary series give: one term, 1 + 2 = 3, and a series that doubles."""
_MIN_ROUNDED_TERMS = 3.5
"""A sum needs more effective terms than this before rounding may excuse a mismatch."""


@dataclass(frozen=True, eq=False)
class ColumnSums:
    """The number of some rows, and each column's sum and sum of squares over them."""

    rows: int
    values: Floats
    squares: Floats

    @classmethod
    def of(cls, rows: Floats) -> "ColumnSums":
        """Return the sums of a rows × columns array."""
        return cls(len(rows), rows.sum(axis=0), (rows * rows).sum(axis=0))

    def plus(self, other: "ColumnSums", sign: int = 1) -> "ColumnSums":
        """Return these sums with the others added, or subtracted if `sign` is −1."""
        values, squares = self.values + sign * other.values, self.squares + sign * other.squares
        return ColumnSums(self.rows + sign * other.rows, values, squares)


@dataclass(eq=False)
class TotalsDetector:
    """The running sums of consecutive rows, and those rows that may be totals. NaN counts as 0."""

    total: ColumnSums
    is_first: bool
    """Whether its rows begin the file. If so, it looks for a subtotal and drops no candidate."""
    candidates: list[tuple[Floats, ColumnSums]] = field(default_factory=list)
    """Each candidate row's values, and the sums of the rows above it."""
    subtotal: int | None = None
    """The number of a row that sums its neighbours, if one was found."""
    peaks: dict[int, tuple[float, int]] = field(default_factory=dict)
    """Each column's largest magnitude, and its row."""

    @classmethod
    def empty(cls, columns: int, is_first: bool) -> "TotalsDetector":
        """Return a detector that has seen no rows."""
        return cls(ColumnSums.of(np.zeros((0, columns))), is_first)

    @np.errstate(all="ignore")
    def add(self, columns: Sequence[Floats], is_last: bool) -> None:
        """Take in the next rows. `is_last` says that they end the file."""
        if not columns or not (count := len(columns[0])):
            return
        columns, peaks = list(columns), [_peak(column) for column in columns]
        for j in range(len(columns)):
            if np.isnan(columns[j][peaks[j]]):
                columns[j] = np.nan_to_num(columns[j])
                peaks[j] = _peak(columns[j])
        top = self.total.rows
        rows = set(range(count)[-_EDGE_ROWS:] if is_last else ())
        if self.is_first and not top:
            rows |= {
                *range(count)[:_EDGE_ROWS],
                *(r for c in columns for r in _early_candidates(c)),
            }
            self.subtotal = _subtotal(columns)
        for j, (column, row) in enumerate(zip(columns, peaks, strict=True)):
            if abs(column[row]) > self.peaks.get(j, (0, 0))[0]:
                self.peaks[j] = abs(column[row]), top + row
                rows.add(row)
        if not self.is_first:
            peak_rows = {row for _, row in self.peaks.values()}
            self.candidates = [each for each in self.candidates if each[1].rows in peak_rows]
        cuts = sorted(rows | {0})
        sums = np.array([np.add.reduceat(c, cuts) for c in columns]).T
        squares = np.array([np.add.reduceat(c * c, cuts) for c in columns]).T
        values = np.array([c[cuts] for c in columns]).T
        for i, (row, stop) in enumerate(zip(cuts, [*cuts[1:], count], strict=True)):
            if row in rows:
                self.candidates.append((values[i], self.total))
            self.total = self.total.plus(ColumnSums(stop - row, sums[i], squares[i]))

    @classmethod
    @np.errstate(all="ignore")
    def joined(cls, detectors: Sequence["TotalsDetector"]) -> "TotalsDetector":
        """Merge the detectors of consecutive segments or files."""
        whole = replace(detectors[0], candidates=list(detectors[0].candidates))
        for later in detectors[1:]:
            whole.candidates += [(row, whole.total.plus(above)) for row, above in later.candidates]
            whole.total = whole.total.plus(later.total)
        return whole

    @np.errstate(all="ignore")
    def ends_in_sums(self) -> bool:
        """Return whether the last row sums all above in every column, and not just by chance."""
        if self.total.rows <= _MIN_SUMMED_ROWS or not self.candidates:
            return False
        last, above = self.candidates[-1]
        close = np.isclose(above.values, last, rtol=1e-5, atol=0)[last != 0]
        if above.rows < self.total.rows - 1 or len(close) < 2 or not close.all():
            return False
        term_counts = (last * last / above.squares)[last != 0]
        is_large = any(term_count > 1 and not _is_regular(term_count) for term_count in term_counts)
        return is_large or _chance(last, above) < _MAX_CHANCE

    @np.errstate(all="ignore")
    def summing_row(self) -> int | None:
        """Return the first row that sums all above it, all the others, or its neighbours."""
        if not self.candidates:
            return None
        rows = np.array([row for row, _ in self.candidates])
        aboves = np.array([above.values for _, above in self.candidates])
        near = _is_near(rows, aboves) | _is_near(rows, self.total.values - rows)
        for i in np.flatnonzero(near.any(axis=1)):
            row, above = self.candidates[i]
            for terms in (above, self.total.plus(ColumnSums.of(row[None]), -1)):
                if min(len(rows), 16) * _chance(row, terms) < _MAX_CHANCE:
                    return above.rows
        return self.subtotal


def _peak(column: Floats) -> int:
    """Return the row of the largest magnitude, or of the first NaN."""
    high, low = column.argmax(), column.argmin()
    return int(low if -column[low] > column[high] else high)


def _early_candidates(column: Floats) -> Iterator[int]:
    """Yield the row nearest to the sum of all others, and rows that are the largest so far."""
    yield int(abs(column - column.sum() / 2).argmin())
    stop = len(column)
    while stop > 2:
        yield (row := _peak(column[:stop]))
        stop = min(row, stop * 3 // 4)


def _subtotal(columns: Sequence[Floats]) -> int | None:
    """Return a large row that sums some rows just above it or just below, or None."""
    searched = range(len(columns))[-_SUBTOTAL_COLUMNS:]
    for j in searched:
        column = columns[j][:_SUBTOTAL_ROWS]
        for row in sorted({0, *np.argpartition(abs(column), max(-2, -len(column)))[-2:].tolist()}):
            for step, run in ((-1, column[:row][::-1]), (1, column[row + 1 :])):
                if len(run) < 2:
                    continue
                count = int(abs(run.cumsum() - column[row]).argmin()) + 1
                if _is_near(column[row], run[:count].sum()):
                    first = row + 1 if step > 0 else row - count
                    terms = ColumnSums.of(np.array([c[first : first + count] for c in columns]).T)
                    chance = _chance(np.array([c[row] for c in columns]), terms, free=j)
                    if 6 * len(searched) * chance < _MAX_CHANCE:
                        return row
    return None


def _is_regular(term_count: float) -> bool:
    return any(abs(term_count - regular) < 0.01 for regular in _REGULAR_TERMS)


def _is_near(values: Floats, sums: Floats) -> np.ndarray:
    return abs(values - sums) < 0.01 * abs(values)


def _chance(row: Floats, terms: ColumnSums, free: int | None = None) -> float:
    """Return the rough probability that an ordinary row matches these sums so well.

    Each column that matches, to within rounding, gives a factor of max(u, 2·|x − s|) / |x|, where x
    is the row's value, s the sum, and u the unit of x's last nonzero digit. The factor is smaller
    if the sum has many effective terms. The product is multiplied by the number of ways to choose
    that many columns.

    `free` is the column that chose how many rows to sum, so its match is weaker evidence.
    """
    chances: dict[float, float] = {}
    for j in np.flatnonzero(_is_near(row, terms.values)):
        size, miss = abs(row[j]), abs(row[j] - terms.values[j])
        term_count = size * size / terms.squares[j]
        if not 0 < term_count < math.inf or _is_regular(term_count):
            continue
        unit = 10.0 ** int(Decimal(repr(float(size))).normalize().as_tuple().exponent)
        rounding = min(unit, 1) * math.sqrt(terms.rows) * (term_count > _MIN_ROUNDED_TERMS)
        if miss > rounding + 1e-5 * size:
            continue
        chance, large = max(unit, 2 * miss) / size, max(1, term_count)
        if j == free:
            chance *= max(large, terms.rows)
        else:
            chance /= large**1.5 if free is None else large**0.5
        chances[float(f"{term_count:.3g}")] = min(1, chance)  # proportional columns count once
    # One column alone may be periodic, so that small sums recur.
    stands_out = max(chances, default=0) > 1 and terms.rows >= _MIN_SUMMED_ROWS
    if not stands_out and len(chances) < max(2, np.count_nonzero(row) / 2):
        return 1
    return math.comb(len(row), len(chances)) * math.prod(chances.values())
