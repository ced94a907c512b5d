"""A path of penalised fits to some rows' moments, and its errors on other rows."""

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...arrays import Floats, Indices, Mask
from ...linalg.columns import Columns
from ...linalg.factor import Factor
from ...linalg.matrices import EPS
from ...linalg.solution import Solution
from ...linalg.spread import Isotropic
from .active_set import ActiveSet, freedom_of
from .moments import FoldSums, Moments

_ALPHAS, _LASSO_SPAN = 100, 1e-3
_MIN_L1_RATIO = 1e-3
"""Below it, the alpha that makes every slope zero is too large to start from."""
_RIDGE_ENDS = 1e3, 1e-6
_DEPENDENT_PIVOT = 1e-12


@dataclass(frozen=True, eq=False)
class Slopes:
    values: Floats
    """A row for each alpha, in the columns' own units."""
    converged: bool
    collinear: Mask
    """The columns that were, at some alpha, selected along with others that explain them."""


@dataclass(frozen=True, eq=False)
class ElasticNet:
    """Half the mean square, plus alpha·(l1_ratio·‖b‖₁ + ½·(1 − l1_ratio)·‖b‖²)."""

    moments: Moments
    intercept: bool
    l1_ratio: float
    standardize: bool

    @cached_property
    def products(self) -> Floats:
        return self.moments.products(self.intercept)

    @cached_property
    def lengths(self) -> Floats:
        return np.sqrt(self.products.diagonal())

    @cached_property
    def _used(self) -> Indices:
        return np.flatnonzero(self.lengths[:-1])

    @cached_property
    def _unit(self) -> float:
        return float(self.lengths[-1]) or 1.0

    @cached_property
    def _scaled(self) -> tuple[Floats, Floats]:
        """The Gram matrix and the target, for columns of length 1."""
        used, lengths = self._used, self.lengths[self._used]
        gram = self.products[np.ix_(used, used)] / lengths / lengths[:, None]
        return gram, self.products[used, -1] / lengths / self._unit

    @cached_property
    def _scales(self) -> Floats:
        """What the penalty multiplies the slope of a column of length 1 by."""
        spreads = np.sqrt(self.moments.covariance.diagonal()[self._used]) * self.standardize
        return np.where(spreads > 0, spreads, 1.0) / self.lengths[self._used]

    def usual_alphas(self) -> Floats | None:
        """None if every slope is zero whatever the penalty."""
        target = np.abs(self._scaled[1])
        if target.max(initial=0) < 64 * EPS:
            return None
        if self.l1_ratio < _MIN_L1_RATIO:
            squares = self._scales**-2
            ends = _RIDGE_ENDS[0] * squares.max(), _RIDGE_ENDS[1] * squares.min()
            return np.geomspace(*ends, _ALPHAS)
        top = (target / self._scales).max() * self._unit / self.l1_ratio
        return np.geomspace(top, top * _LASSO_SPAN, _ALPHAS)

    def path(self, alphas: Floats) -> Slopes:
        solver, used, converged = ActiveSet(*self._scaled), self._used, True
        values = np.zeros((len(alphas), len(self.lengths) - 1))
        collinear = np.zeros(values.shape[1], bool)
        for row, alpha in zip(values, alphas, strict=True):
            converged &= solver.solve(*self._penalties(alpha))
            row[used] = solver.coef * self._unit / self.lengths[used]
            collinear[used[solver.collinear()]] = True
        return Slopes(values, converged, collinear)

    def mean_squares(self, slopes: Floats, rows: Moments) -> Floats:
        """Of the residuals on `rows`, for each row of slopes that were fitted here."""
        mix, own = np.column_stack([-slopes, np.ones(len(slopes))]), self.moments
        gaps = (rows.shift - own.shift) + (rows.offset - own.offset)
        bias = mix @ (gaps if self.intercept else rows.means)
        return np.asarray(np.maximum((mix @ rows.covariance * mix).sum(axis=1), 0) + bias**2)

    def rounding(self, slopes: Floats) -> float:
        """About how far rounding may move a mean square."""
        spreads = np.sqrt(self.moments.covariance.diagonal())
        return float(EPS * (np.abs(slopes) @ spreads[:-1] + spreads[-1]) ** 2)

    def solution(self, alpha: float, slopes: Floats, n_rows: int, converged: bool) -> Solution:
        """Selection leaves no valid standard errors, so it has none, and no factor to give them."""
        moments, ones, gram = self.moments, int(self.intercept), self._scaled[0]
        columns = Columns(len(slopes), 1, self.intercept, moments.means * ones)
        count, active = columns.unknowns, np.flatnonzero(slopes[self._used])
        freedom = np.r_[[1.0] * ones, np.zeros(len(slopes))]
        freedom[ones + self._used[active]] = freedom_of(
            gram[np.ix_(active, active)], self._penalties(alpha)[1][active]
        )
        norms = np.sqrt(moments.weight) * np.r_[[1.0] * ones, self.lengths]
        blank, null = np.zeros((count, count)), np.empty((count, 0))
        return Solution(
            factor=Factor(columns, np.arange(count), blank, norms, null, np.empty(0)),
            basic=np.r_[[0.0] * ones, slopes][:, None],
            n_rows=n_rows,
            rank=ones + (int(lapack.dpstrf(gram, _DEPENDENT_PIVOT)[2]) if len(gram) else 0),
            ridge=0.0,
            data_gram=np.diag(freedom),
            residual_norms=np.sqrt(moments.weight * self.mean_squares(slopes[None], moments)),
            total_norms=norms[-1:],
            spread=Isotropic(np.zeros(1)),
            eps=0.0,
            sketch_rows=None,
            robust_errors=np.full((count, 1), np.nan),
            converged=converged,
        )

    def _penalties(self, alpha: float) -> tuple[Floats, Floats]:
        l1, l2 = alpha * self.l1_ratio / self._unit, alpha * (1 - self.l1_ratio)
        with np.errstate(over="ignore"):  # any that is this large holds its slope at zero
            return np.minimum(l1 * self._scales, 2.0), np.minimum(l2 * self._scales**2, 1e300)


def all_but_each(folds: Sequence[FoldSums]) -> Iterator[FoldSums]:
    """Added up afresh, as taking a fold off the total would leave its rounding errors behind."""
    later, earlier = [*itertools.accumulate(folds[:0:-1])], folds[0]
    yield later.pop()
    for fold in folds[1:-1]:
        yield earlier + later.pop()
        earlier = earlier + fold
    yield earlier
